"""Finds the dark, reference and raw signals that an instrument saves beside its result."""

import json
import re
from itertools import permutations

import numpy as np

from ..._arrays import Array
from ..._data.spectra import Spectra
from ..._exceptions import SigmaspecError
from ..._registry.loading import log
from .findings import PLAIN, doubt, loners, named_after_file, without_samples

_DARK = r"dark( current)?|dunkel|noir|oscuro"
_REFERENCE = r"(white )?r[eé]f([eé]ren(ce|z|cia))?"
_WHITE = r"white|wei(ss|ß)|blanco?"
_RAW = r"raw|sample|scope"
_PROCESSED = r"processed|result|corrected|absorbance|transmi(ttance|ssion)|reflectance"
_FILLERS = r"spe[ck]trum|signal|\b(scan|data|counts)\b"
# One measurement has so many signals at most: dark, reference, raw, and the result in two forms.
_MOST_SIGNALS = 5


def without_signals(spectra: Spectra) -> Spectra:
    """Leave out the signals that a measurement's result was computed from."""
    X, names = spectra.values, spectra.samples
    rows, processed = _by_names(X, names)
    if not rows and 2 < len(X) <= _MOST_SIGNALS and len(loners(names)) == len(X):
        rows = _by_arithmetic(spectra)
    if not rows:
        return spectra
    if len(rows) == len(X):
        doubt(spectra, names[rows[0]], "is a dark signal, and the file has no sample", refuse=True)
    mended = without_samples(spectra, sorted(rows), "as the instrument's own signals")
    if len(mended.samples) == len(processed) == 1:
        return named_after_file(mended)
    log.warning("warning: %s: %s (--read check=false keeps them)", spectra.source, mended.notes[-1])
    return mended


def _by_names(X: Array, names: list[str]) -> tuple[list[int], list[int]]:
    """Return the instrument's own signals, and the processed ones.

    Unless every line is named as a signal, the levels must bear the names out, for a roast may be
    called dark, and a material a reference.
    """
    if not re.search(f"{_DARK}|r[eé]f", "\n".join(names).lower()):
        return [], []
    own = _own_words(names)
    dark, reference, white, raw, processed = (
        [row for row, text in enumerate(own) if re.fullmatch(pattern, text)]
        for pattern in (_DARK, _REFERENCE, _WHITE, _RAW, _PROCESSED)
    )
    peaks, spans = np.fmax.reduce(np.abs(X), 1), np.fmax.reduce(X, 1) - np.fmin.reduce(X, 1)
    levels, sources = peaks[dark + reference + processed], dark + reference + raw * bool(processed)
    whole = dark and processed and len(sources + processed) == len(X)
    if whole or (
        sum(map(bool, (dark, reference, processed))) > 1 and max(levels) > 3 * min(levels)
    ):
        return sources, processed
    if dark and 10 * spans[dark].max() < np.delete(spans, dark).max(initial=0):
        return dark + [row for row in white if peaks[row] >= np.delete(peaks, white).max()], []
    return [], []


def _own_words(names: list[str]) -> list[str]:
    """Return what tells each name from the others: ``dark`` for ``run 4: DARK SPECTRUM``."""
    bare = [re.sub(rf".*:|{_FILLERS}", "", x[:200].lower().replace("_", " ")) for x in names]
    shared = set.intersection(*(set(re.findall(r"[^\W\d_]+", name)) for name in bare))

    def own(text: str) -> str:
        return " ".join(word for word in re.findall(r"[^\W\d_]+", text) if word not in shared)

    # Brackets hold a unit, unless they are all that differs, as in `tea (dark)` beside `tea`.
    return [own(re.sub(r"[(\[].*", "", name)) or own(name) for name in bare]


def _by_arithmetic(spectra: Spectra) -> list[int]:
    """Return the lines from which the one remaining line is computed. With more, refuse the file.

    With the sample's signal S, the reference R and any dark signal D, a result is the ratio
    (S - D) / (R - D), as a fraction or in percent, or its negative logarithm; or else S - D.
    """
    X, names = spectra.values[:, np.isfinite(spectra.values).all(axis=0)], spectra.samples
    X = X[:, :: X.shape[1] // 50 + 1]
    # Detectors count in the hundreds and thousands.
    counts = [row for row, line in enumerate(X) if line.max(initial=0) > 200 and line.min() > 0]
    # An exact mixture is a sum too, but neither of its parts is flat, as a dark signal is.
    darks = [d for d in counts if np.ptp(X[d]) < X[d].max() / 4 and not PLAIN.search(names[d])]
    recipes = [([s, d], X[s] - X[d]) for s in counts for d in darks if s != d]
    for some in (*permutations(counts, 2), *permutations(counts, 3)):
        dark = X[some[2]] if some[2:] else 0
        ratio = (X[some[0]] - dark) / (X[some[1]] - dark)
        recipes += [(list(some), line) for line in (ratio, 100 * ratio, -np.log10(ratio))]
    # Rounding is allowed a fiftieth of a line's range. A tenth of its points may be spikes, so they
    # neither count towards that range nor have to agree.
    within = np.ptp(np.percentile(X, [10, 90], axis=1), axis=0)[:, None] / 50 if counts else 0
    for used, line in reversed(recipes):
        agreed = (np.abs(X - line) < within).mean(axis=1) >= 0.9
        agreed[used] = False
        if agreed.sum() != 1 or len(np.unique(X[agreed])) < 6:
            continue
        if len(used) + 1 == len(X):
            return used
        others = json.dumps(np.array(names)[~agreed].tolist(), ensure_ascii=False)
        raise SigmaspecError(
            f"{spectra.source}: {names[agreed.argmax()]!r} is computed from other lines, as a "
            f"result is from raw signals; pass --read {'leave_out=' + others!r} to keep it alone, "
            "or --read check=false if all are samples"
        )
    return []
