"""The base of classifiers of spectra: their labels, validation and scikit-learn interface."""

import warnings
from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassifierMixin, clone
from sklearn.utils.validation import column_or_1d

from .._arrays import Array
from .._data.classes import SURE, Confusion, class_codes, label_array, label_text, spellings
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._data.folds import Progress, Splits, hold_out
from .._exceptions import SigmaspecError
from .._noise.covariance import Covariance
from .class_checks import flag_flat_tops
from .spectral import SpectralEstimator

# A class with fewer samples is named as too small to validate. Even five out of five correct show
# only an accuracy of 55%, at 95% confidence: 0.55⁵ = 0.05.
_FEWEST_SAMPLES = 5
# So many spectra are kept, to show whether rounding alone gives ties at a maximum.
_EXAMPLES = 20


class Classifier(ClassifierMixin, SpectralEstimator):
    """A method that says which class a spectrum is of, or that it is of none.

    Write ``fit``, which begins with ``calibration_input`` and ``label_input``, and ``classify``.
    The commands, the report, transfer and the monitor then serve it as they do the built-in one.

    Attributes
    ----------
    classes_ : array of shape (n_classes,)
        The sorted labels.
    spellings_ : dict of str to list of str
        The classes that were typed in several ways, with each of them.
    held_out_ : array of shape (n_samples, n_classes)
        Set this if ``fit`` finds held-out probabilities. Otherwise it is repeated in ten folds.
    groups_ : array of shape (n_samples,)
        Set this if ``fit`` finds replicates that nobody named. Validation keeps them together.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.special import softmax
    >>> from sigmaspec import Evaluation
    >>> from sigmaspec.base import Classifier
    >>> class NearestMean(Classifier):
    ...     def fit(self, X, y, sd=None, groups=None, batches=None):
    ...         X, noise = self.calibration_input(X, sd, groups)
    ...         codes = self.label_input(y, len(X))
    ...         self.means_ = np.array([X[codes == k].mean(0) for k in range(len(self.classes_))])
    ...         self.assume_noise(np.std(X - self.means_[codes]), X)
    ...         return self
    ...     def classify(self, X, noise):
    ...         q = np.nansum((X[:, None] - self.means_) ** 2 / noise.variance[:, None], axis=2)
    ...         p = softmax(-q / 2, axis=1)
    ...         return Evaluation(p, np.sqrt(p * (1 - p)), outlier=q.min(axis=1) > 4 * X.shape[1])
    >>> X = np.array([[1.0, 0.1], [1.1, 0.0], [0.0, 1.0], [0.1, 1.1]])
    >>> model = NearestMean().fit(X, ["salt", "salt", "sugar", "sugar"])
    >>> [str(each) for each in model.evaluate([[1.0, 0.0], [5.0, 5.0]]).identities]
    ['salt', 'none of these']
    """

    __metadata_request__fit: ClassVar = {"sd": True, "groups": False, "batches": False}
    __metadata_request__predict_proba: ClassVar = {"sd": True}

    @abstractmethod
    def fit(self, X: Any, y: Any, sd: Any = None, groups: Any = None, batches: Any = None) -> Self:
        """Learn the classes.

        Parameters
        ----------
        X : array of shape (n_samples, n_channels)
            Spectra. NaN marks a missing channel.
        y : array of shape (n_samples,)
            Their labels, as text or whole numbers.
        sd : float, array of shape (n_channels,) or like X, or Covariance, optional
            Measurement errors. By default those of ``error_model``, if there is one.
        groups, batches : arrays of shape (n_samples,), optional
            Labels that replicates share, and that the samples of one lot or day share.
        """

    @abstractmethod
    def classify(self, X: Array, noise: Covariance) -> Evaluation:
        """Return each class's probability ``p`` as the values, with ``sqrt(p (1 - p))`` as the sd.

        A spectrum that is like none of the classes must be an outlier. NaN marks a missing channel.
        """

    def calibration_input(
        self, X: Any, sd: Any, groups: Array | None = None
    ) -> tuple[Array, Covariance | None]:
        X, noise = super().calibration_input(X, sd, groups)
        self.examples_ = X[:: len(X) // _EXAMPLES + 1].copy()
        return X, noise

    def label_input(self, y: Any, samples: int) -> Array:
        """Check the labels, set ``classes_``, and return each row's place in it."""
        if y is None:
            raise SigmaspecError("this method requires y to be passed, but the target y is None")
        # ``label_array`` takes ``y`` itself, since ``given`` turns a NaN among text into "nan".
        given, labels = column_or_1d(y, warn=True), label_array(y)
        if len(labels) != samples:
            raise SigmaspecError(f"there are {len(labels)} labels for {samples} spectra")
        if any(isinstance(each, float) and each % 1 for each in given.tolist()):
            raise SigmaspecError(
                "the labels are continuous numbers, and not classes; calibrate on them with a "
                "regression, such as 'auto'"
            )
        alike = spellings(labels)
        self.spellings_ = {name: typed for name, typed in alike.items() if len(typed) > 1}
        if given.dtype.kind in "biuf":
            self.classes_, codes = np.unique(given, return_inverse=True)
            return codes
        if self.spellings_:
            message = "labels that differ only in case or spacing are taken as one class"
            warnings.warn(f"{message}: {', '.join(self.spellings_)}", stacklevel=3)
        # The classes stay as typed, since scikit-learn's scorers compare them with ``y``.
        commonest = [typed[0] for typed in alike.values()]
        self.classes_ = np.array(commonest, dtype=object if given.dtype == object else str)
        return class_codes(labels, list(alike))

    def calibrate(self, data: Dataset) -> Self:
        data = with_labels(data)
        return self.fit(data.spectra.values, data.labels, data.errors, data.groups, data.batches)

    def outputs(self, properties: list[str]) -> list[str]:
        """Name the classes, whose probabilities are the values that ``evaluate`` returns."""
        return list(map(label_text, self.classes_))

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        X, noise = self.new_input(X, sd)
        result = self.classify(X, noise)
        flag_flat_tops(result, X, self.examples_)
        result.classes = self.outputs([])
        unsure = np.flatnonzero(result.values.max(axis=1) < SURE).tolist()
        status = result.status if unsure else []
        for row in (row for row in unsure if status[row] == "ok"):
            result.flags.setdefault(row, []).append("doubt")
        return result

    def predict_proba(self, X: Any, sd: Any = None) -> Array:
        """Return each class's probability, (samples, classes), given that it is one of them.

        A rejected row is NaN, with a warning. A gross outlier gives a warning too.
        """
        return np.asarray(self.evaluate(X, sd)._prediction(False))

    def predict(self, X: Any, sd: Any = None) -> Array:  # type: ignore[override]
        """Return the likeliest class. Only ``evaluate`` says whether a spectrum is of any.

        A rejected row is None or, among numbered classes, NaN.
        """
        probabilities = self.predict_proba(X, sd)
        found, rejected = self.classes_[probabilities.argmax(axis=1)], np.isnan(probabilities[:, 0])
        nothing = np.array(np.nan if found.dtype.kind in "iuf" else None)
        return np.where(rejected, nothing, found) if rejected.any() else found

    def score(self, X: Any, y: Any, sample_weight: Any = None, sd: Any = None) -> float:
        """Return the share of the spectra whose likeliest class is their label."""
        probabilities = self.predict_proba(X, sd)
        codes = class_codes(label_array(y), self.outputs([]))
        right = (probabilities.argmax(axis=1) == codes) & np.isfinite(probabilities[:, 0])
        return float(np.average(right, weights=sample_weight))

    def cross_evaluate(self, data: Dataset) -> Evaluation:
        data = with_labels(data)
        if len(getattr(self, "held_out_", ())) == len(data.spectra.values):
            values, far = self.held_out_.copy(), np.zeros(len(self.held_out_), dtype=bool)
            far[self.unlike_rows(data)] = True
        else:
            values, _, far = held_out_classes(self, data, self.outputs([]), data.folds())
        return Evaluation(values, np.sqrt(values * (1 - values)), outlier=far)


def with_labels(data: Dataset) -> Dataset:
    """Return a data set for a classifier, taking one column of references as numbered classes."""
    if data.labels is not None:
        return data
    if data.references is None or data.references.shape[1] != 1 or (data.references % 1 > 0).any():
        raise SigmaspecError(
            "a classifier needs one label for each sample, as text or a whole number; calibrate "
            "on amounts with a regression, such as 'auto'"
        )
    return replace(data, labels=label_array(data.references), references=None, reference_sd=None)


def held_out_classes(
    estimator: Classifier,
    data: Dataset,
    names: list[str],
    splits: Splits,
    n_jobs: int | None = 1,
    progress: Progress | None = None,
) -> tuple[Array, Array, Array]:
    """Refit without each fold. Return the probabilities, the outliers, and the gross ones.

    The columns are the classes ``names``. A row whose class its fold lacks is NaN.
    """
    assert data.labels is not None
    labels = data.labels

    def fold(train: Array, test: Array) -> tuple[Array, Array, Array]:
        with warnings.catch_warnings(action="ignore"):
            fitted = clone(estimator).calibrate(data.take(train))
            found = fitted.evaluate(data.spectra.values[test], data.take(test).errors)
        values = np.zeros((len(test), len(names)))
        known = class_codes(labels[test], found.classes) >= 0
        values[:, class_codes(np.array(found.classes), names)] = found.values
        values[~known] = np.nan
        return values, known & (np.array(found.status) != "ok"), known & found._far_outside

    return hold_out(fold, splits, n_jobs, progress)


def class_summary(data: Dataset, confusion: Confusion) -> dict[str, str]:
    """Return labelled lines on the classes of a calibration set, and on how they were validated."""
    assert data.labels is not None
    names, codes = confusion.names, confusion.codes
    count, accuracy, loss = confusion.figures()
    text = f"{len(names)} classes, held-out accuracy {accuracy:.3f}, log loss {loss:.3f}"
    text += f", on {count} of {len(codes)} spectra" * (count < len(codes))
    if len(names) == 1:
        text = f"only {names[0]}, so spectra are tested for being like it"
    lines = {data.properties[0] if data.properties else "class": text}
    if merged := [typed for typed in spellings(data.labels).values() if len(typed) > 1]:
        lines["taken as one class"] = "; ".join(" = ".join(map(repr, each)) for each in merged)
    groups = np.arange(len(codes)) if data.groups is None else data.groups
    sizes = {name: len(np.unique(groups[codes == code])) for code, name in enumerate(names)}
    if small := ", ".join(f"{name} ({n})" for name, n in sizes.items() if n < _FEWEST_SAMPLES):
        lines["too few samples to validate"] = f"{small}; measure {_FEWEST_SAMPLES} of each"
    if len(names) > 1:
        lines["hard to tell apart"] = "; ".join(confusion.confused_pairs()) or "none"
    return lines
