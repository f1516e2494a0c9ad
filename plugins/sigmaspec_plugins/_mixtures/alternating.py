"""Alternating least squares (Tauler 1995), for runs that no rotation makes non-negative.

Where a baseline has been taken too far, say, the search of ``rotation`` can end in species that are
nearly alike, and whose negative parts cancel. Fitting profiles and spectra in turn, each under its
constraint, is slower but can only improve the fit.
"""

import numpy as np

from sigmaspec import Array

from .constraints import non_negative
from .factors import Curves

# With noise alone, non-negativity adds less than one variance to the squared residuals for each
# value in the profiles and spectra. A rotation is replaced if it adds this many times as much.
# benchmarks.constants varies this and the next.
_TOO_COSTLY = 5
# Iterations. Only the fit's rotation is kept, so it need not converge.
_ROUNDS = 30


def repaired(
    rotation: Array, starts: Array, profiles: Curves, spectra: Curves, known: int
) -> Array:
    """Return ``rotation`` if non-negativity adds little to its misfit, and else a better one.

    Alternating least squares begins from it and from each of the ``starts``. A result is taken only
    if it halves what non-negativity adds.
    """
    (count, rows), channels = profiles.values.shape, len(spectra.sizes)
    least = _alternate(rotation, profiles, spectra, known, 1)[0]
    if least < _TOO_COSTLY * count * (rows + channels):
        return rotation
    for start in (rotation, *starts):
        found = _alternate(start, profiles, spectra, known, _ROUNDS)[1]
        if (cost := _alternate(found, profiles, spectra, known, 1)[0]) < least / 2:
            least, rotation = cost, found
    return rotation


def _alternate(
    rotation: Array, profiles: Curves, spectra: Curves, known: int, rounds: int
) -> tuple[float, Array]:
    """Return what the constraints add to the squared residuals, and the nearest rotation."""
    scores, loadings = profiles.values, spectra.values
    C, S = rotation @ scores, np.linalg.solve(rotation.T, loadings)
    try:
        for _ in range(rounds):
            if known < len(S):
                inverse = np.linalg.inv(C[known:] @ C[known:].T)
                sums = C[known:] @ scores.T @ loadings - C[known:] @ C[:known].T @ S[:known]
                S[known:] = non_negative(sums.T @ inverse, inverse[None]).T
            inverse = np.linalg.inv(S @ S.T)
            C = non_negative(scores.T @ (loadings @ S.T @ inverse), inverse[None]).T
        nearest = np.linalg.inv(np.linalg.lstsq(loadings.T, S.T)[0])
    except np.linalg.LinAlgError:
        # A species has vanished.
        return np.inf, rotation
    left, right = np.vstack([scores, -C]), np.vstack([loadings, S])
    return float(np.vdot(left @ left.T, right @ right.T)), nearest
