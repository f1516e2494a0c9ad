"""The plot of what a blend is made of."""

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

# Smaller shares would only be clutter.
_SMALLEST = 0.02


def shares(blends: dict[str, dict[str, float]]) -> Figure:
    """Draw a bar for each ingredient of each property."""
    shown = {
        name: sorted(((v, k) for k, v in parts.items() if v >= _SMALLEST))
        for name, parts in blends.items()
    }
    heights = [len(bars) + 1 for bars in shown.values()]
    figure = Figure(figsize=(8, 0.22 * sum(heights) + 0.3 * len(shown) + 0.5), layout="constrained")
    panels = figure.subplots(len(shown), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for k, (axes, (name, bars)) in enumerate(zip(panels, shown.items(), strict=True)):
        sizes, labels = zip(*bars, strict=True)
        axes.barh(range(len(bars)), sizes, color=f"C{k}")
        axes.set_yticks(range(len(bars)), labels, fontsize=8, parse_math=False)
        axes.set_title(name, fontsize=10, parse_math=False)
    panels[-1].xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    panels[-1].set_xlabel("share of the prediction")
    return figure
