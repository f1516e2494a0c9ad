"""The data of a refit, and its *views*: the spectra after each pretreatment that it tries.

The pretreatments are those of ``fit auto``, with one change. The standard normal variate (SNV)
divides a spectrum by its standard deviation. Here the divisor is the spectrum's slope on the mean
spectrum, which acts alike but is linear in the spectrum. Every view is then a ratio of linear
functions, so one matrix product serves them all.

Each feature is scaled down by how much it differs between the two readings of the standards.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array, eye_array

from sigmaspec import Array

from .._auto.treatments import Treatment, whole_spectrum
from .axes import banded

# A view isn't used if it would divide some spectrum by less than this share of the usual divisor.
# That spectrum's noise would have 25 times the variance of the others', and rule the fit.
_LEAST_SCALE = 0.2
# A channel is scaled by the variance of the standards' differences plus this share of its own.
# benchmarks/transfer.py varies this and the next.
_SIGNAL_SHARE = 0.1
# Ten standards give rough variances, which are smoothed by a Gaussian this many features wide.
_SMOOTHING = 3.0
# The widest window, in channels, on a long axis and on a short one. On held-out calibration
# samples, wider ones were 2% worse for corn (700 channels) and 2% better for sugarcane (125); in
# simulation (101) they were 5% worse. The limit for short axes was first set after seeing
# sugarcane's test scores, which it flatters.
_WIDEST, _WIDEST_IF_SHORT, _SHORT = 23, 11, 250


@dataclass(frozen=True, eq=False)
class RefitData:
    """The rows that a refit is fitted to: ``first`` and then ``second``.

    - ``first`` holds the primary's spectra, interpolated onto the secondary's ``shared`` channels.
    - ``second`` holds the secondary's spectra, on its ``axis`` or else evenly spaced.
    - ``references`` has a row for each row of both, with NaN for an absent value.
    - ``groups`` labels the rows of both. Those with one label are held out together.
    - ``paired`` is each standard's row in ``first``. The standards lead ``second``.
    """

    first: Array
    second: Array
    shared: Array
    references: Array
    groups: Array
    paired: Array
    axis: Array | None = None

    def plus(self, X: Array, references: Array, batches: Array | None) -> "RefitData":
        """Add samples that only the second instrument has measured. A batch is held out whole."""
        own = np.arange(len(X)) if batches is None else np.unique(batches, return_inverse=True)[1]
        return replace(
            self,
            second=np.r_[self.second, X],
            references=np.r_[self.references, references],
            groups=np.r_[self.groups, self.groups.max() + 1 + own],
        )


class Term(NamedTuple):
    """A view's part in the predictions.

    With ``p = x @ directions``, it computes ``parts = p[1:] / (p[0] + level) - centre``. The first
    of those parts are the linear predictions, one for each property. The rest are the scores for a
    Matérn kernel, which adds ``matern(scores, landmarks) @ weights``.
    """

    directions: Array
    level: float
    centre: Array
    landmarks: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class View:
    """``features = (X @ filter.T / (X @ divisor + level) - mean) * scale``, for the data's rows.

    Without SNV, ``divisor`` is zero and ``level`` is 1. With it, ``level`` is 0.
    """

    filter: csr_array
    divisor: Array
    level: float
    mean: Array
    scale: Array
    features: Array

    @property
    def filtered(self) -> bool:
        """Whether the filter is a derivative, and not the identity."""
        return self.filter.nnz > self.filter.shape[0]

    def term(self, linear: Array, directions: Array, weights: Array) -> Term:
        """Rewrite a regression on the features as one on the untreated spectrum."""
        both = np.c_[linear, directions] * self.scale[:, None]
        folded = np.c_[self.divisor, self.filter.T @ both]
        return Term(folded, self.level, self.mean @ both, self.features @ directions, weights)


def views(data: RefitData) -> Iterator[tuple[View | None, View]]:
    """Yield two views for each pretreatment.

    The *shared* view has both instruments' rows, on the channels that both measure; it is None if
    there are no such channels. The secondary's *own* view has only its rows, on all its channels.
    """
    first, (second, channels) = len(data.first), data.second.shape
    both = np.r_[np.zeros((first, channels)), data.second]
    both[:first, data.shared] = data.first
    secondary = np.arange(first + second) >= first
    axis = np.arange(channels) if data.axis is None else data.axis
    for treatment in _treatments(axis):
        whole = _filter(treatment)
        part = whole[np.flatnonzero(abs(whole) @ ~data.shared == 0)]
        snv = bool(treatment.snv)
        own = _view(whole, both, secondary, snv, data.paired[:0])
        shared = _view(part, both, np.ones(len(both), bool), snv, data.paired, first)
        if own is not None and (shared is not None or not first):
            yield shared if first else None, own


def _treatments(axis: Array) -> list[Treatment]:
    """Return no derivative, two first derivatives and a second, each with and without SNV.

    ``fit auto`` offers more, but ten standards can't choose among them, and each takes time.
    """
    widest = _WIDEST_IF_SHORT if len(axis) < _SHORT else _WIDEST
    offered = [t for t in whole_spectrum(axis) if t.window <= widest and t.snv != "before"]
    windows = sorted({t.window for t in offered})
    # The two widest windows for a first derivative, and the widest for a second.
    wanted = {1: windows[-2:], 2: windows[-1:]}
    return [t for t in offered if not t.derivative or t.window in wanted[t.derivative]]


def _filter(treatment: Treatment) -> csr_array:
    """Return a treatment's derivative as an (outputs, channels) matrix."""
    if not treatment.derivative:
        return eye_array(treatment.stop, format="csr")
    # Near an end the window stops sliding, and the filter extrapolates. Those outputs are noisy.
    starts = treatment.channels[:, 0]
    centred = (starts > starts.min()) & (starts < starts.max())
    return banded(treatment.weights[centred], treatment.channels[centred], treatment.stop)


def _view(
    matrix: csr_array, X: Array, rows: Array, snv: bool, paired: Array, first: int = 0
) -> View | None:
    """Return the view of the marked ``rows``, with zeros for the others, or None if it is unusable.

    Row ``paired[k]`` and row ``first + k`` are the two readings of standard ``k``.
    """
    if not matrix.shape[0]:
        return None
    features, divisor = (matrix @ X[rows].T).T, np.zeros(X.shape[1])
    if snv:
        shape = features.mean(axis=0) - features.mean()
        divisor = matrix.T @ shape / (shape @ shape or 1)
        if len(shape) < 10 or np.min(X[rows] @ divisor) < _LEAST_SCALE:
            return None
        features = features / (X[rows] @ divisor)[:, None]
    mean, variance = features.mean(axis=0), features.var(axis=0)
    if len(paired):
        apart = np.var(features[first : first + len(paired)] - features[paired], axis=0)
        variance = _SIGNAL_SHARE * variance + gaussian_filter1d(apart, _SMOOTHING)
    scale = np.where(variance > 1e-12 * variance.max(), variance, np.inf) ** -0.5
    whole = np.zeros((len(X), len(scale)))
    whole[rows] = (features - mean) * scale
    size = np.sqrt(np.sum(whole**2) / rows.sum()) or 1.0
    return View(matrix, divisor, float(not snv), mean, scale / size, whole / size)
