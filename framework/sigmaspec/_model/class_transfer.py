"""Serves a classifier on a second instrument: by any transfer's map, and a refit to its errors.

A classifier tells materials apart by differences that may be smaller than what a map leaves, and
its limit would call every mapped spectrum unknown. So the map's held-out errors on the standards
are added to the calibration spectra, with random signs, and the classifier is fitted again. The
rows that share a standard's error are held out together, as a batch. The classifier's
probabilities and its limit then hold for a transfer error that it hasn't seen.
"""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from .._arrays import Array, mean_of_known
from .._data.batches import in_order_of_appearance
from .._data.classes import class_codes
from .._data.dataset import Dataset
from .._data.evaluation import Evaluation
from .._interfaces.estimator import Estimator
from .._interfaces.transfer import Standards, Transfer
from .calibration import Calibration

# A map may hide a foreign material, so the transfer judges each spectrum too, at this share of the
# risk of a false alarm. The classifier's limit leaves room for that: its calibration spectra get a
# standard's noise on top of their own, so it flags fewer spectra than its risk allows. A judgement.
_SHARE_OF_RISK = 0.1


class _Channels(Estimator):
    """Gives a spectrum's own channels as its values, so that a transfer returns what it mapped."""

    def __init__(self, confidence: float) -> None:
        self.confidence = confidence

    def fit(self, X: Any, y: Any = None, sd: Any = None) -> Self:
        self.measured_ = np.isfinite(X).any(axis=0)
        self.mean_ = mean_of_known(X[:, self.measured_])
        self.spread_ = np.nanstd(X[:, self.measured_], axis=0)
        return self

    def evaluate(self, X: Any, sd: Any = None) -> Evaluation:
        values = np.where(np.isfinite(X[:, self.measured_]), X[:, self.measured_], self.mean_)
        return Evaluation(values, np.tile(self.spread_, (len(X), 1)))

    def outputs(self, properties: list[str]) -> list[str]:
        return [str(channel) for channel in np.flatnonzero(self.measured_)]

    def spectra(self, values: Array) -> Array:
        """Return values as spectra, with NaN where the calibration has no channel."""
        X = np.full((len(values), len(self.measured_)), np.nan)
        X[:, self.measured_] = values
        return X


class ClassTransfer(Transfer):
    """Wraps a ``transfer`` of spectra. ``refitted_`` is the classifier of what that maps."""

    _made: tuple[_Channels, Calibration] | None = None

    def __init__(self, transfer: Transfer) -> None:
        self.transfer = transfer

    def fit(self, standards: Standards, calibration: Calibration) -> Self:
        channels, proxy = self._proxy(calibration)
        self.transfer_ = clone(self.transfer).fit(standards, proxy)
        self.axis_ = standards.secondary.axis
        mapped = channels.spectra(self.transfer_.held_out(standards, proxy))
        used = np.isfinite(mapped).any(axis=1)
        errors = np.nan_to_num(mapped - standards.primary.values)[used]
        with warnings.catch_warnings(action="ignore"):
            self.refitted_ = calibration.refit(_disturbed(calibration.data, errors))
        self.accuracy_ = self.refitted_._confusion.figures()[1]
        self.held_out_ = np.full((len(mapped), len(calibration.properties)), np.nan)
        self.held_out_[used] = self._classify(mapped[used]).values
        return self

    def _proxy(self, calibration: Calibration) -> tuple[_Channels, Calibration]:
        """Return the calibration that the wrapped transfer is given, and its method."""
        if self._made is None:
            risk = _SHARE_OF_RISK * (1 - getattr(calibration.estimator, "confidence", 0.99))
            spectra, noise = calibration.data.spectra, calibration.data.noise
            channels = _Channels(1 - risk).fit(spectra.values)
            data = Dataset(spectra, noise=noise if calibration.errors_stated else None)
            self._made = channels, Calibration(data, channels, calibration.error_model)
        return self._made

    def evaluate(self, X: Array, sd: Array | None, calibration: Calibration) -> Evaluation:
        channels, proxy = self._proxy(calibration)
        served = self.transfer_.evaluate(X, sd, proxy)
        mapped = channels.spectra(served.values)
        # The classifier knows better than the map what a gap may hide. So a mapped channel is
        # missing again if the nearest of the second instrument's channels is.
        if (gaps := np.isnan(X)).any():
            order, axis = np.argsort(self.axis_), proxy.data.spectra.axis
            places = np.interp(axis, self.axis_[order], np.arange(len(order)), -1, -1)
            for nearest in (np.floor(places + 0.5), np.ceil(places - 0.5)):  # They differ at a tie.
                mapped[gaps[:, order[nearest.astype(int)]] & (places >= 0)] = np.nan
        found = self._classify(mapped)
        # Imputed values must be on the second instrument's axis, so they come from the transfer.
        return replace(
            found,
            outlier=found.outlier | (np.array(served.status) != "ok"),
            imputed=served.imputed,
            imputed_sd=served.imputed_sd,
            contributions=None,
            rejected=found.rejected | served.rejected,
        )

    def _classify(self, mapped: Array) -> Evaluation:
        return self.refitted_.evaluate(mapped, self.refitted_.noise(mapped))

    def held_out(self, standards: Standards, calibration: Calibration) -> Array:
        return self.held_out_

    def summary(self) -> dict[str, str]:
        # The map's "largest error" would name a channel here, and not a property.
        lines = {k: text for k, text in self.transfer_.summary().items() if k != "largest error"}
        if self.held_out_.shape[1] > 1:
            lines["expected accuracy"] = (
                f"{self.accuracy_:.3f}, held out, with the transfer's errors"
            )
        return lines

    def get_state(self) -> dict[str, Any]:
        # Only a fitted transfer can be saved, and it holds the parameters too.
        state = super().get_state()
        state["transfer"] = state.pop("transfer_")
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return super().from_state(state | {"transfer_": state["transfer"]})


def _disturbed(data: Dataset, errors: Array) -> Dataset:
    """Add one of the (standards, channels) ``errors`` to each sample, and make that its batch."""
    assert data.labels is not None
    rows = np.arange(len(data.labels))
    samples = rows if data.groups is None else in_order_of_appearance(data.groups)
    # Each class is cut into stretches, since neighbouring rows may be replicates with no name.
    codes, standard = class_codes(data.labels, list(data.labels)), np.zeros(len(rows), dtype=int)
    for start, code in enumerate(np.unique(codes)):
        places = in_order_of_appearance(samples[codes == code])
        standard[codes == code] = start + places * len(errors) // (places.max() + 1)
    if data._has_batches:
        standard = in_order_of_appearance(data.batches)
    standard %= len(errors)
    signs = np.random.default_rng(0).choice([-1, 1], len(rows))[samples, None]
    spectra = replace(data.spectra, values=data.spectra.values + signs * errors[standard])
    return replace(
        data, spectra=spectra, groups=samples, batches=standard.astype(str).astype(object)
    )
