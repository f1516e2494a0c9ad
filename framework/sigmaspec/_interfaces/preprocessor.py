"""The interface of a preprocessing step."""

from abc import ABC
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted

from .._arrays import Array, typical_row
from .._exceptions import SigmaspecError
from .._noise.jacobian import Jacobian
from .._noise.numerical_jacobian import Linearisation
from .component import Component


class Preprocessor(TransformerMixin, Component, ABC):
    """Turns spectra into other spectra, and says how their errors follow.

    Write ``transform``, and the step's derivative is found numerically. Or write ``apply``, which
    returns the derivative too. Either way the step is a scikit-learn transformer.

    Attributes
    ----------
    axis_ : array of shape (n_outputs,)
        The axis of the output. A step that changes the channels sets it in ``fit``.
    mixes_channels : bool
        Whether an output depends on several channels. A model then imputes gaps beforehand.
    exact_derivative : bool
        False for a step whose ``apply`` returns only a fair approximation, as an iterative one may.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Preprocessor
    >>> class Square(Preprocessor):
    ...     mixes_channels = False
    ...     def transform(self, X):
    ...         return X**2
    >>> X = np.array([[1.0, 2.0], [3.0, 4.0]])
    >>> squares, jacobian = Square().fit(X).apply(X)
    >>> jacobian.variance(np.ones((1, 2))).round(3).tolist()
    [[4.0, 16.0], [36.0, 64.0]]
    """

    mixes_channels: ClassVar[bool] = True
    exact_derivative: ClassVar[bool] = True

    axis_: Array

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, axis: Any = None) -> Self:
        """Learn from calibration spectra.

        Parameters
        ----------
        X : array of shape (n_samples, n_channels)
            The spectra.
        axis : array of shape (n_channels,), optional
            Their axis. By default it is a data frame's numeric headings, or else the channels are
            counted from 0. scikit-learn passes references in its place, and those are ignored.
        """
        values = _as_array(X)
        self.axis_, self.n_features_in_ = _axis(X, axis, *values.shape), values.shape[1]
        self._prepare_derivative(values)
        return self

    def fit_transform(self, X: Any, y: Any = None, axis: Any = None) -> Array:
        """Fit and transform. In a pipeline, give the axis as ``fit(X, y, STEP__axis=axis)``."""
        values = _as_array(X)
        return self.fit(values, _axis(X, axis, *values.shape)).transform(values)

    def transform(self, X: Any) -> Array:
        """Return the new spectra. A gap spreads to every output that depends on it."""
        check_is_fitted(self)
        values = _as_array(X)
        if values.shape[1] != (fitted := getattr(self, "n_features_in_", values.shape[1])):
            raise SigmaspecError(
                f"X has {values.shape[1]} features, but {type(self).__name__} is expecting "
                f"{fitted} features as input"
            )
        return self._values(values)

    def apply(self, X: Array) -> tuple[Array, Jacobian]:
        """Return the new spectra, and their derivative with respect to the old."""
        if not self._writes("transform"):
            raise TypeError(f"{type(self).__name__} must define transform or apply")
        return self._values(X), self._numerical_derivative(X)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the outputs by their axis values."""
        check_is_fitted(self)
        return np.array([f"{value:.10g}" for value in self.axis_], dtype=object)

    def _writes(self, method: str) -> bool:
        """Say whether a subclass defines ``method`` itself."""
        classes = type(self).__mro__
        return any(method in vars(cls) for cls in classes[: classes.index(Preprocessor)])

    def _values(self, X: Array) -> Array:
        """Return the new spectra, by whichever of ``apply`` and ``transform`` the step defines."""
        if not self._writes("apply") and self._writes("transform"):
            return np.asarray(self.transform(X), dtype=float)
        found = self.apply(X)
        return found[0] if isinstance(found, tuple) else found

    def _applied(self, X: Array) -> tuple[Array, Jacobian]:
        """Call ``apply``, and supply the derivative if that leaves it out."""
        found = self.apply(X)
        values, jacobian = found if isinstance(found, tuple) else (found, None)
        return values, jacobian or self._numerical_derivative(X)

    def _prepare_derivative(self, X: Array) -> None:
        """Choose the spectrum at which a numerical derivative is taken, and forget any old one."""
        self.typical_ = typical_row(X)
        self.__dict__.pop("_linearisation", None)

    def _numerical_derivative(self, X: Array) -> Jacobian:
        if "_linearisation" not in vars(self):
            typical = self.typical_ if hasattr(self, "typical_") else typical_row(X)
            self._linearisation = Linearisation(self._values, typical)
        return self._linearisation.at(X)


def _as_array(X: Any) -> Array:
    if type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2:
        return X
    return check_array(X, dtype=np.float64, ensure_all_finite=False)


def _axis(X: Any, given: Any, samples: int, channels: int) -> Array:
    """Return the axis: the one ``given``, or a data frame's headings, or a count of the channels.

    A pipeline passes the references as ``given``. They are told from an axis by their length or,
    with as many samples as channels, by not being monotonic.
    """
    if given is not None and np.shape(given) == (channels,):
        steps = np.diff(axis := np.asarray(given, dtype=float))
        if samples != channels or (steps > 0).all() or (steps < 0).all():
            return axis
    elif given is not None and np.shape(given)[:1] != (samples,):
        raise SigmaspecError(f"the axis has shape {np.shape(given)}; give it {channels} values")
    try:
        return np.asarray(X.columns, dtype=float)
    except (AttributeError, ValueError):
        return np.arange(channels, dtype=float)
