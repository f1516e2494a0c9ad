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

# Standards that only share their names with calibration samples are other samples, if the primary's
# predictions miss those samples' values by this many error bars, in root mean square. Right error
# bars are missed so widely by three values in 3 of 10,000 cases (chi-square), and by more values
# more rarely still.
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
    - ``blocks`` is the calibration's attribute of that name: what its validation held out together.
    """

    references: Array
    groups: Array
    values: Array
    measured: Array
    rows: Array
    doubted: list[str]
    blocks: Array | None = None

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
        groups = prepared.rows if data.groups is None else data.groups[prepared.rows]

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
        references = data.references[prepared.rows]
        return cls(references, groups, values, measured, rows, doubted, calibration.blocks)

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
        labels = calibration.data.groups
        # A standard that isn't in the calibration set gets a negative label of its own.
        own = np.where(
            self.rows < 0,
            -1 - np.arange(len(self.rows)),
            self.rows if labels is None else labels[self.rows],
        )[:count]
        values, second = self.values[:count], pairs.secondary[:count]
        if not grid.overlaps:
            shared = np.zeros(len(grid.shared), dtype=bool)
            return RefitData(
                np.empty((0, 0)),
                second,
                shared,
                values,
                own,
                np.empty(0, dtype=int),
                grid.secondary_axis,
            )
        others = np.setdiff1d(np.arange(len(self.groups)), pairs.calibration_rows[:count])
        centred = np.r_[pairs.primary[:count], pairs.pca.spectra[others]] - pairs.primary.mean(0)
        first = prepared.unit * grid.response(centred) + pairs.secondary.mean(axis=0)
        return RefitData(
            first[:, grid.shared],
            second,
            grid.shared,
            np.r_[values, self.references[others], values],
            np.r_[own, self.groups[others], own],
            np.arange(count),
            grid.secondary_axis,
        )

    def blocks_of(self, data: RefitData, calibration: Calibration) -> Array | None:
        """Return the block of each row of a refit. A standard from elsewhere is one by itself."""
        if self.blocks is None:
            return None
        labels = calibration.data.groups
        labels = np.arange(len(self.blocks)) if labels is None else labels
        block = dict(zip(labels.tolist(), self.blocks.tolist(), strict=True))
        return np.array([block.get(group, group) for group in data.groups.tolist()])

    def predict_without(self, calibration: Calibration, spectra: Array) -> Array:
        """Predict (standards, versions, channels), each by a calibration that lacks that sample.

        The calibration has fitted its own samples, so its predictions of them would flatter a map.
        Where there are blocks, it lacks the sample's whole block.
        """
        data, (count, versions, channels) = calibration.data, spectra.shape
        groups = np.arange(len(data.spectra.values)) if data.groups is None else data.groups
        groups = groups if self.blocks is None else self.blocks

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

        if self.blocks is None:
            together = max(int(_FOLD_SHARE * len(np.unique(groups))), 1)
            folds = np.arange(count) % -(-count // together)
        else:
            folds = np.where(self.rows < 0, -1, self.blocks[self.rows])
        return hold_out(
            predict, [(np.empty(0), np.flatnonzero(folds == k)) for k in np.unique(folds)]
        )


def _calibration_rows(standards: Spectra, calibration: Spectra) -> tuple[Array, Array]:
    """Find each standard by its spectrum, or else by its name, and say which were the former."""
    by_spectrum = {x.tobytes(): row for row, x in enumerate(calibration.values)}
    by_name = {sample_key(name): row for row, name in enumerate(calibration.samples)}
    same = np.array([by_spectrum.get(x.tobytes(), -1) for x in standards.values])
    named = np.array([by_name.get(sample_key(name), -1) for name in standards.samples])
    return np.where(same >= 0, same, named), same >= 0
