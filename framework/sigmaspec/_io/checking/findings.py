"""What the checks of samples and of channels share: their measures, and their messages."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from ..._arrays import Array
from ..._data.spectra import Spectra
from ..._exceptions import SigmaspecError
from ..._registry.loading import log

# "Orders of magnitude" is taken to mean two.
FAR = 100
# Fewer values than this may lie on a smooth line by chance, as on the flank of a band.
LEAST_POINTS = 8
# An absorbance this high leaves 1 part in 100,000 of the light, which is less than strays in.
OPAQUE = 5
# A `roughness` below this is a spectrum's, and one above twice this is that of mere noise.
SMOOTH = 1 / 4
# The counts of a saturated detector, for converters of 12 to 16 bits.
FULL_SCALE = {2**bits - 1 for bits in range(12, 17)}
# Names of samples that are meant to be flat, straight or faint, and so aren't doubted for that.
PLAIN = re.compile(
    r"(?i)blan[kc]|leer|baseline|offset|const|slope|linear|ramp|drift|white|empty|satur|solvent"
    r"|buffer|control|spectralon|ptfe|\bair\b"
)


def form(name: str) -> str:
    """Return what the names of one series have in common: ``corn9`` for corn01 and Corn17."""
    return re.sub(r"[-+.,:]*\d[-+.,:\d]*", "9", name[:100].casefold())


def loners(names: list[str]) -> list[int]:
    """Return the samples that have a name, and belong to no series."""
    forms = list(map(form, names))
    counts = Counter(forms)
    return [row for row, each in enumerate(forms) if each and counts[each] == 1]


def is_monotonic(line: Array) -> bool:
    steps = np.diff(line)
    return len(line) > 1 and bool((steps > 0).all() or (steps < 0).all())


def roughness(values: Array) -> float:
    """Return the mean step between channels, over the mean size. Noise about zero gives √2."""
    return float(np.abs(np.diff(values)).mean() / np.abs(values).mean())


def called(names: Sequence[str], place: int, noun: str) -> str:
    """Return a name as ``leave_out`` takes it: by number, if it has none of its own."""
    name = names[place]
    return name if name and len(name) < 100 and names.count(name) == 1 else f"{noun} {place + 1}"


def doubt(spectra: Spectra, name: str, problem: str, refuse: bool) -> None:
    """Refuse a sample or a channel or, if it may be a measurement after all, warn of it."""
    message = (
        f"{spectra.source}: {name!r} {problem}; pass --read {'leave_out=' + name!r} to do "
        "without it, or --read check=false if it is a measurement"
    )
    if refuse:
        raise SigmaspecError(message)
    log.warning("warning: %s", message)


def _left_out(names: Sequence[str], places: list[int], noun: str) -> str:
    left = ", ".join(repr(called(names, place, noun)) for place in places[:8])
    return f"left out {left}" + f" and {len(places) - 8} more" * (len(places) > 8)


def without_samples(spectra: Spectra, rows: list[int], reason: str) -> Spectra:
    """Leave out some samples, and say so in a note."""
    kept = spectra.take(np.delete(np.arange(len(spectra.samples)), rows))
    note = f"{_left_out(spectra.samples, rows, 'sample')}, {reason}"
    return replace(kept, notes=[*spectra.notes, note])


def without_channels(spectra: Spectra, columns: list[int], reason: str) -> Spectra:
    """Leave out some channels, and say so in a note."""
    kept = np.delete(np.arange(len(spectra.axis)), columns)
    names = spectra.channels or [""] * len(spectra.axis)
    return replace(
        spectra,
        values=spectra.values[..., kept],
        sd=None if spectra.sd is None else spectra.sd[..., kept],
        axis=spectra.axis[: len(kept)] if spectra.unit == "channel" else spectra.axis[kept],
        channels=spectra.channels and [names[j] for j in kept],
        notes=[*spectra.notes, f"{_left_out(names, columns, 'channel')}, {reason}"],
    )


def named_after_file(spectra: Spectra) -> Spectra:
    return replace(spectra, samples=[PurePath(re.sub(r"(?i)\.gz$", "", spectra.source)).stem])
