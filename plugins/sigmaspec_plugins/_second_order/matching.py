"""Finds which of GRAM's resolved components is an analyte.

The analyte's amounts ``a`` in the standards are proportional to its concentrations ``c``. So each
component is scored by the sine of the angle between the two,

    sine = sqrt(1 - (a @ c)² / (a @ a * c @ c))

which is about their relative disagreement. The rules for close cases are sigmaspec's own.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import fdtri

from sigmaspec import Array, SigmaspecError

from .misfit import MISMATCH, TRACE
from .pencil import Components

# _CLOSE, _ROUGH and _LEAKAGE have no derivation. Halving or doubling any of them leaves no more
# results silently wrong in ``benchmarks.constants``.
#
# The sine that ordinary errors in the standards' concentrations may cause.
_CLOSE = 0.03
# The largest sine of the angle between a rough spectrum and the true one.
_ROUGH = 0.44
# A component whose ratio to the standards is under this share of another's is leakage from it.
_LEAKAGE = 0.01
# A component is present in a matrix if its amount is this many standard deviations from zero. Noise
# gets so far under once in a million times. The margin is wide because the components were fitted
# to that noise.
_SIGMAS = 5


@dataclass(frozen=True)
class Match:
    """The chosen component, with any ``doubts``, which make an outlier, and other ``remarks``."""

    component: int
    doubts: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def match(
    found: Components,
    concentrations: Array,
    contrast: Array,
    count: int,
    noise: Array,
    likeness: Array | None,
) -> Match:
    """Choose among the ``count`` components that ``contrast`` times the standards holds.

    The analyte is the component whose amounts follow its ``concentrations``. Several may, as in a
    single mixed standard. Then the choice goes to the greatest ``likeness`` to a rough spectrum or,
    without one, to the component that is in the specimen too. ``noise`` is the variance of a cell
    of the specimen and of each standard.
    """
    amounts, direction = found.amounts[1:], concentrations / np.linalg.norm(concentrations)
    net = np.abs(contrast @ amounts)
    held = np.argsort(-net)[:count]
    held = held[(net[held] > _SIGMAS * np.sqrt(contrast**2 @ noise[1:])) | (held == held[0])]
    size = np.sqrt((amounts[:, held] ** 2).sum(axis=0))
    sine = np.sqrt(np.abs(1 - (direction @ amounts[:, held] / size) ** 2))
    # What noise could explain, at three standard deviations, doesn't count.
    excess = sine - 3 * np.sqrt(np.abs(1 - direction**2) @ noise[1:]) / size
    # The rivals follow the concentrations closely, or within three times the best one's miss.
    rivals, poor = held[excess <= max(_CLOSE, 3 * excess.min())], excess.min() > MISMATCH

    remarks, gross = [], net * np.linalg.norm(found.profiles, axis=1).prod(axis=0)
    # With few standards, errors in the concentrations can make an impurity follow them best.
    others = ~np.isin(held, rivals) & (gross[held] >= TRACE * gross[rivals].max())
    doubtful = likeness is None and _within_chance(excess[others], excess.min(), len(amounts) - 1)
    if likeness is not None:
        rivals = rivals[[np.argmax(likeness[rivals])]]
        poor |= 1 - likeness[rivals[0]] ** 2 > _ROUGH**2
    elif len(rivals) > 1:
        rivals = rivals[gross[rivals] >= TRACE * gross[rivals].max()]
    if found.complex[held if poor else rivals].any():
        raise SigmaspecError(
            "its eigenvalue is complex: two constituents are in nearly the same ratio to the "
            "standard, or their peaks have moved; use standards of another composition"
        )
    chosen = rivals[0]
    if len(rivals) > 1:
        ratios = np.abs(found.amounts[0, rivals] / (direction @ amounts[:, rivals]))
        present = np.abs(found.amounts[0, rivals]) > _SIGMAS * np.sqrt(noise[0])
        shared = rivals[present & (ratios > _LEAKAGE * ratios.max())]
        chosen, remarks = shared[0] if len(shared) else chosen, ["matched-by-elimination"]
        if not all(found.coinciding(chosen, other, contrast, noise) for other in shared[1:]):
            raise SigmaspecError(
                f"any of {len(shared)} constituents of the standards could be it; add a "
                "standard of another composition, or give a rough spectrum in pure_spectra"
            )
    same = any(found.coinciding(chosen, other, contrast, noise) for other in held[held != chosen])
    doubts = ["coinciding-eigenvalues"] * same + ["poor-match"] * bool(poor or doubtful)
    return Match(int(chosen), doubts, remarks)


def _within_chance(sines: Array, least: float, dof: int) -> bool:
    """Say whether a component with one of ``sines`` may be the analyte, despite a better match.

    Its sine must be within three times ``_CLOSE``, and no worse than the best match's, ``least``,
    by an F test at 1%.
    """
    return bool(np.any((sines <= 3 * _CLOSE) & (sines <= np.sqrt(fdtri(dof, dof, 0.99)) * least)))
