"""Channel weights that are learnt from the references: automatic relevance determination.

Each round moves the prior variance of every channel's coefficient to where the marginal
likelihood is stationary (MacKay 1992). For the channel ``x``, and ``P = (K + ridge I)⁻¹``::

    prior ← prior × (x' P y)² / (x' P x)

The numerator and the denominator are each smoothed over neighbouring channels, and the rounds stop
early, since otherwise a few samples would pick out a few channels by chance.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sigmaspec import Array

from .kernels import Geometry, View
from .ridge import Groups

# No channel's prior variance falls below this share of the largest, so that any can come back.
_FLOOR = 1e-12


def relevance(
    view: View, features: Array, y: Array, groups: Groups, pooling: float, rounds: int
) -> Array:
    """Return factors on the ``features`` of a view.

    ``pooling`` is the width over which channels pool their evidence, as a share of the axis.
    """

    def pooled(values: Array) -> Array:
        parts = view.split(values)
        return np.concatenate([gaussian_filter1d(part, len(part) * pooling) for part in parts])

    prior = np.ones(features.shape[1])
    for _ in range(rounds):
        geometry = Geometry.of(features * np.sqrt(prior))
        path = geometry.path
        cost = np.log(np.mean(path.held_out_errors(y[:, None], groups)[0] ** 2, 0).clip(1e-300))
        # Replicates share their reference's error, which the marginal likelihood doesn't know.
        if groups.count == len(y):
            cost -= path.log_evidence(y)
        precision = 1 / (path.values + path.ridges[cost.argmin()])
        rotated = path.vectors.T @ geometry.features
        seen = pooled(((y - y.mean()) @ path.vectors * precision @ rotated) ** 2)
        expected = pooled(precision @ rotated**2)
        prior = prior * seen / np.where(expected > 0, expected, np.inf)
        prior = (prior / (prior.max() or 1.0)).clip(_FLOOR)
    return np.sqrt(prior)
