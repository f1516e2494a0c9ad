"""Mahalanobis distances from the class means, each by a fit without the spectrum's own group.

Regularised discriminant analysis (Friedman 1989) measures a spectrum ``x`` against class ``k`` as

    d² = (x - mean[k])' (R'R + ridge I)⁻¹ (x - mean[k]) / (1 + 1 / count[k])

where ``R`` holds the calibration spectra less their class means. The divisor allows for the error
of a mean. Leaving out the rows ``G`` takes ``R[G]' (I - H)⁻¹ R[G]`` from ``R'R``, where ``H`` is
those rows' block of the hat matrix of the class means. So by Woodbury's identity one
eigendecomposition gives the exact held-out distances at every ridge.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sigmaspec import Array

from .._auto.ridge import Groups


@dataclass(frozen=True, eq=False)
class Scatter:
    """Class ``means`` and each row's ``residuals`` from its own, on the axes of ``R'R``.

    ``values`` are its eigenvalues, ``axes`` its eigenvectors, and ``codes`` the rows' classes.
    """

    codes: Array
    means: Array
    residuals: Array
    values: Array
    axes: Array

    @classmethod
    def of(cls, features: Array, codes: Array) -> Self:
        members = np.eye(codes.max() + 1)[codes]
        means = members.T @ features / members.sum(axis=0)[:, None]
        residuals = features - means[codes]
        # Few rows span a small part of the features' space, and only that needs decomposing.
        basis = np.linalg.qr(features.T)[0] if len(features) < 0.8 * features.shape[1] else None
        spanned = residuals if basis is None else residuals @ basis
        values, axes = np.linalg.eigh(spanned.T @ spanned)
        axes = axes if basis is None else basis @ axes
        return cls(codes, means @ axes, residuals @ axes, values.clip(0), axes)

    def held_out(self, ridge: float, groups: Groups) -> Array:
        """Return d², (rows, classes). No group may hold all the rows of a class."""
        weights, counts = 1 / (self.values + ridge), np.bincount(self.codes)
        weighted = self.residuals * weights
        with_means, between = weighted @ self.means.T, self.means * weights @ self.means.T
        found = np.empty(with_means.shape)
        for rows in groups.stacks:
            # Arrays are (groups, rows, rows) or (groups, rows, classes). Two letters name an inner
            # product under ``weights``: r is a residual, x a spectrum, m a class's mean, and c that
            # mean without the group.
            codes, rm = self.codes[rows], with_means[rows]
            members = codes[:, :, None] == np.arange(len(counts))
            left = counts - members.sum(axis=1, keepdims=True)
            rr = weighted[rows] @ self.residuals[rows].mT
            # Without the group, a mean moves by minus these multiples of the group's residuals.
            shift = members / left
            rx = rr + np.take_along_axis(rm, codes[:, None, :], axis=2)
            rc = rm - rr @ shift
            own = np.take_along_axis(rm + between[codes], codes[:, :, None], axis=2)
            xx = np.diagonal(rx, axis1=1, axis2=2)[:, :, None] + own
            xc = rm + between[codes] - rx.mT @ shift
            cc = np.diag(between) - np.sum(shift * (rm + rc), axis=1, keepdims=True)
            # Woodbury's term, for the scatter that leaves with the group.
            inverse = np.linalg.inv(np.eye(rows.shape[1]) - members / counts @ members.mT - rr)
            ix = inverse @ rx
            xx += np.sum(rx * ix, axis=1)[:, :, None]
            xc += ix.mT @ rc
            cc += np.sum(rc * (inverse @ rc), axis=1, keepdims=True)
            found[rows] = (xx - 2 * xc + cc) / (1 + 1 / left)
        return found
