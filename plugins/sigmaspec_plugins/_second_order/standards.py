"""GRAM's calibration: fills the standards' gaps, and isolates each analyte among them.

For concentrations ``C``, (standards, analytes), each row of ``pinv(C)`` is a contrast: the weights
of a sum of the standards that holds one analyte and least of the others. That sum takes the place
of the single standard of Faber, Lorber and Kowalski (1997).
"""

import warnings
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from sigmaspec import Array, Dataset, MatrixStack, SigmaspecError, Spectra

from .base import SecondOrderMethod
from .bilinear import unit
from .design import SINGULAR, check_spectra, refuse_absent, refuse_proportional
from .misfit import TRACE
from .rank import Completion, covered, leading, own_fit
from .spaces import balance

_VARIANTS = ("hybrid", "wilson", "sanchez-kowalski", "lorber")
# The highest rank at which gaps are filled, unless n_components says otherwise. It bounds the time.
_MAX_RANK = 10


class GramCalibration(SecondOrderMethod):
    """What ``GRAM`` learns from the standards. That class describes the settings and attributes."""

    n_components: int | None
    variant: str
    balanced: bool
    modulation_sd: float
    modulation: str
    pure_spectra: Any

    needs_concentrations = False
    # The standards on their axes, while ``calibrate`` runs.
    _spectra: Spectra | None = None

    def calibrate(self, data: Dataset) -> Self:
        if data.references is not None:
            refuse_absent(data.references, [f"'{name}'" for name in data.properties])
        self._spectra = data.spectra
        try:
            return super().calibrate(data)
        finally:
            del self._spectra

    def learn(self, standards: MatrixStack, C: Array) -> tuple[Array, list[int]]:
        Z, labels = standards.values, self.labels_
        self._check_parameters(Z.shape[1:], int(np.sum(C.any(axis=0))))
        shape = len(labels), Z.shape[2]
        self.pure_spectra_ = check_spectra(self.pure_spectra, labels, shape, self._spectra)
        if self.pure_spectra_ is None:
            refuse_proportional(C, labels)
        for r in np.flatnonzero(~C.any(axis=0)):
            message = f"no standard holds {labels[r]}, so its predictions are NaN"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        return self._fit_standards(standards)

    def learn_errors(self, standards: MatrixStack, level: float) -> None:
        # The standards' scatter about their calibration line is known only once the analyte is
        # resolved, so ``annihilate`` finds it for each specimen.
        self.noise_ = standards.noise.scaled(np.sqrt(level))
        self._isolate_analytes()

    def _fit_standards(self, standards: MatrixStack) -> tuple[Array, list[int]]:
        """Fit each standard on its own, to fill its gaps and to learn the noise."""
        C, labels = self.concentrations_, self.labels_
        Z, observed, variance = standards.values, standards.observed, standards.variance
        self.usable_ = covered(observed, max(self.n_components or len(labels), 2))
        lines = self.usable_.any(axis=0).sum() + self.usable_.any(axis=1).sum()
        observed = observed & self.usable_
        self.standards_, self.gaps_ = np.where(observed, Z, 0), ~observed & self.usable_
        self.standard_fits_, fitted, parameters = [], np.zeros(Z.shape), []
        for k, matrix in enumerate(self.standards_):
            weights = 1 / variance[k % len(variance)]
            weights = weights if observed[k].all() else weights * observed[k]
            found = own_fit(matrix, weights, int(np.count_nonzero(C[k])) or 1, self._most)
            fitted[k], rank = found.rows @ found.columns.T, len(found.rows.T)
            # In a blank the fitted component is the largest direction of noise, which removes
            # about twice as much variance as its number of parameters implies.
            parameters.append(rank * (lines - rank) + lines * (bool(labels) and not C[k].any()))
            np.copyto(matrix, fitted[k], where=self.gaps_[k])
            self.standard_fits_.append((found.rows, found.columns))
        return np.where(self.usable_, fitted, np.nan), parameters

    def _isolate_analytes(self) -> None:
        """Find the contrast of the standards with most of each analyte, and count what it holds."""
        C, labels = self.concentrations_, self.labels_
        self.contrasts_ = np.linalg.pinv(unit(C), rcond=SINGULAR)
        listed = np.count_nonzero(np.abs(self.contrasts_ @ unit(C)) > SINGULAR, axis=1)
        scales = np.outer(*balance(self.typical_sd_))
        isolated = np.tensordot(self.contrasts_, self.standards_, 1) * scales
        parts = [leading(matrix) for matrix in isolated]
        self.candidates_ = np.maximum([part.evident for part in parts], listed).astype(int)
        for label, count, (_, singular, *_) in zip(labels, self.candidates_, parts, strict=True):
            mixed = count > 1 and singular[1] > TRACE * singular[0]
            if mixed and len(C) == 1 and self.pure_spectra_ is None:
                warnings.warn(
                    f"the standard holds more than {label}, which will be taken to be the one "
                    "constituent that a specimen shares with it; to be sure, give pure_spectra",
                    RuntimeWarning,
                    stacklevel=5,
                )

    def _check_parameters(self, shape: tuple[int, ...], analytes: int) -> None:
        rank, least = self.n_components, max(analytes, 1)
        if rank is not None and not (isinstance(rank, Integral) and least <= rank <= min(shape)):
            raise SigmaspecError(
                f"n_components is {rank!r}; give a whole number from {least}, for the analytes, "
                f"to {min(shape)}, for the matrices' size, or leave it out"
            )
        for name, choices in (("variant", _VARIANTS), ("modulation", ("relative", "additive"))):
            if getattr(self, name) not in choices:
                raise SigmaspecError(
                    f"there is no {name} {getattr(self, name)!r}; choose from: {', '.join(choices)}"
                )
        if not (isinstance(self.modulation_sd, Real) and 0 <= self.modulation_sd < np.inf):
            raise SigmaspecError(f"modulation_sd is {self.modulation_sd!r}; give 0 or more")

    @property
    def _most(self) -> int:
        return self.n_components or _MAX_RANK

    @cached_property
    def _standards(self) -> MatrixStack:
        return MatrixStack(self.standards_, self.noise_)

    @cached_property
    def _variances(self) -> Array:
        variances = self._standards.variance
        return np.broadcast_to(variances, (len(self.standards_), *variances.shape[1:]))

    @cached_property
    def _completions(self) -> list[Completion | None]:
        parts = zip(self.standard_fits_, self._variances, self.gaps_, strict=True)
        return [
            Completion(*fit, (self.usable_ & ~gaps) / variance, gaps) if gaps.any() else None
            for fit, variance, gaps in parts
        ]
