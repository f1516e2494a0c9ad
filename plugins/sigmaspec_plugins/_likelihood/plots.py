"""The plots of an MLPCA."""

import numpy as np
from matplotlib.figure import Figure

from sigmaspec import Dataset, Evaluation, Subspace

from .._plots import curves, loadings


def plots(data: Dataset, subspace: Subspace, fitted: Evaluation) -> dict[str, Figure]:
    """Draw the loadings, the calibration's scores, and how well each channel's error is stated."""
    assert fitted.contributions is not None
    used = np.isfinite(data.spectra.values + fitted.contributions + subspace.offset)
    count = used.sum(axis=0)
    share = np.sum(fitted.contributions, axis=0, where=used) / np.where(count, count, np.nan)
    misfit = curves(data.spectra, {"mean share of Q": share, "noise alone": np.ones(len(share))})
    misfit.axes[0].set_ylim(bottom=min(np.nanmin(share), 0))
    return {
        "Loadings": loadings(data.spectra, subspace),
        "Scores, with 95% intervals": _scores(fitted),
        "Residuals against the stated errors": misfit,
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
