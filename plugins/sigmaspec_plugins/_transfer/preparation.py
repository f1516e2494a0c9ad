"""Decides which channels take part in a transfer, and how noisy they are, and fills their gaps."""

from dataclasses import dataclass

import numpy as np

from sigmaspec import (
    Array,
    Calibration,
    Covariance,
    SigmaspecError,
    Spectra,
    Standards,
    Subspace,
    estimate_noise,
    mostly_measured,
)

from .axes import covers, nearest
from .pairs import CalibrationPCA, Grid, Pairs

# Channels that are differentiated at once, which bounds the memory.
_BLOCK = 256
# A bound on the time. This many spectra give each component's variance to 7%, or sqrt(2 / 400).
_MAX_SPECTRA = 400


@dataclass(frozen=True, eq=False)
class Preparation:
    """The standards as ``pairs``, and what a transfer needs to know of the calibration.

    - ``inputs`` and ``outputs`` are the secondary's and the primary's channels that ``pairs`` has.
    - ``rows`` are the calibration set's rows that are in ``pairs.pca``.
    - ``unit`` is the secondary's scale over the primary's, or 1 if they read in the same unit.
    - ``typical`` is the mean calibration spectrum, on all the primary's channels.
    - ``gains``, (properties, outputs), is the derivative of the predictions at that spectrum.
    - ``noise_variance`` is the variance that the primary's noise gives each property's prediction.
    - ``predictions`` are the calibration's, of the standards as the primary read them, and
      ``prediction_variance`` is the median of their squared error bars.
    - ``confidence`` is that of the calibration's limits of T² and Q.
    - ``dispersion`` is the variance of the calibration's Q, over what noise alone would give.
    """

    pairs: Pairs
    inputs: Array
    outputs: Array
    rows: Array
    unit: float
    typical: Array
    gains: Array
    noise_variance: Array
    predictions: Array
    prediction_variance: Array
    confidence: float
    dispersion: float

    def widened(self, mapped: Array) -> Array:
        return widened(mapped, self.outputs, self.typical)

    def require_overlap(self, cure: str) -> None:
        if not self.pairs.grid.overlaps:
            raise SigmaspecError(
                f"the second instrument measures only {self.pairs.grid.measured.mean():.0%} of the "
                f"calibration's axis; check that both axes are in the same unit, or {cure}"
            )


def widened(mapped: Array, outputs: Array, typical: Array) -> Array:
    """Give mapped spectra typical values at the channels that the calibration doesn't use."""
    if len(outputs) == len(typical):
        return mapped
    X = np.tile(typical, (*mapped.shape[:-1], 1))
    X[..., outputs] = mapped
    return X


def prepare(
    standards: Standards, calibration: Calibration, whole_axis: bool, paired: bool = True
) -> Preparation:
    """Gather what every transfer needs of the standards and the calibration.

    ``whole_axis`` also reads the secondary's channels that lie beyond the primary's. Unless
    ``paired``, the two instruments' spectra are of different samples.
    """
    spectra, secondary = calibration.data.spectra, standards.secondary
    if spectra.values.ndim != 2 or secondary.values.ndim != 2:
        raise SigmaspecError(
            "this transfer is for spectra, not matrices; calibrate each instrument on its own"
        )
    # The calibration spectra, their mean, and the noise of each channel.
    count = len(spectra.values)
    rows = np.linspace(0, count - 1, min(count, _MAX_SPECTRA)).round().astype(int)
    X = spectra.values[rows]
    if len(X) < (len(standards.primary.values) if paired else 3):
        # A bare estimator has no calibration set, and cls may have only its pure spectra. The
        # standards then show better how samples vary, so they are appended to any such spectra.
        known = {x.tobytes() for x in X}
        X = np.vstack([X, *(x for x in standards.primary.values if x.tobytes() not in known)])
    X = np.where(np.isfinite(X), X, np.nan)
    rank = getattr(calibration.estimator, "n_components", None)
    rank = int(rank) if isinstance(rank, int | np.integer) else None
    typical = np.ma.mean(np.ma.masked_invalid(X), axis=0).filled(np.nan)
    noise = calibration.noise(typical[None])
    noise = noise or Covariance.from_sd(estimate_noise(X), typical[None])
    sd = np.sqrt(noise.diagonal()[0] if noise.dense is not None else noise.variance[0])

    # The channels: those that the calibration uses, and the secondary's that correspond.
    gains = _gains(calibration, typical, sd)
    outputs = _used_channels(calibration, gains * sd, typical)
    inputs = _read_channels(secondary, spectra.axis, outputs, whole_axis)
    X, primary = X[:, outputs], standards.primary.values[:, outputs]
    axes = spectra.axis[outputs], secondary.axis[inputs]
    unit = _unit(primary, secondary.values[:, inputs], paired)
    if secondary.sd is None:
        secondary_sd = sd[outputs][nearest(*axes)] * unit
    else:
        stated = np.where(np.isfinite(secondary.values), secondary.sd, np.nan)
        secondary_sd = np.nanmedian(stated[:, inputs], axis=0)
    grid = Grid(*axes, sd[outputs], secondary_sd)

    # The PCA of the calibration spectra, which also fills the gaps in the primary's standards.
    measured = mostly_measured(np.isfinite(X))
    X, rows = X[measured], rows[measured[: len(rows)]]
    white = Covariance.from_sd(grid.primary_sd, X)
    subspace = Subspace.fit(X, white)
    if rank and subspace.loadings.shape[1] < (rank := min(rank, len(X) - 1, X.shape[1])):
        subspace = Subspace.fit(X, white, rank)
    places = {row.tobytes(): place for place, row in enumerate(X)}
    calibration_rows = np.array([places.get(row.tobytes(), -1) for row in primary])
    X, primary = (subspace.place(part, white).filled() for part in (X, primary))
    pca = CalibrationPCA.fit(X, grid.primary_sd, subspace.loadings.shape[1])
    filled = secondary.values[:, inputs]
    if paired:
        filled = _filled(filled, unit * grid.response(primary), grid.secondary_sd)
    elif np.isnan(filled).any():
        errors = Covariance.from_sd(grid.secondary_sd, filled)
        filled = Subspace.fit(filled, errors).place(filled, errors).filled()
    X = standards.primary.values
    own = calibration.evaluate(X, calibration.noise(X, standards.primary.sd))
    return Preparation(
        Pairs(primary, filled, grid, pca, calibration_rows),
        inputs,
        outputs,
        rows,
        unit,
        typical,
        gains[:, outputs],
        noise.variance_of(gains[None])[0],
        own.values,
        np.nanmedian(own.sd**2, axis=0),
        getattr(calibration.estimator, "confidence", 0.99),
        subspace.residuals.dispersion if subspace.residuals else 1.0,
    )


def _gains(calibration: Calibration, typical: Array, sd: Array) -> Array:
    """Differentiate any calibration, by moving each channel in turn by its noise."""
    noise, changes = calibration.noise(typical[None]), []
    for channels in np.array_split(np.arange(len(sd)), len(sd) // _BLOCK + 1):
        X = np.tile(typical, (len(channels) + 1, 1))
        X[np.arange(len(channels)), channels] += sd[channels]
        values = calibration.evaluate(X, noise).values
        changes.append(values[:-1] - values[-1])
    return np.nan_to_num(np.vstack(changes).T) / sd


def _used_channels(calibration: Calibration, effects: Array, typical: Array) -> Array:
    """Return the primary's channels that preprocessing keeps, and those that it mixes into them.

    ``effects``, (properties, channels), is how far each channel's noise moves a prediction.
    """
    used = np.isfinite(typical)
    if calibration.preprocessing is not None:
        kept = np.isin(calibration.data.spectra.axis, calibration.preprocessing.steps[-1].axis_)
        mixed = np.abs(effects) > 1e-5 * np.abs(effects).max(axis=1, keepdims=True)
        used &= kept | mixed.any(axis=0)
    return np.flatnonzero(used)


def _read_channels(secondary: Spectra, axis: Array, used: Array, whole_axis: bool) -> Array:
    """Return the secondary's channels that three standards have, where the calibration reads."""
    live = np.count_nonzero(np.isfinite(secondary.values), axis=0) >= 3
    needed = covers(axis[used], secondary.axis)
    if needed.any() and np.any(np.isin(secondary.axis, axis[used], invert=True) & needed):
        # Interpolation needs a channel beyond each end.
        needed = np.convolve(needed, np.ones(3))[1:-1] > 0
    if whole_axis or covers(secondary.axis, axis[used]).mean() < 0.9:
        # A secondary that lacks over a tenth of the used channels (a judgement) may make up for it
        # with those that it has beyond the primary's axis.
        needed |= np.isin(nearest(axis, secondary.axis), used) | ~needed.any()
    if np.count_nonzero(live & needed) < min(2, len(used)):
        raise SigmaspecError(
            f"{secondary.source} has no channels in the calibrated range that 3 standards share; "
            "measure the standards again"
        )
    return np.flatnonzero(live & needed)


def _unit(primary: Array, secondary: Array, paired: bool) -> float:
    """Return the ratio of the secondary's spread to the primary's, or 1 for the same unit.

    A ratio within a factor of three, which is a judgement, is put down to the optics.
    """
    first, second = (np.ma.masked_invalid(X).std(axis=0).mean() for X in (primary, secondary))
    if not (first > 0 and second > 0):
        raise SigmaspecError("the standards all have the same spectrum; measure different samples")
    if not paired:
        # Routine samples may vary less than the calibration's, but have the same bands.
        first, second = (
            np.ma.masked_invalid(X).mean(axis=0).std() or 1 for X in (primary, secondary)
        )
    return 1 if 1 / 3 < second / first < 3 else second / first


def _filled(secondary: Array, expected: Array, sd: Array) -> Array:
    """Fill the gaps of the secondary's standards, given what the primary's lead one to expect.

    A standard's difference from ``expected`` is regressed on the other standards' differences, over
    the channels that it has. Five passes let standards with gaps improve each other.
    """
    gaps, differences = np.isnan(secondary), (secondary - expected) / sd
    differences = np.where(gaps, np.nanmean(differences, axis=0), differences)
    for row in np.tile(np.flatnonzero(gaps.any(axis=1)), 5):
        others, seen = np.delete(differences, row, axis=0), ~gaps[row]
        mean = others.mean(axis=0)
        mix = np.linalg.lstsq((others - mean)[:, seen].T, (differences[row] - mean)[seen], 1e-8)[0]
        differences[row, ~seen] = (mean + mix @ (others - mean))[~seen]
    return np.where(gaps, expected + differences * sd, secondary)
