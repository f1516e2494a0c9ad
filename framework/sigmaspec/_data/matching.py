"""Matches samples by name, and axes by value."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from .._arrays import Array
from .._exceptions import SigmaspecError
from .._registry.loading import log
from .axes import interpolation, same_grid
from .properties import find_names
from .properties import sample_key as sample_key
from .spectra import References, Spectra

# How the name given to an unnamed sample begins. As part of the name, this mark survives export and
# model files.
UNNAMED = "(unnamed"

_UNITS = {
    "nm": r"nm|nanomet(er|re)s?",
    "µm": r"[uμ]m|microns?|micromet(er|re)s?",
    "cm-1": r"1/cm|/cm|cm\^?[-−]1|wavenumbers?|(inverse|reciprocal)(cm|centimet(er|re)s?)",
    "s": r"s|secs?|seconds?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "Hz": r"hz|hertz",
    "eV": r"ev",
    "ppm": r"ppm",
    "channel": r"channels?",
}


def property_columns(table: References, wanted: list[str], units: dict[str, str]) -> Array:
    """Return the values of the ``wanted`` properties, with NaN for those that ``table`` lacks."""
    columns = [-1 if place is None else place for place in table.columns(wanted, units)]
    if max(columns) < 0:
        raise SigmaspecError(
            f"the laboratory values are of {', '.join(table.properties) or 'nothing'}, which the "
            f"model doesn't give; head a column with one of: {', '.join(wanted)}"
        )
    return np.c_[table.values, np.full(len(table.values), np.nan)][:, columns]


def standard_unit(unit: str | None) -> str | None:
    """Return one spelling for each unit, such as ``cm-1`` for ``1/CM``."""
    key = sample_key(unit or "").strip("()[]")
    if key in ("", "arbitrary", "arbitraryunits"):
        return None
    known = (name for name, spellings in _UNITS.items() if re.fullmatch(spellings, key))
    return next(known, str(unit).strip())


def match_samples(
    wanted: Spectra | References, table: Spectra | References, skip_unmatched: bool = False
) -> tuple[Array, Array]:
    """Match the samples of two files by name.

    Case and spacing count only where they tell samples apart. If no name agrees, but one of the
    table's labels has most of them, that column is taken for its names.

    Parameters
    ----------
    wanted : Spectra or References
        The samples to look up. A name may recur.
    table : Spectra or References
        Where to look them up. A name may recur only if its rows agree.
    skip_unmatched : bool, default False
        Leave out the samples that ``table`` lacks, which are otherwise an error.

    Returns
    -------
    kept : int array of shape (n_matched,)
        The rows of ``wanted`` that ``table`` has.
    rows : int array of shape (n_matched,)
        The row of ``table`` for each.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import References, Spectra, match_samples
    >>> spectra = Spectra(np.ones((2, 3)), np.arange(3), ["corn 1", "corn 2"])
    >>> lab = References(np.array([[3.5], [3.7]]), ["oil"], ["Corn2", "Corn1"])
    >>> match_samples(spectra, lab)
    (array([0, 1]), array([1, 0]))
    """
    table = _renamed(table, wanted)
    for side in (wanted, table):
        if all(name.startswith(UNNAMED) for name in side.samples):
            raise SigmaspecError(
                f"{side.source} has no sample names to match by; add a column 'sample', or pass "
                "--read number_samples=true to call its samples 1, 2, 3 and so on"
            )
    places = defaultdict(list)
    for row, name in enumerate(table.samples):
        if not name.startswith(UNNAMED):
            places[sample_key(name)].append(row)
    spellings = defaultdict(set)
    for name in wanted.samples:
        spellings[sample_key(name)].add(name)

    found: dict[str, int | None] = {}
    for name in dict.fromkeys(wanted.samples):
        rows = places[sample_key(name)]
        exact = [row for row in rows if table.samples[row] == name]
        # Where `wanted` has both A1 and a1, a row that is spelled as one is not the other's.
        others = spellings[sample_key(name)] - {name}
        free = [row for row in rows if table.samples[row] not in others]
        found[name] = _agreed(table, exact or free)

    absent = [name for name, row in found.items() if row is None]
    if absent and (not skip_unmatched or len(absent) == len(found)):
        raise SigmaspecError(_lacks(wanted, table, absent, len(absent) == len(found)))
    kept = [row for row, name in enumerate(wanted.samples) if found[name] is not None]
    return np.array(kept), np.array([found[wanted.samples[row]] for row in kept])


def _renamed(table: Spectra | References, wanted: Spectra | References) -> Spectra | References:
    """Name the table's rows by another column, if it alone has most of the wanted names."""
    keys = {sample_key(name) for name in wanted.samples}
    if not table.labels or not keys.isdisjoint(map(sample_key, table.samples)):
        return table
    found = {
        heading: cells
        for heading, cells in table.labels.items()
        if 2 * len(keys.intersection(map(sample_key, cells))) > len(keys)
    }
    if len(found) != 1:
        return table
    [(heading, cells)] = found.items()
    log.warning("note: %s is matched by its column %r", table.source, heading)
    return replace(table, samples=cells)


def match_or_warn(wanted: Spectra, table: Spectra | References, skip: bool) -> tuple[Array, Array]:
    """Return ``match_samples``, with a warning if it skips any."""
    kept, rows = match_samples(wanted, table, skip)
    if skipped := len(wanted.samples) - len(kept):
        log.warning("warning: left out %d samples that %s lacks", skipped, table.source)
    return kept, rows


def _agreed(table: Spectra | References, rows: list[int]) -> int | None:
    for row in rows[1:]:
        if not np.array_equal(table.values[row], table.values[rows[0]], equal_nan=True):
            names = " and ".join(dict.fromkeys(repr(table.samples[i]) for i in (rows[0], row)))
            raise SigmaspecError(
                f"{table.source} has more than one row for sample {names}, and they differ; "
                "keep one, or give each its own name"
            )
    return rows[0] if rows else None


def _lacks(
    wanted: Spectra | References, table: Spectra | References, absent: list[str], every: bool
) -> str:
    more = f" (and {len(absent) - 1} more)" if len(absent) > 1 else ""
    cure = "add them, or pass --skip-unmatched"
    if every:
        cure = f"no name agrees (its first is {table.samples[0]!r}), so name the samples alike"
        cure += ", or name their column with --read sample_column=HEADING"
        headings = table.properties if isinstance(table, References) else []
        if sample_key(absent[0]) in map(sample_key, headings):
            cure = "its samples seem to be in columns, so pass --read reference_layout=columns"
    return f"{table.source} has no row for sample {absent[0]!r}{more} of {wanted.source}; {cure}"


def check_leakage(spectra: Spectra, references: Array, properties: list[str]) -> None:
    """Refuse a channel that has a property's name or values, for it would predict itself.

    ``references`` is (samples, properties), row for row with the spectra.
    """
    X, names = spectra.values, spectra.channels or [f"{value:.15g}" for value in spectra.axis]
    for name, y in zip(properties, references.T, strict=True):
        same = [sample_key(channel) == sample_key(name) for channel in spectra.channels or []]
        shared, known = "name", np.isfinite(y)
        if not any(same) and X.ndim == 2 and len(np.unique(y[known])) > 1:
            # The tolerance allows for a copy that was stored in single precision.
            close = np.isclose(X[known], y[known, None], rtol=1e-6, atol=0)
            copies = (close | np.isnan(X[known])).all(axis=0) & (2 * close.sum(axis=0) > len(close))
            shared, same = "values", copies.tolist()
        if any(same):
            channel = names[same.index(True)]
            raise SigmaspecError(
                f"{spectra.source}: the channel {channel!r} has the {shared} of the property "
                f"{name!r}, which would then predict itself; remove that column, or pass "
                f"--read {'properties=' + channel!r}"
            )


def align(spectra: Spectra, like: Spectra, resample: bool = False) -> Spectra:
    """Return ``spectra`` on the axes of ``like``, or refuse them.

    Channels in another order are put in order, and a transposed matrix is turned back.

    Parameters
    ----------
    spectra : Spectra
        The measurements.
    like : Spectra
        Any with the wanted axes and unit.
    resample : bool, default False
        Interpolate another grid linearly, leaving missing whatever lies beyond the measured
        range or in a gap. Otherwise another grid is an error.

    Examples
    --------
    >>> import numpy as np
    >>> from sigmaspec import Spectra, align
    >>> spectra = Spectra(np.array([[3.0, 1.0]]), np.array([1104.0, 1100.0]), ["a"])
    >>> like = Spectra(np.empty((0, 3)), np.array([1100.0, 1102.0, 1104.0]), [])
    >>> align(spectra, like, resample=True).values
    array([[1., 2., 3.]])
    """
    spectra = _with_orientation(_with_dimensions(spectra, like), like)
    unit, wanted = standard_unit(spectra.unit), standard_unit(like.unit)
    if spectra.channels and like.channels:
        spectra = _take(spectra, _named_places(spectra, like), -1)
    elif "channel" in (unit, wanted):
        if (spectra.channels and wanted != "channel") or (like.channels and unit != "channel"):
            raise SigmaspecError(
                f"only one of {spectra.source} and {like.source} heads its channels with axis "
                "values, and the other with names; head them alike"
            )
    elif unit and wanted and unit != wanted:
        raise SigmaspecError(
            f"the axis of {spectra.source} is in {unit}, but that of {like.source} is in "
            f"{wanted}; export it in {wanted}"
        )
    else:
        spectra = _onto(spectra, like, spectra.axis, like.axis, -1, resample)
    if spectra.row_axis is not None and like.row_axis is not None:
        spectra = _onto(spectra, like, spectra.row_axis, like.row_axis, 1, resample)
    if spectra.values.shape[1:] != like.values.shape[1:]:
        sizes = [" x ".join(map(str, each.values.shape[1:])) for each in (spectra, like)]
        raise SigmaspecError(
            f"{spectra.source} has {sizes[0]} channels and {like.source} has {sizes[1]}, with no "
            "axis values to match them by; give both files their axes"
        )
    return replace(
        spectra, axis=like.axis, row_axis=like.row_axis, unit=wanted or unit, channels=like.channels
    )


def _with_dimensions(spectra: Spectra, like: Spectra) -> Spectra:
    """Take a table for one matrix where matrices are wanted, unless its rows are named samples."""
    if spectra.values.ndim == like.values.ndim:
        return spectra
    try:
        unnamed = all(name.startswith(UNNAMED) for name in spectra.samples)
        rows = [name.replace(",", ".") for name in spectra.samples]
        row_axis = None if unnamed else np.array(rows, dtype=float)
    except ValueError:
        pass
    else:
        if spectra.values.ndim == 2:
            return replace(
                spectra,
                values=spectra.values[None],
                sd=None if spectra.sd is None else spectra.sd[None],
                samples=[PurePath(spectra.source).stem],
                row_axis=row_axis,
                labels={},
            )
    kinds = ["a matrix" if each.values.ndim == 3 else "a spectrum" for each in (spectra, like)]
    raise SigmaspecError(
        f"{spectra.source} has {kinds[0]} for each sample, but {like.source} has {kinds[1]}; "
        "check that they come from the same kind of instrument"
    )


def _with_orientation(spectra: Spectra, like: Spectra) -> Spectra:
    """Transpose matrices whose axes are those of ``like``, but exchanged."""
    if spectra.row_axis is None or like.row_axis is None or spectra.channels or like.channels:
        return spectra
    axis, rows, wanted, wanted_rows = map(
        np.sort, (spectra.axis, spectra.row_axis, like.axis, like.row_axis)
    )
    if same_grid(axis, wanted) or not (same_grid(rows, wanted) and same_grid(axis, wanted_rows)):
        return spectra
    sd = None if spectra.sd is None else spectra.sd.mT
    axes: dict[str, Any] = {"axis": spectra.row_axis, "row_axis": spectra.axis, "unit": None}
    return replace(spectra, values=spectra.values.mT, sd=sd, **axes)


def _named_places(spectra: Spectra, like: Spectra) -> Array:
    wanted = like.channels or []
    if None in (found := find_names(wanted, spectra.channels or [])):
        raise SigmaspecError(
            f"{spectra.source} has no column {wanted[found.index(None)]!r}, which {like.source} "
            "has; add it, with empty cells if it wasn't measured"
        )
    return np.array(found)


def _take(spectra: Spectra, places: Array, dimension: int) -> Spectra:
    if np.array_equal(places, np.arange(spectra.values.shape[dimension])):
        return spectra
    sd = None if spectra.sd is None else spectra.sd.take(places, dimension)
    return replace(spectra, values=spectra.values.take(places, dimension), sd=sd)


def _onto(
    spectra: Spectra, like: Spectra, axis: Array, wanted: Array, dimension: int, resample: bool
) -> Spectra:
    """Bring one dimension from ``axis`` onto ``wanted``."""
    if np.array_equal(axis, wanted):
        return spectra
    order = np.argsort(axis, kind="stable")
    if same_grid(axis[order], np.sort(wanted)):
        return _take(spectra, order[np.argsort(np.argsort(wanted, kind="stable"))], dimension)

    noun = "channels" if dimension == -1 else "rows"
    grids = [f"{len(a)} {noun} from {a[0]:.8g} to {a[-1]:.8g}" for a in (axis, wanted)]
    problem = f"{spectra.source} ({grids[0]}) is not on the axis of {like.source} ({grids[1]})"
    if len(axis) < 2 or not np.diff(axis[order]).all():
        raise SigmaspecError(f"{problem}, and has too few distinct axis values; export it anew")
    left, right, weight = interpolation(axis[order], wanted)
    if (uncovered := int(np.isnan(weight).sum())) == len(wanted):
        raise SigmaspecError(f"{problem}, and covers none of it; check the file and its unit")
    if not resample:
        raise SigmaspecError(
            f"{problem}; export it on that axis "
            "(or, for a model's input, pass --resample; in a monitor, set resample = true)"
        )
    if uncovered:
        log.warning(
            "warning: %s doesn't cover %d of the %d %s of %s, which are left missing",
            spectra.source, uncovered, len(wanted), noun, like.source,
        )  # fmt: skip
    weight = weight if dimension == -1 else weight[:, None]

    def interpolate(array: Array) -> Array:
        below, above = array.take(order[left], dimension), array.take(order[right], dimension)
        with np.errstate(invalid="ignore"):
            return (1 - weight) * below + weight * above

    # Interpolation makes neighbours share their noise. Adding variances would ignore that, and
    # make every sum over channels look more certain than it is.
    sd = None if spectra.sd is None else interpolate(spectra.sd)
    return replace(spectra, values=interpolate(spectra.values), sd=sd)
