"""Plots that several methods draw."""

from matplotlib.figure import Figure

from sigmaspec import Array, Spectra, Subspace

_MAX_LOADINGS = 6


def curves(spectra: Spectra, lines: dict[str, Array]) -> Figure:
    """Draw named curves along the axis of ``spectra``."""
    figure = Figure(figsize=(8, 3.5), layout="constrained")
    axes = figure.subplots()
    drawn = [axes.plot(spectra.axis, line, linewidth=1)[0] for line in lines.values()]
    axes.set_xlabel(spectra.unit or "axis")
    legend = figure.legend(drawn, list(lines), loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def leading_curves(spectra: Spectra, lines: dict[str, Array]) -> Figure:
    """Draw as many of the curves as can be told apart."""
    return curves(spectra, dict(list(lines.items())[:_MAX_LOADINGS]))


def loadings(spectra: Spectra, subspace: Subspace) -> Figure:
    """Draw the leading loadings."""
    shown = subspace.loadings.T[: len(subspace.score_mean)]
    return leading_curves(spectra, {f"component {k + 1}": line for k, line in enumerate(shown)})
