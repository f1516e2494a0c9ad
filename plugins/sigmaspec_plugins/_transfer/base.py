"""What the built-in transfers share: they map a spectrum, and hand it to the calibration."""

from abc import abstractmethod
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np

from sigmaspec import (
    Array,
    Calibration,
    Evaluation,
    Placement,
    SigmaspecError,
    Standards,
    Transfer,
)

from .affine import Affine
from .blend import Blend, Candidates, blend
from .limits import ControlLimits
from .linearity import fit_curve, slope, straighten, straightened
from .outlying_standards import judge_standards
from .pairs import Pairs
from .preparation import prepare


class MappedTransfer(Transfer):
    """A transfer by an affine map from the secondary's channels to the primary's.

    Gaps are imputed before the map. A prediction's variance is the calibration's, plus
    ``added_variance_`` from held-out standards, plus what gaps and stated errors bring beyond
    those of a typical spectrum.
    """

    _needs_overlap: ClassVar[bool] = True
    _reads_whole_axis: ClassVar[bool] = False
    _linearises: ClassVar[bool] = False

    @abstractmethod
    def _candidates(self, pairs: Pairs) -> Candidates:
        """Return the ways to fit a map, of which the standards choose."""

    def fit(self, standards: Standards, calibration: Calibration) -> Self:
        prepared = prepare(standards, calibration, self._reads_whole_axis)
        self.inputs_, self.outputs_ = prepared.inputs, prepared.outputs
        self.typical_, self.sd_ = prepared.typical, prepared.pairs.grid.secondary_sd
        X, sd = standards.primary.values, standards.primary.sd
        target = calibration.evaluate(X, calibration.noise(X, sd)).values
        pairs = self._learn_map(prepared.pairs, standards.secondary.samples, target, calibration)
        errors = self.sd_ * slope(prepared.pairs.secondary, self.curve_)
        self.limits_ = ControlLimits.fit(pairs, errors, prepared.confidence)

        # The two readings of a standard each have noise, which the calibration's bars count.
        excess = self._mean_square(self.held_out_ - target) - 2 * prepared.noise_variance
        self.added_variance_ = excess.clip(0)
        self.directions_ = (self.map_.backward(prepared.gains) @ self.limits_.subspace.loadings).T
        self.usual_variance_ = self._variance(self.limits_.place(pairs.secondary[:1]))[0]
        return self

    def _learn_map(
        self, pairs: Pairs, names: list[str], target: Array, calibration: Calibration
    ) -> Pairs:
        """Fit the map and any curve before it, and return the standards as the map reads them."""
        if self._needs_overlap and not pairs.grid.overlaps:
            raise SigmaspecError(
                f"the second instrument measures only {pairs.grid.measured.mean():.0%} of the "
                "calibration's axis; check that both axes are in the same unit, or use the "
                "transfer auto, mlpca or ds, which need no channels in common"
            )

        def mapped(pairs: Pairs) -> Blend:
            candidates = self._candidates(pairs)
            return blend(candidates, pairs, lambda X: self._predict(X, calibration).values, target)

        found, curve = mapped(pairs), fit_curve(pairs)
        linear = straightened(pairs, curve)
        self.curve_, self.summary_ = None, judge_standards(linear, names)
        # A curve can lessen the optics' misfit by flattening the signal, so it must prove itself.
        if self._linearises and curve is not None and (other := mapped(linear)).loss < found.loss:
            self.curve_, found, pairs = curve, other, linear
            self.summary_["nonlinearity"] = "found, and corrected first"
        self.map_, self.held_out_ = found.map, found.held_out
        self.summary_ |= found.summary(calibration.properties)
        return pairs

    def held_out(self, standards: Standards, calibration: Calibration) -> Array:
        return self.held_out_

    def summary(self) -> dict[str, str]:
        return self.summary_

    def evaluate(self, X: Array, sd: Array | None, calibration: Calibration) -> Evaluation:
        narrow = len(self.inputs_) < X.shape[1]
        read = X[:, self.inputs_] if narrow else X
        sd = sd[:, self.inputs_] if narrow and sd is not None else sd
        if self.curve_ is None:
            result = self._evaluate_linear(read, sd, calibration)
        else:
            known = np.isfinite(read)
            stretched = (self.sd_ if sd is None else sd) * slope(read, self.curve_)
            sd = np.where(known, stretched, self.limits_.sd)
            result = self._evaluate_linear(straighten(read, self.curve_), sd, calibration)
            if result.imputed is not None and result.imputed_sd is not None:
                bent = straighten(result.imputed, self.curve_[::-1])
                result.imputed = np.where(known & np.isfinite(bent), read, bent)
                result.imputed_sd /= slope(bent, self.curve_)
        if narrow:
            self._widen(result, X)
        return result

    def _evaluate_linear(self, X: Array, sd: Array | None, calibration: Calibration) -> Evaluation:
        placed = self.limits_.place(X, sd)
        complete = placed.projection.observed.all()
        filled = X if complete else placed.filled()
        if sd is not None:
            # The map is made for typical noise, so the model takes over where there is more.
            surplus = (placed.noise.variance - self.limits_.sd**2).clip(0)
            filled = filled - placed.projection.weighted * surplus
        served = self._predict(self.map_(filled), calibration)

        variance = served.sd**2 + self.added_variance_
        if sd is not None or not complete:
            variance += (self._variance(placed) - self.usual_variance_).clip(0)
        result = self.limits_.evaluation(placed, served.values, np.sqrt(variance))
        result.outlier, result.flags = served.outlier, served.flags
        for row, reason in served.rejected.items():
            result.reject(row, reason)
        return result

    def _predict(self, mapped: Array, calibration: Calibration) -> Evaluation:
        X = mapped
        if len(self.outputs_) < len(self.typical_):
            X = np.tile(self.typical_, (len(mapped), 1))
            X[:, self.outputs_] = mapped
        return calibration.evaluate(X, calibration.noise(X))

    def _variance(self, placed: Placement) -> Array:
        stated = placed.noise_variance(self.directions_)
        return self.limits_.noise_level * stated + placed.leak_variance(self.directions_)

    def _widen(self, result: Evaluation, X: Array) -> None:
        for name in ("imputed", "imputed_sd", "contributions"):
            if (values := getattr(result, name)) is not None:
                wide = X.copy() if name == "imputed" else np.zeros(X.shape)
                wide[:, self.inputs_] = values
                setattr(result, name, wide)

    @staticmethod
    def _mean_square(errors: Array) -> Array:
        """Return the variance of each column's errors, as Student's t widens it."""
        count = np.isfinite(errors).sum(axis=0)
        if count.min() < 2:
            raise SigmaspecError(
                "the calibration rejects the transferred standards; check them, or choose another "
                "transfer"
            )
        return np.nansum(errors**2, axis=0) / (count - 1)

    def get_state(self) -> dict[str, Any]:
        state = super().get_state()
        state["map_"], state["monitor_"] = self.map_.to_state(), state.pop("limits_").to_state()
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        state = dict(state)
        state["map_"] = Affine.from_state(state["map_"])
        state["limits_"] = ControlLimits.from_state(dict(state.pop("monitor_")))
        return super().from_state(state)


def component_count(wanted: Any, standards: int, default: int) -> int:
    """Return a transfer's ``n_components``, or as many of them as the standards can carry."""
    if wanted is not None and (not isinstance(wanted, Integral) or int(wanted) < 1):
        raise SigmaspecError(f"n_components is {wanted!r}; give a positive whole number")
    return min(int(wanted or default), standards - 1)
