"""Decides how many unexpected constituents a specimen has.

If the analytes alone leave Q above its limit, one interferent is fitted beside them, then two, and
so on, until Q is within the limit (Öhman, Geladi and Wold 1990). Each one costs precision, so a fit
is taken only if the residuals call for it, or if it narrows the error bars.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sigmaspec import MatrixFit, MatrixStack, noise_edge

from .amounts import AmountsFit, bilinearise, fit_amounts
from .responses import Responses

# The most interferents that the setting "auto" fits, as ``BLLS`` documents. It bounds the time.
_MAX_INTERFERENTS = 4


def fit_with_interferents(
    specimen: MatrixStack,
    responses: Responses,
    concentrations: Callable[[AmountsFit], MatrixFit],
    assess: Callable[[MatrixFit], Any],
    allowed: int | None,
    imperfect: bool,
) -> MatrixFit:
    """Return the chosen fit, which is an outlier if it needs more interferents than ``allowed``.

    If ``allowed`` is None, none is expected, but the values are still corrected for any.
    ``concentrations`` turns amounts into concentrations with their errors. ``assess`` is
    ``MatrixRegressor.assess``, which gives a fit's Q and its limit. ``imperfect`` says that the
    standards themselves show misfit.
    """
    matrix, weights = specimen.filled, specimen.weights
    start = fit_amounts(matrix, weights, responses.matrices)
    best = plain = concentrations(start)
    chosen = first = assess(plain)
    if not first.q > first.limit:
        return plain

    most, unexpected = _MAX_INTERFERENTS if allowed is None else allowed, False
    # A slight excess of Q may be more of the standards' own misfit, and no interferent.
    slight = first.q <= first.limit + first.slight
    # One interferent more than is allowed is tried too, so that it doesn't pass for misfit.
    for count in range(1, min(most + 1 + (allowed is not None), *matrix.shape)):
        if count > most and (imperfect or chosen.q > chosen.limit + chosen.tolerance):
            break
        if not (wider := bilinearise(matrix, weights, responses.profiles, start, count)):
            continue
        fit = concentrations(wider)
        # The profiles of an interferent near the noise edge are partly noise, and so is the
        # correction that they make. That share of the correction is added to the errors.
        noise_share = noise_edge(*matrix.shape) ** 2 / max(start.q - wider.q, 1e-100)
        doubt = (fit.values - plain.values) * min(noise_share, 1)
        fit.covariance = np.outer(doubt, doubt) + fit.covariance
        trial = assess(fit)
        explained = trial.q <= trial.limit
        narrower = np.mean(trial.covariance.diagonal() / chosen.covariance.diagonal()) < 1
        if count > most:
            unexpected = explained
        elif narrower or (explained and best is plain and not slight):
            best, chosen = fit, trial
        if explained:
            break
    unexpected = bool(unexpected or chosen.q > chosen.limit + chosen.tolerance)
    best.flags = [f"interferents:{len(best.interferents)}"] * (best is not plain)
    best.flags += ["unexplained-residual"] * unexpected
    best.outlier = unexpected
    if allowed is None and best is not plain:
        # No interferent was expected, so Q stays that of the analytes alone.
        best.outlier |= not slight
        best.contributions, best.q_moments = first.contributions, plain.q_moments
    return best
