"""How the built-in transfers serve a spectrum of the secondary, and learn from later samples.

The spectrum is straightened if its instrument is nonlinear. T², Q and the filling of gaps come from
``limits``, on the secondary's own channels. Then it is mapped, and the calibration predicts it.
``solution`` has the equations of the value and its variance.
"""

import copy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from sigmaspec import Array, Calibration, Dataset, Evaluation, Placement, Standards, Transfer

from .affine import Affine
from .laboratory import Laboratory
from .limits import ControlLimits
from .linearity import slope, straighten, straightened
from .pairs import Pairs
from .preparation import Preparation, prepare, widened
from .refit import Refit, error_weights, refit
from .shortcut import Shortcut
from .views import Term

# A refit learns from at most this many of an instrument's latest samples. It bounds the time,
# which grows as the cube of the rows.
_MAX_SAMPLES = 300
# The flag of a method that, like cls, makes an outlier of a spectrum for its residuals.
_UNKNOWN = "unknown-species"


class ServedTransfer(Transfer):
    """A transfer by an affine map from the secondary's channels to the primary's.

    Gaps are imputed before the map. A ``refit_`` on the secondary's own channels may have a share
    in each prediction. A prediction's variance is ``variance_scale_`` times the calibration's, plus
    ``added_variance_``, plus what gaps and stated errors bring beyond those of a typical spectrum.

    ``left_out_`` lists the standards that weren't used, if any. ``_reads_whole_axis`` says that the
    map also reads the secondary's channels beyond the primary's axis.
    """

    _reads_whole_axis: ClassVar[bool] = False

    map_: Affine
    curve_: Array | None
    added_variance_: Array
    held_out_: Array
    summary_: dict[str, str]
    refit_: Refit | None = None
    refit_share_: Array | float = 0.0
    variance_scale_: Array | float = 1.0
    shortcut_: Shortcut | None = None
    excused_q_: float = 0.0

    def _adopt(
        self, prepared: Preparation, limits: ControlLimits, pairs: Pairs, calibration: Calibration
    ) -> None:
        """Keep what serving needs.

        ``directions_``, (scores, properties), is the derivative of the predictions by the scores of
        the limits' subspace. It carries the uncertainty from gaps and stated errors into the bars.
        """
        self.inputs_, self.outputs_ = prepared.inputs, prepared.outputs
        self.typical_, self.sd_ = prepared.typical, prepared.pairs.grid.secondary_sd
        self.limits_, loadings = limits, limits.subspace.loadings.T
        self.directions_ = loadings @ self.map_.backward(prepared.gains).T
        if self.refit_ is not None:
            centre = pairs.secondary.mean(axis=0)
            size = 1 / np.linalg.norm(loadings / limits.sd, axis=1, keepdims=True).clip(1e-300)
            slopes = (self.refit_(centre + size * loadings) - self.refit_(centre[None])) / size
            self.directions_ += self.refit_share_ * (slopes - self.directions_)
        mapped = prepared.widened(self.map_(pairs.secondary[:30]))
        self.shortcut_ = Shortcut.find(calibration, mapped)
        self.usual_variance_ = self._variance(limits.place(pairs.secondary[:1]))[0]

    def _learn_misfit(self, held_out: Array, calibration: Calibration) -> None:
        """Set ``excused_q_``, the calibration's Q below which it may not flag an unknown species.

        A map adds noise and misfit, which a method such as cls may take for an unknown species. If
        it does so in the ``held_out`` mapped standards, only a grossly larger Q than theirs counts
        as one. ``limits_`` still judge every spectrum.
        """
        found = calibration.evaluate(held_out, calibration.noise(held_out))
        if any(_UNKNOWN in flags for flags in found.flags.values()):
            self.excused_q_ = Evaluation.gross_factor * float(np.nanmax(found.q))

    def learn(
        self, samples: Dataset, standards: Standards, calibration: Calibration
    ) -> tuple[Self, Array] | None:
        """Make a new refit with the samples, and mix it with the map by their held-out errors."""
        standards = self._fitted_to(standards)
        prepared = prepare(standards, calibration, self._reads_whole_axis, self.needs_pairs)
        laboratory = Laboratory.of(standards, calibration, prepared)
        if laboratory is None or not np.array_equal(prepared.inputs, self.inputs_):
            return None
        X = samples.spectra.values[:, self.inputs_]
        X = self.limits_.place(X if self.curve_ is None else straighten(X, self.curve_)).filled()
        values, rows = self._predict(self.map_(X), calibration).values, slice(-_MAX_SAMPLES, None)
        assert samples.references is not None
        X, Y, pairs = X[rows], samples.references[rows], straightened(prepared.pairs, self.curve_)
        data = laboratory.refit_data(pairs, prepared, calibration, self.needs_pairs)
        found = refit(data.plus(X, Y, None if samples.batches is None else samples.batches[rows]))

        # The errors are centred, since an update corrects a bias afterwards. ``nested`` is the
        # refit's share as found without each sample. A property with under three values can't show
        # which is better, and keeps the share that it had.
        both = np.array([values[rows], found.held_out[-len(Y) :]])
        weights = error_weights(np.ma.masked_invalid(both - Y).anom(axis=1).filled(np.nan))
        few = np.isfinite(Y).sum(axis=0) < 3
        share, nested = (np.where(few, self.refit_share_, each[1]) for each in weights)
        values[rows] += nested * (both[1] - both[0])
        learnt = copy.copy(self)
        learnt.refit_, learnt.refit_share_ = found.refit, share
        learnt.summary_ = self.summary_ | {"refitted with": f"{len(Y)} laboratory samples"}
        learnt._adopt(prepared, self.limits_, pairs, calibration)
        return learnt, values

    def _fitted_to(self, standards: Standards) -> Standards:
        """Return the standards without those that were left out."""
        left_out = getattr(self, "left_out_", [])
        rows = np.delete(np.arange(len(standards.secondary.samples)), left_out)
        if self.needs_pairs:
            return standards.take(rows)
        return replace(standards, secondary=standards.secondary.take(rows))

    def held_out(self, standards: Standards, calibration: Calibration) -> Array:
        return self.held_out_

    def summary(self) -> dict[str, str]:
        return self.summary_

    def candidates(self) -> dict[str, tuple[float, Array]]:
        return getattr(self, "candidates_", {})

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
        """Evaluate spectra that have only the channels ``inputs_``, and have been straightened."""
        placed = self.limits_.place(X, sd)
        result = self.limits_.evaluation(placed, *np.zeros((2, len(X), len(self.added_variance_))))
        filled = X if result.imputed is None else result.imputed
        if sd is not None and (surplus := placed.noise.variance - self.limits_.sd**2).max() > 0:
            # The map is made for typical noise. A channel with more is first moved towards the
            # value that the other channels imply.
            filled = filled - placed.projection.weighted * surplus.clip(0)
        if result.rejected:
            filled = np.where(np.isnan(filled), self.limits_.subspace.offset, filled)
        served = self._predict(self.map_(filled), calibration)

        values, variance = served.values, self.variance_scale_ * served.sd**2 + self.added_variance_
        if sd is not None or result.imputed is not None:
            variance += (self._variance(placed) - self.usual_variance_).clip(0)
        if self.refit_ is not None:
            share, apart = self.refit_share_, self.refit_(filled) - values
            values = values + share * apart
            # Where the map and the refit disagree widely, one of them is wrong. So the variance is
            # at least that of choosing between them, with their shares as the probabilities.
            variance = np.maximum(variance, share * (1 - share) * apart**2)
        result.values, result.sd = values, np.sqrt(variance)
        # Withdraw the flag of an unknown species where the map explains it (see ``_learn_misfit``).
        # That is safe since the calibration's values allow for an unknown, but a refit's don't.
        for row in np.flatnonzero((served.q < self.excused_q_) & (self.refit_ is None)).tolist():
            if served.flags.get(row) == [_UNKNOWN] and not result.q[row] > result.q_limit[row]:
                served.outlier[row] = False
                del served.flags[row]
        result.outlier, result.flags = result.outlier | served.outlier, served.flags
        for row, reason in [*result.rejected.items(), *served.rejected.items()]:
            result.reject(row, reason)
        return result

    def _predict(self, mapped: Array, calibration: Calibration) -> Evaluation:
        X = widened(mapped, self.outputs_, self.typical_)
        if self.shortcut_ is not None:
            return self.shortcut_.evaluate(X, calibration)
        return calibration.evaluate(X, calibration.noise(X))

    def _variance(self, placed: Placement) -> Array:
        """Return the variance that the spectra's own errors and gaps give their predictions."""
        stated = placed.noise_variance(self.directions_)
        return self.limits_.noise_level * stated + placed.leak_variance(self.directions_)

    def _widen(self, result: Evaluation, X: Array) -> None:
        """Extend a result from the channels that the transfer reads to all the secondary's."""
        for name in ("imputed", "imputed_sd", "contributions"):
            if (values := getattr(result, name)) is not None:
                wide = X.copy() if name == "imputed" else np.zeros(X.shape)
                wide[:, self.inputs_] = values
                setattr(result, name, wide)

    def get_state(self) -> dict[str, Any]:
        state = super().get_state()  # Model files call the limits ``monitor_``.
        state["map_"], state["monitor_"] = self.map_.to_state(), state.pop("limits_").to_state()
        if self.refit_ is not None:
            state["refit_"] = [self.refit_.intercept, *map(list, self.refit_.terms)]
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        state = dict(state)
        state["map_"] = Affine.from_state(state["map_"])
        state["limits_"] = ControlLimits.from_state(dict(state.pop("monitor_")))
        if state.get("refit_") is not None:
            intercept, *terms = state["refit_"]
            state["refit_"] = Refit(intercept, [Term(*term) for term in terms])
        if state.get("shortcut_") is not None:
            state["shortcut_"] = Shortcut(*state["shortcut_"])
        return super().from_state(state)
