"""The plots of an MLPCA."""

import numpy as np
from matplotlib.figure import Figure

from sigmaspec import Dataset, Evaluation, Placement

from .._plots import curves, loadings


def plots(data: Dataset, placed: Placement, fitted: Evaluation) -> dict[str, Figure]:
    """Draw the loadings, the calibration's scores, and how well each channel's error is stated."""
    projection = placed.projection
    used = projection.observed & projection.determined[:, None]
    squares = np.sum(projection.residuals**2 / placed.noise.diagonal(), axis=0, where=used)
    ratio = np.sqrt(squares / np.where(used.any(axis=0), used.sum(axis=0), np.nan))
    misfit = curves(data.spectra, {"residual / error": ratio, "as stated": np.ones(len(ratio))})
    misfit.axes[0].set(ylabel="root mean square", ylim=(0, None))
    return {
        "Loadings": loadings(data.spectra, placed.subspace),
        "Scores, with 95% intervals": _scores(fitted),
        "Residuals against the errors": misfit,
    }


def _scores(fitted: Evaluation) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes, values, margins = figure.subplots(), fitted.values.T, 1.96 * fitted.sd.T
    if len(values) > 1:
        axes.errorbar(values[0], values[1], margins[1], margins[0], "o", markersize=4, linewidth=1)
        axes.set(xlabel="pc1", ylabel="pc2")
    else:
        axes.errorbar(np.arange(1, values.size + 1), values[0], margins[0], fmt="o", markersize=4)
        axes.set(xlabel="sample", ylabel="pc1")
    return figure
