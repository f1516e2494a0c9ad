"""The limit beyond which a spectrum is none of the classes, from held-out distances.

The statistic is ``log d² - level``, where d is the Mahalanobis distance from the likeliest class,
and ``level`` is the usual log d² in that class. Its limit is the held-out quantile that a new
sample exceeds at the stated risk whatever the distribution (as in conformal prediction; Vovk,
Gammerman and Shafer 2005).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from sigmaspec import Array, Evaluation


@dataclass(frozen=True, eq=False)
class Limit:
    """A spectrum is within it if ``log d² - levels[class]`` is at most ``bound``."""

    levels: Array
    bound: float

    @classmethod
    def fit(
        cls, logs: Array, chosen: Array, samples: Array, classes: int, risk: float
    ) -> tuple[Self, Array]:
        """Return the limit, and which rows are grossly far out.

        ``logs`` is each row's held-out log d² from its ``chosen`` class. ``samples`` gives each row
        the number of its sample, which replicates share.
        """
        count, centre = samples.max() + 1, logs.mean()
        rows, sums = (np.bincount(chosen, each, classes) for each in (None, logs - centre))
        # Empirical Bayes: each class's mean is shrunk towards the common one. ``chance`` is the
        # sampling variance of that mean, and ``real`` the variance between the classes' true means.
        means = sums / rows.clip(1)
        chance = np.var(logs - means[chosen]) * len(logs) / count / rows.clip(1)
        spread = np.var(means[rows > 0], ddof=1) if np.count_nonzero(rows) > 1 else 0.0
        real = max(spread - chance[rows > 0].mean(), 0)
        shrink = real / (real + chance).clip(1e-300)
        # Each row is measured from the level that the other samples give its class. So a level
        # that rests on one sample can't be checked, and isn't used.
        pairs, cells = np.unique(samples * classes + chosen, return_inverse=True)
        shrink *= np.bincount(pairs % classes, minlength=classes) > 1
        own_rows, own_sums = (np.bincount(cells, each)[cells] for each in (None, logs - centre))
        levels = shrink[chosen] * (sums[chosen] - own_sums) / (rows[chosen] - own_rows).clip(1)
        found = logs - centre - levels
        gross = found > far_out(found) + np.log(Evaluation.gross_factor)
        return cls(centre + shrink * means, _bound(found, count, risk)), gross

    def distances(self, logs: Array, chosen: Array) -> Array:
        """Return each d² as a multiple of what is usual in its class."""
        return np.exp(logs - self.levels[chosen])


def far_out(values: Array) -> float:
    """Return Tukey's outer fence: three interquartile ranges above the upper quartile."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    return float(upper + 3 * (upper - lower))


def _bound(values: Array, samples: int, risk: float) -> float:
    """Return what a new value exceeds with probability ``risk``."""
    quantile = float(np.quantile(values, 1 - risk, method="weibull"))
    if (samples + 1) * risk >= 1:
        return quantile
    # Too few samples to show that quantile: a normal distribution's prediction limit, if higher.
    reach = stdtrit(samples - 1, 1 - risk) * np.sqrt((samples + 1) / (samples - 1))
    return max(quantile, float(values.mean() + reach * values.std()))
