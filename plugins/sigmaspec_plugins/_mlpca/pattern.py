"""What a pattern of missing values leaves determined."""

import numpy as np

from sigmaspec import Array, Covariance, SigmaspecError

from .descent import newton_step
from .factors import Form, Scales
from .surface import Surface
from .weights import LowRankWeights


def determined(observed: Array, form: Form) -> tuple[Array, Array]:
    """Mark the rows and the channels that have at least as many values as parameters."""
    rows, channels = np.ones(len(observed), dtype=bool), np.ones(observed.shape[1], dtype=bool)
    while not observed.all():
        left = observed & rows[:, None] & channels
        enough = left.sum(axis=1) >= form.rank + form.rows
        covered = left.sum(axis=0) >= form.rank + form.columns
        if not (enough.any() and covered.any()):
            raise SigmaspecError(
                f"too many values are missing to fix {form.rank} components; use fewer"
            )
        if np.array_equal(enough, rows) and np.array_equal(covered, channels):
            break
        rows, channels = enough, covered
    return rows, channels


def check_linked(observed: Array, form: Form) -> None:
    """Refuse a pattern, such as two blocks with too little overlap, that leaves the gaps free.

    For random factors, a random step is recovered from its effect on the observed values only
    if the pattern determines the model (Singer and Cucuringu 2010).
    """
    if observed.all(axis=1).sum() >= form.rank + form.columns:
        return
    if observed.all(axis=0).sum() >= form.rank + form.rows:
        return
    rng, (samples, channels) = np.random.default_rng(0), observed.shape
    scales = Scales(np.ones(samples), np.ones(channels))
    weights = LowRankWeights(Covariance(scales.columns[None]), observed, scales.rows)
    loadings = rng.normal(size=(channels, form.rank))
    X = rng.normal(size=(samples, form.rank)) @ loadings.T
    point = Surface(X, weights, form, scales).at(loadings, np.zeros(channels))
    probe = point.preconditioner(coupled=False)(rng.normal(size=point.negative_gradient.shape))
    found = newton_step(point, point.curvature(probe, False), False, np.inf, accuracy=1e-14)
    # If the pattern fixes the fit, the probe comes back to about 1e-7, the root of that accuracy.
    # If not, it loses its part in the flat directions: for one among n, about 1 / sqrt(n) of its
    # length, which is over 1e-3 for up to a million loadings.
    if found.complete and np.linalg.norm(found.change - probe) > 1e-3 * np.linalg.norm(probe):
        raise SigmaspecError(
            f"the observed values overlap too little to fix {form.rank} components; use fewer, "
            "or add spectra that cover the channels on both sides of the gaps"
        )
