"""Transfer with no standards, from routine spectra alone. The method is this project's own.

The map is that of ``covariance``, ``m₁ + F (I + B' Σ⁻¹ B)⁻¹ B' Σ⁻¹ (x₂ - m₂)``, which is the
expected spectrum under probabilistic PCA (Tipping and Bishop 1999). Here ``m₁`` and ``m₂`` are the
means of each instrument's routine spectra, and the error covariance ``Σ`` is estimated from the
part of the secondary's that lies outside the calibration's subspace.
"""

import warnings
from typing import Self

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d

from sigmaspec import Array, Calibration, SigmaspecError, Standards

from .affine import Affine
from .axes import octaves
from .limits import ControlLimits
from .pairs import Pairs, posterior_gains
from .preparation import prepare
from .serving import ServedTransfer

# With fewer spectra, the mean's sampling error alone is over a third of the product's spread.
_FEWEST = 10
# The routine spectra's residuals show only the errors that lie outside the calibration's subspace.
# Correlated errors within it are taken to have this many times their variance, which did best on
# held-out calibration samples. Halved or doubled, it changes the RMSEP by 1% at most in
# benchmarks.constants.
_ERROR_FACTOR = 15
# Two errors can't be seen without standards: a product that differs between the instruments, and
# instrument noise that looks like the product. The error bars allow for them by this share of the
# spread that the calibration explains. On corn's calibration samples, such noise is about 0.4.
_ASSUMED_ERROR = 0.45
# The least ``_likeness`` of the two mean spectra. One product on instruments of different makes
# gave 0.9 or more, and most pairs of different natural products under 0.82.
_LEAST_LIKENESS = 0.85
# Bounds on the spread of the secondary's predictions, as a multiple of the primary's. Beyond the
# first two, which are a judgement, the spectra are refused. Above the third, the excess is put down
# to noise, and not to chance; halved, it raises the RMSEP in benchmarks.constants by half.
_LEAST_SPREAD, _MOST_SPREAD, _NOISY = 0.1, 4.0, 1.4
# A routine spectrum this many times further from the median one than is usual is a mishap. Doubled,
# it raises the RMSEP in benchmarks.constants, where some are blanks, by a third.
_FAR = 8


class UnpairedTransfer(ServedTransfer):
    """Match a batch of the second instrument's routine spectra to the first one's.

    No sample need be on both. It assumes that both see the same range of product, and takes the
    difference of their mean spectra for the instrument's. What the calibration's subspace leaves
    of the routine spectra is taken as a correlated error. Two sets that are plainly of different
    things are refused.

    Attributes
    ----------
    added_variance_ : array of shape (n_properties,)
        What the transfer adds to the variance of a prediction: the sampling error of both means,
        an allowance for the assumption, and any mismatch of the two sets' spreads.

    References
    ----------
    The method is this project's own. It builds on Tipping and Bishop (1999) for the expected
    spectrum.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from sigmaspec import add_instrument, fit_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR, UnpairedTransfer
    >>> model, other = fit_model(MLPCR(3), simulated_dataset()), simulated_dataset(seed=1)
    >>> routine = replace(other.spectra, values=other.spectra.values + 0.5)
    >>> fleet = add_instrument(model, "nir2", None, routine, UnpairedTransfer())
    >>> y, y_sd = fleet.predict(routine.values, instrument="nir2", return_std=True)
    >>> bool((abs(y - other.references) < 2 * y_sd).all())
    True
    """

    needs_pairs = False

    def fit(self, standards: Standards, calibration: Calibration) -> Self:
        if min(len(standards.primary.values), len(standards.secondary.values)) < _FEWEST:
            raise SigmaspecError(
                f"{standards.secondary.source} has {len(standards.secondary.values)} spectra and "
                f"{standards.primary.source} {len(standards.primary.values)}; with no standards a "
                f"transfer needs {_FEWEST} of each, and 30 or more are better"
            )
        self.summary_ = {"assumed": "that both instruments saw the same range of product"}
        self.left_out_ = np.flatnonzero(~_ordinary(standards.secondary.values)).tolist()
        if names := ", ".join(standards.secondary.take(self.left_out_).samples):
            self.summary_["left out of the fit"] = names
            warnings.warn(f"left out routine spectra unlike the rest: {names}", stacklevel=2)
        prepared = prepare(self._fitted_to(standards), calibration, False, paired=False)
        prepared.require_overlap("measure standards on both instruments")
        pairs, source = prepared.pairs, standards.secondary.source
        if (likeness := _likeness(pairs)) < _LEAST_LIKENESS:
            raise _different(source, f"the mean spectra's derivatives correlate by {likeness:.2f}")
        first, self.curve_ = prepared.predictions, None
        one = np.nanvar(first, axis=0, ddof=1)
        # The predictions of a property that was constant in the calibration vary only by rounding.
        # The bound is a standard deviation of 1e-12 of their size, four digits above that.
        varies = one > 1e-24 * np.nanmean(first**2, axis=0)
        # While the predictions vary clearly more than the primary's, noise is getting through the
        # map. It is made again for errors of four times the variance, which damps it more.
        for factor in (_ERROR_FACTOR * 4**step for step in range(5)):
            self.map_, unknown = _expectation(pairs, prepared.unit, factor)
            X = prepared.widened(self.map_(pairs.secondary))
            second = calibration.evaluate(X, calibration.noise(X))
            two = np.nanvar(second.values, axis=0, ddof=1)
            ratio = float(np.sqrt(np.mean(two[varies] / one[varies]))) if varies.any() else 1.0
            if not _LEAST_SPREAD < ratio < _MOST_SPREAD:
                raise _different(source, f"their predictions vary {ratio:.2g} times as much")
            if ratio < _NOISY:
                break
        limits = ControlLimits.of_spectra(pairs, prepared.confidence)
        self._adopt(prepared, limits, pairs, calibration)

        # The variance has three parts: the sampling error of the two means; the allowance for the
        # assumption; and the larger of the signal that the map loses and the mismatch of the two
        # spreads, whose variances are ``one`` and ``two``. A wider spread on the secondary is
        # noise, and a narrower one may be that of a product with another mean.
        sampling = one / len(first) + two / len(second.values)
        chance = 2 * np.sqrt(2 * one**2 / len(first) + 2 * two**2 / len(second.values))
        mismatch = (np.abs(two - one) - chance).clip(0)
        slopes = prepared.gains @ pairs.pca.factors
        lost = (np.sum(slopes @ unknown * slopes, axis=1) - prepared.noise_variance).clip(0)
        assumed = _ASSUMED_ERROR**2 * np.maximum(one - prepared.prediction_variance, one / 4)
        self.added_variance_ = sampling + assumed + np.maximum(mismatch, lost)
        self.held_out_ = np.empty((0, len(one)))
        self.summary_["spread of its predictions"] = f"{ratio:.2f} times the primary's"
        self.summary_["error bars"] = "include that assumption; 'sigmaspec update' narrows them"
        return self


def _different(source: str, evidence: str) -> SigmaspecError:
    return SigmaspecError(
        f"the spectra of {source} are too unlike the primary's ({evidence}): either the two "
        "instruments differ too much for a transfer with no standards, or the spectra aren't of "
        "the same product; measure standards on both instruments, or check the file"
    )


def _ordinary(X: Array) -> Array:
    """Mark the spectra that aren't far from the median one."""
    masked = np.ma.masked_invalid(X.reshape(len(X), -1))
    distance = np.ma.median(np.abs(masked - np.ma.median(masked, axis=0)), axis=1).filled(np.inf)
    return distance <= _FAR * np.median(distance)


def _likeness(pairs: Pairs) -> float:
    """Return the correlation of the two mean spectra's derivatives, which ignores offset and gain.

    Spectra that are too short to differentiate are correlated as they are. The 40 channels, the
    smoothing and the eight stretches are a judgement.
    """
    grid = pairs.grid
    means = np.array([grid.response(pairs.primary).mean(axis=0), pairs.secondary.mean(axis=0)])
    means = means[:, grid.shared]
    if (channels := means.shape[1]) < 40:
        return _correlation(means) if channels > 2 else 1.0
    first, second = (
        gaussian_filter1d(means, max(order * channels / 150, 1), order=order, mode="nearest")
        for order in (1, 2)
    )
    # An artefact at a detector's end may outweigh every band, so stretches are compared too.
    stretches = [list(map(_correlation, np.array_split(each, 8, 1))) for each in (first, second)]
    return max(_correlation(first), float(np.median(stretches, axis=1).mean()))


def _correlation(two: Array) -> float:
    return float(np.corrcoef(two)[0, 1]) if np.ptp(two, axis=1).all() else 0.0


def _expectation(pairs: Pairs, unit: float, factor: float) -> tuple[Affine, Array]:
    """Return the map to the expected spectrum, and the covariance that its scores are left with.

    The errors are taken to be stationary along the axis, once each channel is scaled.
    """
    grid, sd = pairs.grid, pairs.grid.secondary_sd
    factors = unit * grid.response(pairs.pca.factors.T)
    routine = (pairs.secondary - pairs.secondary.mean(axis=0)) * grid.shared

    def unexplained(sd: Array) -> Array:
        span = np.linalg.qr((factors[: len(sd) // 2] / sd).T)[0]
        return routine / sd - routine / sd @ span @ span.T

    # A detector is often much noisier towards an end.
    level = gaussian_filter1d(np.mean(unexplained(sd) ** 2, axis=0), max(len(sd) / 50, 1))
    sd = sd * np.sqrt(level / (np.median(level[grid.shared]) or np.inf)).clip(1)
    signal = dct(factors / sd, norm="ortho")
    power = np.mean(dct(unexplained(sd), norm="ortho") ** 2, axis=0)
    bands = np.split(power, octaves(len(sd)))
    levels = np.concatenate([np.full(len(band), band.mean()) for band in bands])
    # White noise is as large within the subspace as outside it, so ``factor`` applies to the rest.
    white = max(levels[-1], 1e-6)
    errors = np.sqrt(factor * levels.clip(white) - (factor - 1) * white)
    found = posterior_gains((signal / errors).T).T
    gains = idct(found / errors, norm="ortho") * grid.shared / sd
    mapping = Affine.low_rank(pairs.pca.factors, gains.T).matching(pairs.secondary, pairs.primary)
    return mapping, np.eye(len(signal)) - found @ (signal / errors).T
