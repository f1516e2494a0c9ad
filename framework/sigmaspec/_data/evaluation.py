"""What a method says about a batch of measurements."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import ClassVar, Self

import numpy as np

from .._arrays import Array
from .classes import Identity, identities

# A statistic over this many times its limit marks a gross outlier. The figure is a judgement: far
# beyond what chance or a heavy tail gives.
GROSS = 3
# The flag of a row whose values are all too uncertain to use. With ":NAME", only that one is.
TOO_UNCERTAIN = "too-uncertain"

_PER_ROW = ("values", "sd", "t2", "t2_limit", "q", "q_limit", "outlier", "missing")
_PER_CHANNEL = ("imputed", "imputed_sd", "contributions")
_SPARSE = ("rejected", "flags", "faults")


@dataclass(eq=False)
class Evaluation:
    """What a method says about a batch. Only ``values`` and ``sd`` are required.

    Attributes
    ----------
    values, sd : arrays of shape (n_samples, n_properties)
        The results, and their standard deviations.
    t2, t2_limit : arrays of shape (n_samples,)
        Hotelling's T² and its limit; NaN where a method has none.
    q, q_limit : arrays of shape (n_samples,)
        The weighted sum of squared residuals and its limit, likewise.
    outlier : bool array of shape (n_samples,)
        True for a measurement that isn't to be trusted for another reason. One beyond either
        limit is an outlier anyway.
    missing : int array of shape (n_samples,)
        How many channels weren't used. The model fills it in.
    imputed, imputed_sd : arrays shaped like the measurements, or None
        The values with their gaps filled, and the uncertainty of what was filled in (zero
        elsewhere). None if nothing was.
    contributions : array shaped like the measurements, or None
        Each channel's share of ``q``.
    rejected : dict
        Maps a row that has no result to the reason.
    flags : dict
        Maps a row to a list of short remarks on its result. ``too-uncertain:NAME`` withdraws one
        property's value from a row that may otherwise be ``ok``.
    faults : dict
        Maps a row to the faulty channels that the instrument didn't mark, as ``{channel: kind}``.
        The model fills it in.
    classes : list of str
        The classes whose probabilities ``values`` holds, if the method is a classifier.
    gross_factor : int
        A statistic over this many times its limit marks a gross outlier. Such calibration spectra
        are left out when limits are set.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Evaluation
    >>> q, limit = np.array([1.0, 9.0, 1.0]), np.full(3, 5.0)
    >>> ones = np.ones((3, 1))
    >>> Evaluation(ones, ones, q=q, q_limit=limit, rejected={2: "dark"}).status
    ['ok', 'outlier', 'rejected']
    """

    gross_factor: ClassVar[int] = GROSS

    values: Array
    sd: Array
    t2: Array = field(default_factory=lambda: np.empty(0))
    t2_limit: Array = field(default_factory=lambda: np.empty(0))
    q: Array = field(default_factory=lambda: np.empty(0))
    q_limit: Array = field(default_factory=lambda: np.empty(0))
    outlier: Array = field(default_factory=lambda: np.empty(0))
    missing: Array = field(default_factory=lambda: np.empty(0))
    imputed: Array | None = None
    imputed_sd: Array | None = None
    contributions: Array | None = None
    rejected: dict[int, str] = field(default_factory=dict)
    flags: dict[int, list[str]] = field(default_factory=dict)
    faults: dict[int, dict[int, str]] = field(default_factory=dict)
    classes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        defaults = dict.fromkeys(_PER_ROW[2:], np.nan) | {"outlier": False, "missing": 0}
        for name, default in defaults.items():
            if not len(getattr(self, name)):
                setattr(self, name, np.full(len(self.values), default))
        for row, reason in list(self.rejected.items()):
            self.reject(row, reason)

    @classmethod
    def _blank(cls, measurements: int, properties: int) -> Self:
        return cls(*np.full((2, measurements, properties), np.nan))

    @property
    def status(self) -> list[str]:
        """``ok``, ``outlier`` or ``rejected`` for each measurement."""
        outside = self.outlier | (self.t2 > self.t2_limit) | (self.q > self.q_limit)
        status = ["outlier" if flag else "ok" for flag in outside.tolist()]
        for row in self.rejected:
            status[row] = "rejected"
        return status

    @property
    def identities(self) -> list[Identity | None]:
        """Each measurement's class; None if it is rejected, or if the method is no classifier."""
        if not self.classes:
            return [None] * len(self.values)
        return identities(self.values, self.status, self.classes)

    def worst_channels(self, row: int, count: int = 5) -> list[int]:
        """Return the channels that add most to ``q``, for a spectrum beyond that limit."""
        shares = self.contributions
        if shares is None or shares.ndim != 2 or not self.q[row] > self.q_limit[row]:
            return []
        return np.argsort(-shares[row])[:count].tolist()

    def reject(self, row: int, reason: str) -> None:
        """Withdraw one measurement's result. The first reason given stands."""
        self.rejected.setdefault(int(row), reason)
        for name in ("values", "sd", "t2", "t2_limit", "q", "q_limit", *_PER_CHANNEL):
            if (array := getattr(self, name)) is not None:
                array[row] = np.nan

    @property
    def _far_outside(self) -> Array:
        return (self.q > GROSS * self.q_limit) | (self.t2 > GROSS * self.t2_limit)

    def _flag_uninformative(self, spread: Array, names: Sequence[str] = ()) -> None:
        """Flag each value whose error bar is wider than the calibration's ``spread`` of it.

        Such a value says less than the calibration's mean would. The row is an outlier only if
        that is so of all its properties. Without ``names`` they are called y1, y2 and so on. An
        earlier verdict on single properties is replaced, since the error bars may have changed.
        """
        names = names or [f"y{k + 1}" for k in range(len(spread))]
        for row, flags in list(self.flags.items()):
            self.flags[row] = [flag for flag in flags if not flag.startswith(f"{TOO_UNCERTAIN}:")]
            if not self.flags[row]:
                del self.flags[row]
        weak = (self.sd > spread) & (spread > 0)
        for row in np.flatnonzero(weak.any(axis=1)).tolist():
            flags = self.flags.setdefault(row, [])
            if np.any(self.sd[row] <= spread):
                flags += [f"{TOO_UNCERTAIN}:{name}" for name in compress(names, weak[row])]
            else:
                self.outlier[row] = True
                flags += [TOO_UNCERTAIN] * (TOO_UNCERTAIN not in flags)

    def _prediction(self, return_std: bool) -> Array | tuple[Array, Array]:
        if self.rejected:
            row, reason = min(self.rejected.items())
            message = f"{len(self.rejected)} rows are rejected, and NaN; row {row}: {reason}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        far = np.flatnonzero(self._far_outside)
        if len(far):
            message = f"{len(far)} rows are far outside the model, and not to be trusted"
            warnings.warn(f"{message}; the first is row {far[0]}", RuntimeWarning, stacklevel=3)
        return (self.values, self.sd) if return_std else self.values

    def _put(self, rows: Array, part: "Evaluation", measured: Array) -> None:
        """Replace ``rows`` by ``part``. ``measured`` holds the values of the whole batch."""
        for name in _PER_ROW:
            getattr(self, name)[rows] = getattr(part, name)
        for name in _PER_CHANNEL:
            if (given := getattr(part, name)) is not None:
                if getattr(self, name) is None:
                    blank = measured.copy() if name == "imputed" else np.zeros(measured.shape)
                    setattr(self, name, blank)
                getattr(self, name)[rows] = given
        for name in _SPARSE:
            entries = getattr(self, name)
            for row in rows.tolist():
                entries.pop(row, None)
            entries.update({int(rows[row]): entry for row, entry in getattr(part, name).items()})
