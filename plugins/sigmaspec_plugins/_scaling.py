"""Scales the rows and columns of a table of variances, by Sinkhorn's iteration."""

import numpy as np

from sigmaspec import Array


def noise_scales(variance: Array, rounds: int) -> tuple[Array, Array]:
    """Return standard deviations for the rows and the columns, whose products even out the noise.

    Divided by the squared products, ``variance`` has a mean of about 1 in each row and column.
    """
    rows = np.ones(len(variance))
    for _ in range(rounds):
        columns = (1 / rows) @ variance / len(rows)
        rows = variance @ (1 / columns) / len(columns)
    return np.sqrt(rows), np.sqrt(columns)
