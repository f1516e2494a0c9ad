"""Says in plain words what a blend is made of, and where in the spectrum it looks."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from sigmaspec import Array, Spectra, axis_gaps

from .blend import Blend
from .kernels import View
from .treatments import Treatment

_WEIGHTINGS = {
    "": "",
    "autoscaled": ", autoscaled",
    "relevance": ", channels weighted by relevance",
}
_NAMED_VIEWS = 3
# The axis is cut into so many bands, and those with this share of the influence are named.
_BANDS, _NAMED_INFLUENCE = 25, 0.6
_NAMED_REGIONS = 4
# A smaller gain over the linear candidates is reported as chance. It decides only the wording.
_SMALL_GAIN = 0.03


def ingredients(blend: Blend, spectra: Spectra, mlpcr: float) -> dict[str, float]:
    """Return the share of each preprocessing, and of MLPCR, the largest first."""
    found = {"MLPCR, weighting by the errors": mlpcr}
    for member in blend.members:
        name = describe_view(member.view, spectra)
        found[name] = found.get(name, 0) + member.share * (1 - mlpcr)
    return dict(sorted(found.items(), key=lambda each: -each[1]))


def recipe(shares: dict[str, float]) -> str:
    named = [each for each in list(shares.items())[:_NAMED_VIEWS] if each[1] >= 0.005]
    rest = 1 - sum(share for _, share in named)
    parts = [f"{share:.0%} {name}" for name, share in named]
    return "; ".join(parts + [f"{rest:.0%} others"] * bool(rest >= 0.005))


def curvature(rmsecv: float, linear: float) -> str:
    """Compare the whole model's error with that of the best linear one."""
    if not linear or (gain := 1 - rmsecv / linear) < _SMALL_GAIN:
        return "gains nothing beyond chance, so a linear method would serve about as well"
    alone = f"an RMSECV of {linear:.4g} with linear models alone"
    return f"lowers the error by {gain:.0%}, from {alone}"


def influence(gradients: Array, X: Array) -> Array:
    """Return each channel's share of squared slope times variance: (properties, channels)."""
    effect = np.mean(gradients**2, axis=0) * np.nanvar(X, axis=0)
    return effect / effect.sum(axis=1, keepdims=True).clip(1e-300)


def smoothed(influences: Array) -> Array:
    """Even out the ripple that derivatives leave, for a plot."""
    return gaussian_filter1d(influences, influences.shape[1] / (8 * _BANDS), axis=1)


def regions(influences: Array, spectra: Spectra) -> str:
    """Name the stretches of the axis that hold most of one property's influence."""
    channels = np.arange(len(influences))
    edges = np.diff(channels * _BANDS // len(channels)).astype(bool) | axis_gaps(spectra.axis)
    band = np.r_[0, np.cumsum(edges)]
    totals = np.bincount(band, influences)
    order = np.argsort(-totals, kind="stable")
    named = np.isin(band, order[: np.searchsorted(np.cumsum(totals[order]), _NAMED_INFLUENCE) + 1])
    # Named channels have no neighbours.
    breaks = np.diff(named) | axis_gaps(spectra.axis) | (spectra.channels is not None)
    runs = [run for run in np.split(channels, np.flatnonzero(breaks) + 1) if named[run[0]]]
    runs = sorted(runs, key=lambda run: -influences[run].sum())[:_NAMED_REGIONS]
    return ", ".join(
        f"{_stretch(spectra, run[0], run[-1])} ({influences[run].sum():.0%})" for run in runs
    )


def describe_view(view: View, spectra: Spectra) -> str:
    if len(view.treatments) > 1:
        return f"spectra and derivatives side by side{_WEIGHTINGS[view.weighting]}"
    return _treatment(view.treatments[0], spectra) + _WEIGHTINGS[view.weighting]


def _treatment(treatment: Treatment, spectra: Spectra) -> str:
    steps = ["SNV"] * bool(treatment.snv)
    if treatment.derivative:
        name = f"{('first', 'second')[treatment.derivative - 1]} derivative"
        steps.insert(treatment.snv == "before", f"{name} (window {treatment.window})")
    words = " then ".join(steps) or "plain spectra"
    if treatment.stop - treatment.start < len(spectra.axis):
        words += f", {_stretch(spectra, treatment.start, treatment.stop - 1)} only"
    return words


def _stretch(spectra: Spectra, first: int, last: int) -> str:
    if spectra.channels is not None:
        return " to ".join(dict.fromkeys(spectra.channels[k] for k in (first, last)))
    span = " to ".join(dict.fromkeys(f"{v:.5g}" for v in np.sort(spectra.axis[[first, last]])))
    unit = spectra.unit or ""
    return f"channels {span}" if unit == "channel" else f"{span} {unit}".strip()
