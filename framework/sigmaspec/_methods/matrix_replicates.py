"""Standards that were prepared once and measured several times, and so share an error.

A one-way analysis of variance splits their lack of fit into a part between preparations, which
further measurements can't average away, and a part within each.
"""

import numpy as np

from .._arrays import Array
from .matrix_design import design_inverse
from .matrix_residuals import lack_of_fit


def preparations(C: Array, groups: Array | None) -> Array | None:
    """Number the standards that share a group and concentrations, or return None if none do."""
    if groups is None or not C.size:
        return None
    keys = np.c_[np.unique(groups, return_inverse=True)[1], C]
    distinct, labels = np.unique(keys, axis=0, return_inverse=True)
    return labels.ravel() if len(distinct) < len(C) else None


def replicate_variances(
    C: Array, labels: Array, errors: Array, variances: Array
) -> tuple[float, float]:
    """Return the lack of fit of a preparation's mean, and what a single measurement adds to it.

    ``errors`` are one analyte's found less known concentrations, NaN where there are none, and
    ``variances`` what noise would give them. Each part is widened by its own Student's t. That is
    too wide where both matter, but with their degrees of freedom pooled (Satterthwaite 1946), 95%
    intervals cover as little as 90% when the standards are few.
    """
    known = np.isfinite(errors + variances)
    if not known.any():
        return 0.0, 0.0
    C, errors, variances = C[known], errors[known], variances[known]
    _, first, labels, counts = np.unique(
        labels[known], return_index=True, return_inverse=True, return_counts=True
    )
    means, design = np.bincount(labels, errors) / counts, C[first]
    inverse, rank = design_inverse(design)
    residuals = means - design @ inverse @ (design.T @ means)
    between = lack_of_fit(residuals, np.bincount(labels, variances) / counts**2, len(means) - rank)
    within = lack_of_fit(errors - means[labels], variances, len(C) - len(means))
    return between, within * float(1 - np.mean(1 / counts))
