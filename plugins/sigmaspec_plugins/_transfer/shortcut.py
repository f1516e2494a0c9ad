"""Evaluates mapped spectra without carrying their errors through each preprocessing step.

A mapped spectrum has no errors of its own: it is given the calibration's typical ones. Those can
go through the steps once, and not with every batch. With SNV and a derivative on corn, that halves
the time to serve MLPCR.
"""

from typing import NamedTuple, Self

import numpy as np

from sigmaspec import Array, Calibration, Covariance, Evaluation

# The shortcut must reproduce values within this share of their standard deviation, and standard
# deviations within this share of themselves. An error bar from 50 samples is itself no surer.
_SAME_VALUE, _SAME_SD = 1e-3, 0.1


class Shortcut(NamedTuple):
    """One ``noise`` for every preprocessed spectrum, and the ``variance`` that it leaves out.

    That variance is added to each property's prediction.
    """

    noise: Covariance
    variance: Array

    @classmethod
    def find(cls, calibration: Calibration, X: Array) -> Self | None:
        """Return a shortcut, if one gives the spectra ``X`` what the calibration gives them."""
        if calibration.preprocessing is None:
            return None
        typical = X.mean(axis=0, keepdims=True)
        processed, exact = calibration.preprocess(typical, calibration.noise(typical))
        assert exact is not None
        plain = exact.typical()
        full, weighted, halved = (
            calibration.estimator.evaluate(processed, noise).sd[0] ** 2
            for noise in (exact, plain, plain.scaled(np.sqrt(0.5)))
        )
        # ``part`` is what the noise ``plain`` adds to a prediction's variance; halving the noise's
        # variance takes away half of it. ``plain`` lacks the correlations that a filter gives the
        # noise, so that part may be too large. The noise is scaled down, which changes no value,
        # until no property's variance exceeds the ``full`` one. Any shortfall is added afterwards.
        part = 2 * (weighted - halved)
        share = np.min(1 - (weighted - full) / np.where(part > 0, part, np.inf)).clip(1e-6, 1)
        if not np.isfinite(share):
            return None
        found = cls(plain.scaled(np.sqrt(share)), (full - weighted + (1 - share) * part).clip(0))
        slow, quick = calibration.evaluate(X, calibration.noise(X)), found.evaluate(X, calibration)
        same = np.abs(quick.values - slow.values) <= _SAME_VALUE * slow.sd
        return found if np.all(same & (np.abs(quick.sd / slow.sd - 1) <= _SAME_SD)) else None

    def evaluate(self, X: Array, calibration: Calibration) -> Evaluation:
        """Evaluate mapped spectra. T² and Q are under ``noise``, and so only approximate."""
        assert calibration.preprocessing is not None
        processed = X
        for step in calibration.preprocessing.steps:
            if not np.isfinite((processed := step.transform(processed)).sum()):
                return calibration.evaluate(X, calibration.noise(X))
        result = calibration.estimator.evaluate(processed, self.noise)
        result.sd = np.sqrt(result.sd**2 + self.variance)
        return result
