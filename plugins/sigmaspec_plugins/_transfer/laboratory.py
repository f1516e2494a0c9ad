"""What the laboratory says of the standards, and the data for a refit."""

import warnings
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sigmaspec import (
    Array,
    Calibration,
    Dataset,
    Spectra,
    Standards,
    hold_out,
    sample_key,
    wrong_references,
)

from .pairs import Pairs
from .preparation import Preparation
from .views import RefitData

# A standard with the name of a calibration sample gets that sample's reference values. But the
# names are taken for a coincidence if the standards' predictions miss those values by this many
# error bars, in root mean square. By the chi-square distribution, three right values do that in 3
# of 10,000 cases, and more values more rarely still.
_OTHER_SAMPLES = 2.5
# To save refits of the calibration, standards are held out together, up to this share of its set.
# The part of an error's variance that the calibration causes then grows by about the same share.
_FOLD_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Laboratory:
    """The reference values of the calibration set and of the standards.

    - ``references`` and ``groups`` belong to the calibration spectra in the transfer's PCA.
    - ``values`` are the standards' references, or predictions where not ``measured``.
    - ``rows`` are the standards' places in the calibration set, or -1.
    - ``doubted`` names the standards whose references seemed wrong, and weren't used.
    """

    references: Array
    groups: Array
    values: Array
    measured: Array
    rows: Array
    doubted: list[str]

    @classmethod
    def of(
        cls, standards: Standards, calibration: Calibration, prepared: Preparation
    ) -> Self | None:
        """Return None for a model that wasn't calibrated and validated on reference values."""
        data, primary = calibration.data, standards.primary
        if data.references is None or calibration.properties != data.properties:
            return None
        usual = calibration.cross_evaluate()
        if np.isnan(usual.values).all():
            # No sample can be spared, as among pure spectra, so nothing could judge a refit.
            return None
        groups = _groups(data)[prepared.rows]

        own = calibration.evaluate(primary.values, calibration.noise(primary.values, primary.sd))
        rows, same = _calibration_rows(primary, data.spectra)
        values = np.where(rows[:, None] >= 0, data.references[rows], np.nan)
        errors = ((values - own.values) / own.sd)[~same]
        if np.nansum(errors**2) > _OTHER_SAMPLES**2 * np.isfinite(errors).sum():
            # They are other samples, with names such as 1, 2, 3.
            rows[~same], values[~same] = -1, np.nan
        if standards.references is not None:
            values = np.where(np.isfinite(standards.references), standards.references, values)
        # The standards' values are judged beside the calibration's held-out errors. Judged only
        # against each other, they would pass if all were wrong alike.
        errors = np.r_[values - own.values, data.references - usual.values]
        wrong = wrong_references(errors, np.r_[own.sd, usual.sd])[: len(values)]
        doubted = [primary.samples[row] for row in np.flatnonzero(wrong.any(axis=1))]
        measured = np.isfinite(values) & ~wrong
        values = np.where(measured, values, own.values)
        return cls(data.references[prepared.rows], groups, values, measured, rows, doubted)

    def take(self, standards: Array) -> Self:
        values, measured = self.values[standards], self.measured[standards]
        return replace(self, values=values, measured=measured, rows=self.rows[standards])

    def refit_data(
        self, pairs: Pairs, prepared: Preparation, calibration: Calibration, paired: bool = True
    ) -> RefitData:
        """Put the calibration set on the secondary's channels, beside any standards.

        The primary's spectra are interpolated, and given the secondary's mean. Both readings of a
        standard, and its replicates in the calibration set, are one group for holding out.
        """
        grid, count = pairs.grid, len(pairs) if paired else 0
        # A standard that isn't in the calibration set gets a negative label of its own.
        labels = _groups(calibration.data)[self.rows]
        own = np.where(self.rows < 0, -1 - np.arange(len(labels)), labels)[:count]
        values, second = self.values[:count], pairs.secondary[:count]
        if not grid.overlaps:
            shared, first = np.zeros(len(grid.shared), dtype=bool), np.empty((0, 0))
            return RefitData(first, second, shared, values, own, np.arange(0), grid.secondary_axis)
        others = np.setdiff1d(np.arange(len(self.groups)), pairs.calibration_rows[:count])
        centred = np.r_[pairs.primary[:count], pairs.pca.spectra[others]] - pairs.primary.mean(0)
        first = prepared.unit * grid.response(centred) + pairs.secondary.mean(axis=0)
        first, shared = first[:, grid.shared], grid.shared
        Y = np.r_[values, self.references[others], values]
        groups = np.r_[own, self.groups[others], own]
        return RefitData(first, second, shared, Y, groups, np.arange(count), grid.secondary_axis)

    def predict_without(self, calibration: Calibration, spectra: Array) -> Array:
        """Predict (standards, versions, channels), each by a calibration that lacks that sample.

        The calibration has fitted its own samples, so its predictions of them would flatter a map.
        If it was validated in blocks, such as batches, it lacks the sample's whole block.
        """
        data, (count, versions, channels) = calibration.data, spectra.shape
        blocks = calibration.blocks
        groups = _groups(data) if blocks is None else blocks

        def predict(_: Array, test: Array) -> Array:
            X, rows = spectra[test].reshape(-1, channels), self.rows[test]
            values = calibration.evaluate(X, calibration.noise(X)).values
            train = np.flatnonzero(~np.isin(groups, groups[rows[rows >= 0]]))
            if len(train) < len(groups):
                new = replace(data.spectra, values=X, samples=[""] * len(X), sd=None, labels={})
                unknown = Dataset(new, np.full(values.shape, np.nan), data.properties)
                try:
                    with warnings.catch_warnings(action="ignore"):
                        found = calibration.predict_refitted(data.take(train), unknown)
                    values = np.where(np.isfinite(found + values), found, values)
                except ValueError:
                    # Too few samples are left for the method; the fitted values must do.
                    pass
            return values.reshape(len(test), versions, -1)

        if blocks is None:
            together = max(int(_FOLD_SHARE * len(np.unique(groups))), 1)
            folds = np.arange(count) % -(-count // together)
        else:
            folds = np.where(self.rows < 0, -1, blocks[self.rows])
        splits = [(np.empty(0), np.flatnonzero(folds == k)) for k in np.unique(folds)]
        return hold_out(predict, splits)


def blocks_of(data: RefitData, calibration: Calibration) -> Array | None:
    """Return each refit row's block, if the calibration was validated in blocks such as batches.

    A standard that isn't in the calibration set is a block by itself.
    """
    if (blocks := calibration.blocks) is None:
        return None
    block = dict(zip(_groups(calibration.data).tolist(), blocks.tolist(), strict=True))
    return np.array([block.get(group, group) for group in data.groups.tolist()])


def _groups(data: Dataset) -> Array:
    """Return a number for each row, which replicates share."""
    return np.arange(len(data.spectra.values)) if data.groups is None else data.groups


def _calibration_rows(standards: Spectra, calibration: Spectra) -> tuple[Array, Array]:
    """Return each standard's row in the calibration set, or -1, and mark those found by spectrum.

    The others were looked for by name.
    """
    by_spectrum = {x.tobytes(): row for row, x in enumerate(calibration.values)}
    by_name = {sample_key(name): row for row, name in enumerate(calibration.samples)}
    same = np.array([by_spectrum.get(x.tobytes(), -1) for x in standards.values])
    named = np.array([by_name.get(sample_key(name), -1) for name in standards.samples])
    return np.where(same >= 0, same, named), same >= 0
