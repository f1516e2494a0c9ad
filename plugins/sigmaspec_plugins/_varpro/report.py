"""The summary and the plots of a separable fit."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sigmaspec import Array, Dataset, Spectra

from .basis import Basis
from .decays import Kinetics
from .design import chirp_reference
from .estimates import Estimates
from .layout import experiments, join, response_names, times

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_TRACES = 6


def summary(estimates: Estimates, data: Dataset, criterion: str, basis: Basis) -> dict[str, str]:
    """List the estimates with their standard errors and 95% intervals."""
    t, (count, _, *columns) = times(data.spectra), data.spectra.values.shape
    layout = f"columns ({columns[0]})" if columns else f"rows ({count})"
    lines = {"data": f"{len(t)} points from t = {t.min():g} to {t.max():g}, traces in {layout}"}
    if labels := experiments(data.spectra):
        lines["experiments"] = ", ".join(f"{k} ({n} points)" for k, n in Counter(labels).items())
    if isinstance(basis, Kinetics) and basis.chirp:
        centre, scale = chirp_reference(basis, data.spectra.axis)
        lines["chirp"] = f"a polynomial in (wavelength - {centre:.10g}) / {scale:.10g}"
    rows = [
        *zip(
            estimates.names,
            estimates.parameters,
            estimates.standard_errors,
            estimates.intervals(),
            strict=True,
        )
    ]
    if estimates.coefficients.ndim == 1:
        linear = estimates.coefficients, estimates.coefficient_errors
        rows += zip(estimates.terms, *linear, estimates.coefficient_intervals(), strict=True)
    for name, value, error, limits in rows:
        lines[name] = _with_error(value, error, limits)
    correlation = np.triu(np.nan_to_num(estimates.correlation), 1)
    if correlation.any():
        i, j = np.unravel_index(np.argmax(np.abs(correlation)), correlation.shape)
        pair = f"{estimates.names[i]} and {estimates.names[j]}"
        lines["strongest correlation"] = f"{correlation[i, j]:.3f}, of {pair}"
    label = "residual sum of squares" if data.errors is None else "chi-squared"
    label = "log determinant" if criterion == "determinant" else label
    lines[label] = f"{estimates.objective:.10g}, with {estimates.dof} degrees of freedom"
    flags = defaultdict(list)
    for flag, text in estimates.remarks.items():
        flags[text].append(flag)
    return lines | {f"note ({', '.join(shared)})": text for text, shared in flags.items()}


def _with_error(value: float, error: float, limits: Array) -> str:
    if error == np.inf:
        return "undetermined"
    if not error > 0:
        return f"{value:.10g}, with no error"
    digits = int(np.clip(np.log10(max(abs(value), error) / error) + 3.5, 4, 15))
    low, high = (f"{limit:.{digits}g}" for limit in limits)
    return f"{value:.{digits}g} ± {error:.3g} (95% interval {low} to {high})"


def plots(
    estimates: Estimates,
    spectra: Spectra,
    shared: bool,
    fitted: Callable[..., Array],
) -> "dict[str, Figure]":
    """Draw some traces with their fits, and for many responses the residuals and coefficients."""
    from .._plots import curves

    (t, Y, _), names = join(spectra, None, shared), response_names(spectra, shared)
    labels, figures = experiments(spectra), {}
    for name in dict.fromkeys(labels) if labels else [None]:
        rows = np.array(labels) == name if labels else slice(None)
        predict, of = partial(fitted, experiment=name), f" of {name}" if labels else ""
        residuals = Y[rows] - predict(t[rows])
        figures[f"Fit and residuals{of}"] = _traces(t[rows], Y[rows], residuals, names, predict)
        if Y.shape[1] > _MAX_TRACES:
            figures[f"Residual map{of}"] = _residual_map(t[rows], residuals, names)
    spectral = spectra.values.ndim == 3 and estimates.coefficients.shape[1:] == spectra.axis.shape
    if Y.shape[1] > _MAX_TRACES and spectral:
        lines = zip(
            estimates.terms, estimates.coefficients, estimates.coefficient_errors, strict=True
        )
        if known := {term: line for term, line, errors in lines if np.isfinite(errors).any()}:
            figures["Coefficients"] = curves(spectra, known)
    return figures


def _traces(
    t: Array, Y: Array, residuals: Array, names: list[str], predict: Callable[[Array], Array]
) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.5, 1])
    grid = np.union1d(t, np.interp(np.linspace(0, 1, 400), np.linspace(0, 1, len(t)), np.sort(t)))
    fitted, size = predict(grid).reshape(len(grid), -1), 7 if len(t) < 60 else 2
    shown = np.unique(np.linspace(0, Y.shape[1] - 1, _MAX_TRACES).round().astype(int))
    drawn = []
    for colour, column in enumerate(shown):
        top.plot(t, Y[:, column], ".", color=f"C{colour}", markersize=size, alpha=0.5)
        bottom.plot(t, residuals[:, column], ".", color=f"C{colour}", markersize=size)
        drawn += top.plot(grid, fitted[:, column], color=f"C{colour}", linewidth=1)
    bottom.axhline(0, color="black", linewidth=0.5)
    top.set_ylabel("response")
    top.set_xscale(**_time_scale(t))
    top.margins(x=0.01)
    bottom.set(xlabel="t", ylabel="residual")
    labels = [names[column] for column in shown]
    for text in figure.legend(drawn, labels, loc="outside right upper", frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def _residual_map(t: Array, residuals: Array, names: list[str]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    axes, order = figure.subplots(), np.argsort(t)
    limit = np.nanquantile(np.abs(residuals), 0.99)
    mesh = axes.pcolormesh(
        t[order], np.arange(len(names)), residuals[order].T,
        cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True,
    )  # fmt: skip
    ticks = np.unique(np.linspace(0, len(names) - 1, 7).round().astype(int))
    axes.set_yticks(ticks, [names[tick] for tick in ticks], parse_math=False)
    axes.set_xscale(**_time_scale(t))
    axes.set(xlabel="t", ylabel="response", xlim=(t.min(), t.max()))
    figure.colorbar(mesh, label="residual")
    return figure


def _time_scale(t: Array) -> dict[str, Any]:
    """Frequencies, or times that double, would crowd into a corner of a linear axis."""
    if not 0 < np.median(t) < t.max() / 15:
        return {"value": "linear"}
    if t.min() > 0:
        return {"value": "log"}
    return {"value": "symlog", "linthresh": np.quantile(np.abs(t[t != 0]), 0.25)}
