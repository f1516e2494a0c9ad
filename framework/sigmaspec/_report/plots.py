"""The plots of a model."""

from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._arrays import Array, root_mean_square
from .._data.batches import in_order_of_appearance
from .._data.dataset import Dataset
from .._data.spectra import Spectra
from .._model.model import Model
from .._validation.results import Validation
from .assessment import Assessment, assess
from .classes import class_plots

# Users' names are text, even with dollar signs in them.
STYLE: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
_MAX_CURVES, _MAX_PANELS, _MAX_NAMES = 60, 6, 25


def plot_model(model: Model) -> dict[str, Figure]:
    """Return the plots of ``sigmaspec report``, by title.

    Parameters
    ----------
    model : Model
        A model with its calibration data.

    Returns
    -------
    dict of matplotlib.figure.Figure

    Examples
    --------
    >>> from sigmaspec import fit_model, plot_model
    >>> from sigmaspec.testing import simulated_dataset
    >>> from sigmaspec_plugins import MLPCR
    >>> plot_model(fit_model(MLPCR(3), simulated_dataset()))["Loadings"].savefig("loadings.png")
    """
    return draw(model, assess(model))


def draw(model: Model, assessment: Assessment) -> dict[str, Figure]:
    raw, prepared, validation = model.calibration.data, assessment.prepared, assessment.validation
    with rc_context(STYLE):
        plots = {"Calibration data": _measurements(raw.spectra)}
        if model.calibration.preprocessing:
            plots["After preprocessing"] = _measurements(prepared.spectra)
        if raw.noise is not None and raw.spectra.values.ndim == 2:
            plots["Error model"] = _errors(raw.spectra, np.sqrt(raw.noise.diagonal()))
        if raw.references is not None and model.properties == raw.properties:
            label = "cross-validated" if validation else "fitted"
            series = {label: assessment.predictions}
            plots["Predicted against reference"] = _parity(
                model, raw.references, series, "reference"
            )
            if validation and (blocks := model.calibration.blocks) is not None:
                errors = assessment.predictions - raw.references
                plots["Held-out errors in order"] = _in_order(raw, errors, blocks)
        if len(model.classes) > 1:
            plots |= class_plots(model.calibration._confusion, raw.spectra.samples)
        if assessment.by_rank and len(assessment.by_rank.ranks) > 1:
            plots["Error against rank"] = _ranks(model, assessment.by_rank)
        if np.isfinite(assessment.fitted.t2 + assessment.fitted.q).any():
            plots["T² against Q"] = _distances(raw.spectra, assessment)
        plots |= model.calibration.estimator.plots(prepared)
        for name, profile in model.profiles.items():
            series = {"before": profile.before, "after, held out": profile.after}
            series = {label: each for label, each in series.items() if np.isfinite(each).any()}
            title = f"Standards on {name}, before and after transfer"
            if series and not model.classes:
                plots[title] = _parity(model, profile.primary, series, f"on {model.instrument}")
    return plots


def _panels(titles: list[str]) -> tuple[Figure, list[Axes]]:
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(8, 3.2 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1, title=t) for k, t in enumerate(titles)]


def _measurements(spectra: Spectra) -> Figure:
    values, label = spectra.values, spectra.unit or "axis"
    if values.ndim == 2:
        figure, (axes,) = _panels([""])
        shown = values[:: -(-len(values) // _MAX_CURVES)]
        axes.plot(spectra.axis, shown.T, color="C0", alpha=0.4, linewidth=0.6)
        axes.set(xlabel=label, ylabel="signal")
        return figure
    rows, name, runs = _runs(spectra)
    parts = [
        (f"{sample}, run {number}" if len(runs) > 1 else sample, rows[run], matrix[run])
        for sample, matrix in zip(spectra.samples[:_MAX_PANELS], values, strict=False)
        for number, run in enumerate(runs, 1)
    ]
    figure, panels = _panels([title for title, _, _ in parts[:_MAX_PANELS]])
    for axes, (_, places, matrix) in zip(panels, parts, strict=False):
        if spectra.channels or len(spectra.axis) == 1:
            axes.legend(axes.plot(places, matrix, ".-"), spectra.channels or [""], frameon=False)
            axes.set(xlabel=name, ylabel="signal")
        else:
            figure.colorbar(axes.pcolormesh(spectra.axis, places, matrix, shading="nearest"))
            axes.set(xlabel=spectra.unit or "column axis", ylabel=name)
    return figure


def _runs(spectra: Spectra) -> tuple[Array, str, list[Array]]:
    """Return the rows' axis, its name, and the rows of each run, where several lie end to end."""
    places, axis = np.arange(spectra.values.shape[1]), spectra.row_axis
    if axis is not None:
        steps = np.diff(axis)
        turns = np.flatnonzero(steps * np.sign(np.sign(steps).sum()) <= 0) + 1
        # Rows in no order, or replicates side by side, would make many scraps.
        if min(map(len, runs := np.split(places, turns))) > 2 or not len(turns):
            return axis, "row axis", runs
    return places, "row number", [places]


def _errors(spectra: Spectra, sd: Array) -> Figure:
    figure, (axes,) = _panels([""])
    axes.plot(spectra.axis, np.median(sd, axis=0), label="median")
    if len(sd) > 1:
        axes.fill_between(spectra.axis, sd.min(axis=0), sd.max(axis=0), alpha=0.25, label="range")
        axes.legend(frameon=False)
    axes.set(xlabel=spectra.unit or "axis", ylabel="standard deviation", ylim=(0, 1.1 * sd.max()))
    return figure


def _parity(model: Model, truth: Array, series: dict[str, Array], label: str) -> Figure:
    figure, panels = _panels(model.properties)
    for column, axes in enumerate(panels):
        for name, values in series.items():
            axes.plot(truth[:, column], values[:, column], "o", markersize=4, alpha=0.8, label=name)
        middle = float(np.nanmean(truth[:, column]))
        axes.axline((middle, middle), slope=1, color="0.6", linewidth=0.8, zorder=0)
        axes.set(xlabel=label, ylabel=next(iter(series)) if len(series) == 1 else "predicted")
        axes.ticklabel_format(scilimits=(-3, 4))
    if len(series) > 1:
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _in_order(data: Dataset, errors: Array, blocks: Array) -> Figure:
    """Draw each row's error, batch by batch, with a line at each batch's mean."""
    names = data._batches_or(None)
    batch = in_order_of_appearance(blocks if names is None else names)
    order, sizes = np.argsort(batch, kind="stable"), np.bincount(batch)
    edges = np.r_[0, np.cumsum(sizes)] + 0.5
    figure = Figure(figsize=(8, 1.6 + 1.7 * errors.shape[1]), layout="constrained")
    panels = figure.subplots(errors.shape[1], sharex=True, squeeze=False)[:, 0]
    for axes, name, own in zip(panels, data.properties, errors.T, strict=True):
        counts, rmsecv = np.bincount(batch, np.isfinite(own)), root_mean_square(own)
        means = np.bincount(batch, np.nan_to_num(own)) / np.where(counts, counts, np.nan)
        for start, stop in zip(edges[1::2], edges[2::2], strict=False):
            axes.axvspan(start, stop, color="0.93", linewidth=0)
        axes.plot(np.arange(len(own)) + 1, own[order], ".", markersize=4, label="sample")
        axes.hlines(means, edges[:-1], edges[1:], color="C3", label="mean")
        axes.axhline(0, color="0.5", linewidth=0.8)
        limits = [-2 * rmsecv, 2 * rmsecv]
        axes.hlines(limits, edges[0], edges[-1], color="0.5", linestyle=":", label="±2 RMSECV")
        axes.set(title=name, xlim=edges[[0, -1]])
    figure.supylabel("predicted − reference", fontsize="medium")
    panels[-1].set_xlabel("row, in the stretches that were held out" if names is None else "batch")
    if names is not None:
        shown = slice(None, None, -(-len(sizes) // _MAX_NAMES))
        labels = names[order[np.cumsum(sizes) - 1]]
        panels[-1].set_xticks((edges[:-1] + sizes / 2)[shown], labels[shown], rotation=90)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


def _ranks(model: Model, validation: Validation) -> Figure:
    figure, panels = _panels(model.properties)
    ranks, estimator = np.array(validation.ranks), model.calibration.estimator
    if (own := getattr(estimator, "property_ranks_", None)) is None:
        own = [estimator.n_components] * len(panels)
    for axes, errors, rank in zip(panels, validation.rmsecv.T, own, strict=True):
        axes.plot(ranks, errors, ".-")
        axes.plot(ranks[ranks == rank], errors[ranks == rank], "o", color="C3", label="this model")
        axes.set(xlabel="components", ylabel="RMSECV", ylim=(0, None))
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    panels[0].legend(frameon=False)
    return figure


def _distances(spectra: Spectra, assessment: Assessment) -> Figure:
    figure, (axes,) = _panels([""])
    result = assessment.fitted
    limited = bool(np.isfinite(result.t2_limit + result.q_limit).any())
    t2, q = result.t2, result.q
    if limited:
        t2, q = t2 / result.t2_limit, q / result.q_limit
    axes.plot(q, t2, "o", markersize=4, alpha=0.8)
    if limited:
        axes.plot([0, 1, 1], [1, 1, 0], "--", color="C3", linewidth=1)
        for row in np.flatnonzero((t2 > 1) | (q > 1))[:20]:
            point = q[row], t2[row]
            axes.annotate(spectra.samples[row], point, (4, 2), textcoords="offset points")
    suffix = " / its limit" * limited
    axes.set(xlabel=f"Q{suffix}", ylabel=f"T²{suffix}", xlim=(0, None), ylim=(0, None))
    return figure
