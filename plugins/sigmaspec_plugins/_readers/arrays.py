"""NumPy and MATLAB files, whose variables are told apart by name and shape."""

import contextlib
import logging
import math
import re
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from sigmaspec import Array, Reader, References, SigmaspecError, Spectra

from . import matlab
from .axes import is_regular, is_wavelengths
from .cells import is_number
from .files import MAX_VALUES, check_archive, check_size, listed, parsing, stem
from .inner_axis import split_axis
from .table.headings import unit_in

log = logging.getLogger("sigmaspec")

# Each pattern is tried on the last part of a variable's name, without case.
_VALUES = r"x|z|spectra|data|values"
_REFERENCES = r"y|c|references?|concentrations?"
_NAMES = r"samples?|(sample_?)?(names?|ids?)|specimens?"
_PROPERTIES = r"propert(y|ies)|analytes?|constituents?"
_AXIS = r"(col(umn)?_?|x_?)?axis|wave.*|wl|wn|lambda|nm|ppm|(raman_?)?shifts?"
_ROW_AXIS = r"row_?axis|t|times?(_.*)?|retention.*"
_OTHER = f"{_REFERENCES}|{_NAMES}|dimx|sd"


class ArrayReader(Reader):
    """NumPy (.npy, .npz) and MATLAB (.mat) files."""

    options = ("variable", "reference_variable", "axis", "row_axis", "names", "layout", "header")

    def accepts(self, path: Path, head: bytes) -> bool:
        return (
            head.startswith(b"\x93NUMPY")
            or (head.startswith(b"PK") and b".npy" in head[:300])
            or (head.startswith(b"MATLAB") and b"MAT-file" in head[:30])
            or (path.suffix.lower() == ".mat" and b"\0" in head[:4])
        )

    def read(self, path: Path, **options: Any) -> Spectra:
        Reader.unused("reference_variable", "it is read for its spectra")
        file = _Variables(path, options)
        file.check_options()
        main = file.main()
        notes = [f"took {main!r}"] * (len(file.numbers) > 1)
        data_set = file.enter(main)
        values = file.numbers.pop(main)
        sd = file.errors(values)
        if not data_set:
            if sd is None and (inside := file.with_axis_inside(values)):
                return replace(inside, notes=notes + inside.notes)
            values, sd = file.samples_first(values), sd if sd is None else file.samples_first(sd)
        spectra = _spectra(file, values, sd, data_set)
        return replace(spectra, notes=notes + spectra.notes)

    def read_references(self, path: Path, **options: Any) -> References:
        file = _Variables(path, options)
        for option in ("axis", "row_axis", "layout", "header"):
            Reader.unused(option, "it is read for its reference values")
        name = file.references()
        data_set, values = file.enter(name), file.numbers[name]
        if values.ndim < 2 or (not data_set and _is_row(file, values)):
            values = values.reshape(-1, 1)
        properties = file.texts.get(file.called(_PROPERTIES, file.texts) or "", [])
        if len(properties) != values.shape[1]:
            properties = [f"{data_set or name}{j + 1}" for j in range(values.shape[1])]
        return References(values, properties, file.names(len(values)) or [""] * len(values))


def _spectra(file: "_Variables", values: Array, sd: Array | None, data_set: str) -> Spectra:
    """Give measurements, of which the samples come first, their axes, names and labels."""
    row_name = file.axis("row_axis", _ROW_AXIS, values.shape[1]) if values.ndim == 3 else None
    row_axis = file.numbers.pop(row_name).ravel() if row_name else None
    name = file.axis("axis", _AXIS, values.shape[-1])
    axis = file.numbers[name].ravel() if name else np.arange(values.shape[-1], dtype=float)
    if name and sd is None and np.array_equal(values[0], axis):
        values = values[len(values) > 1 :]  # The matrix repeats its axis.
    names = file.names(len(values)) or [stem(file.path) * (len(values) == 1)] * len(values)
    texts = {} if data_set else file.texts
    labels = {key: text for key, text in texts.items() if len(text) == len(values) > 1}
    spectra = Spectra(values, axis, names, "channel", row_axis, sd, labels)
    if name:
        return replace(spectra, unit=file.unit(name), notes=[f"its axis is {name!r}"])
    return _headed(spectra, file.texts.get(f"{data_set}.properties"), texts.values())


def _headed(spectra: Spectra, stated: list[str] | None, texts: Iterable[list[str]]) -> Spectra:
    """Take the channels' names, or their axis, from a list of text that has one for each."""
    count = len(spectra.axis)
    fitting = (text for text in texts if len(text) == count != len(spectra.values))
    channels = stated or next((text for text in fitting if all(map(is_number, text))), [])
    if len(channels) != count:
        return spectra
    with contextlib.suppress(ValueError):
        return replace(spectra, axis=np.array(channels, float), unit=None)
    return replace(spectra, channels=channels)


def _is_row(file: "_Variables", values: Array) -> bool:
    """Say whether one property was saved as a row, as vectors are in MATLAB files."""
    names = file.called(_NAMES, file.texts)
    return len(values) == 1 and (not names or len(file.texts[names]) > 1)


class _Variables:
    """A file's arrays of real numbers and lists of text, by name."""

    def __init__(self, path: Path, options: dict[str, Any]) -> None:
        self.path = path
        self.numbers: dict[str, Array] = {}
        self.texts: dict[str, list[str]] = {}
        for name, array in _load(path):
            if array.dtype.kind in "US":
                text = array if array.dtype.kind == "U" else np.char.decode(array, "utf-8")
                self.texts[name] = [str(each).strip() for each in text.ravel()]
            elif array.dtype.kind in "fiu" and array.size:
                with np.errstate(invalid="ignore"):
                    self.numbers[name] = np.asarray(array, dtype=float)
        # A DataSet is PLS_Toolbox's object for a matrix with its labels and axes; see ``matlab``.
        # An option that names one means its field `data`.
        self.data_sets = [
            n[:-6] for n, text in self.texts.items() if n.endswith(".class") and text == ["dataset"]
        ]
        self.options = {k: f"{v}.data" if v in self.data_sets else v for k, v in options.items()}

    def enter(self, name: str) -> str:
        """If a variable is a DataSet's data, forget all that is outside it, and return its name."""
        if (data_set := name.removesuffix(".data")) not in self.data_sets:
            return ""
        if f"{data_set}.excludes" in self.texts:
            log.warning(
                "warning: %s: the samples or channels that %r marks as excluded are read too",
                self.path, data_set,
            )  # fmt: skip
        named, inside = list(self.options.values()), f"{data_set}."
        self.numbers = {n: a for n, a in self.numbers.items() if n.startswith(inside) or n in named}
        self.texts = {n: t for n, t in self.texts.items() if n.startswith(inside) or n in named}
        return data_set

    def _tabulations(self) -> list[str]:
        """Return the data of the DataSets that have named columns and no axis, as properties do."""
        named = [
            n
            for n in self.data_sets
            if f"{n}.properties" in self.texts or re.fullmatch(_REFERENCES, n.lower())
        ]
        return [f"{n}.data" for n in named if f"{n}.axis" not in self.numbers]

    def references(self) -> str:
        """Return the name of the reference values."""
        likely = self._tabulations() or [f"{name}.data" for name in self.data_sets]
        name = self.called(_REFERENCES, self.numbers) or (likely[0] if len(likely) == 1 else "")
        if self.options.get("variable") in likely and "reference_variable" not in self.options:
            name = self.options["variable"]
        else:
            Reader.unused("variable", "reference_variable chooses its reference values")
        name = str(self.options.get("reference_variable", name))
        if name not in self.numbers or self.numbers[name].ndim > 2:
            raise SigmaspecError(
                f"{self.path} has no matrix {name or 'Y'!r} of reference values; add one, or "
                f"choose among {listed(likely or self.numbers)} with --read reference_variable=NAME"
            )
        return name

    def errors(self, values: Array) -> Array | None:
        """Return the standard deviations, shaped like the measurements."""
        sd = self.numbers.pop(self.called("sd", self.numbers) or "", None)
        if sd is None or sd.shape == values.shape:
            return sd
        if sd.size != values[0].size:
            raise SigmaspecError(f"{self.path}: sd has shape {sd.shape}; give it {values.shape}")
        return np.broadcast_to(sd.reshape(values.shape[1:]), values.shape)

    def with_axis_inside(self, values: Array) -> Spectra | None:
        """Return the spectra of a matrix that has its axis for its first column or row."""
        if values.ndim != 2 or min(values.shape) < 2 or self.called(_AXIS, self.numbers, "axis"):
            Reader.unused("header", "its axis is not inside its matrix")
            return None
        others = [a for n, a in self.numbers.items() if re.fullmatch(_OTHER, n.lower())]
        lengths = {*map(len, self.texts.values()), *(max(a.shape, default=1) for a in others)}
        if spectra := split_axis(self.path, values, self.options, lengths):
            return replace(spectra, samples=self.names(len(spectra.samples)) or spectra.samples)
        # A vector like wavelengths may fit the rows, under a name that says nothing.
        for name, array in self.numbers.items():
            fits = array.size == len(values) > 20 and len(values) not in (values.shape[1], *lengths)
            known = "layout" in self.options or re.fullmatch(_ROW_AXIS, name.lower())
            if fits and not known and array.min() >= 100 and is_regular(array.ravel()):
                raise SigmaspecError(
                    f"{self.path}: {name!r} could be an axis down the rows, so the spectra may run "
                    "either way; pass --read layout=rows or --read layout=columns"
                )
        return None

    def check_options(self) -> None:
        """Refuse an option that names no variable, unless the file has only one to choose."""
        names = [*self.numbers, *self.texts]
        for option in ("variable", "axis", "row_axis", "names"):
            if option in self.options and str(self.options[option]) not in names and names[1:]:
                raise SigmaspecError(
                    f"{self.path} has no variable {str(self.options[option])!r}; choose {option} "
                    f"from {listed(names)}"
                )
            if str(self.options.get(option)) not in names:
                Reader.unused(option, "it holds only one array")

    def called(self, pattern: str, among: Any, option: str = "") -> str | None:
        """Return the name that an option gives, or else the only one that fits a pattern."""
        if (wanted := str(self.options.get(option))) in among:
            return wanted
        fits = [name for name in among if re.fullmatch(pattern, name.split(".")[-1].lower())]
        return fits[0] if len(fits) == 1 else None

    def main(self) -> str:
        """Return the name of the measurements."""
        ranks = {name: np.squeeze(array).ndim for name, array in self.numbers.items()}
        least = min(max(ranks.values(), default=0), 2)
        large = [name for name in ranks if ranks[name] >= least]
        other = self._tabulations()
        if least == 1 and len(large) == 2:
            # Of two vectors, like x and y, one may be the axis of the other.
            a, b = (self.numbers[name].ravel() for name in large)
            axes = [len(a) == len(b) and is_wavelengths(x, y[None]) for x, y in ((a, b), (b, a))]
            large = [large[axes[0]]] if sum(axes) == 1 else large
        large = [
            n for n in large if not re.fullmatch(_OTHER, n.lower()) and n not in other
        ] or large
        if str(self.options.get("variable")) in ranks:
            return str(self.options["variable"])
        if name := self.called(_VALUES, large) or (len(large) == 1 and large[0]):
            return name
        if not ranks:
            raise SigmaspecError(f"{self.path} holds no array of real numbers; save one as 'X'")
        raise SigmaspecError(
            f"{self.path} has several arrays that could be the measurements ({listed(large)}); "
            "choose one with --read variable=NAME"
        )

    def samples_first(self, values: Array) -> Array:
        """Return the measurements as (samples, channels) or (samples, rows, channels)."""
        # The N-way toolbox keeps a cube unfolded, with its shape beside it.
        shape = self.numbers.get(self.called("dimx", self.numbers) or "")
        if shape is not None and shape.prod() == values.size:
            values = values.reshape(shape.ravel().astype(int), order="F")
        if values.ndim > 3:
            raise SigmaspecError(
                f"{self.path} has an array of {values.ndim} dimensions; save samples x channels, "
                "or samples x rows x channels"
            )
        if values.ndim < 2 or values.shape[1:] == (1,):
            return values.reshape(1, -1)
        last = self._samples_are_last(values)
        if last != (self.options.get("layout") == "columns"):
            Reader.unused("layout", "its names or its axis show which way it runs")
        return np.moveaxis(values, -1, 0) if last else values

    def _samples_are_last(self, values: Array) -> bool:
        """Tell by the count of the names, or else of the axis, or else by the option."""
        told = self.options.get("layout") == "columns"
        names = self.texts.get(self.called(_NAMES, self.texts, "names") or "", [])
        axis = self.numbers.get(self.called(_AXIS, self.numbers, "axis") or "")
        if len(names) in (len(values), values.shape[-1]):
            return len(names) != len(values) or (len(names) == values.shape[-1] and told)
        if values.ndim == 3:
            return bool(told)
        if axis is not None and len(values) != values.shape[1]:
            return axis.size == len(values)
        y = None if "layout" in self.options else self.called(_REFERENCES, self.numbers)
        if y and values.shape[1] == max(self.numbers[y].shape, default=0) < len(values):
            raise SigmaspecError(
                f"{self.path}: {y!r} has a value for each column, so the spectra may run "
                "either way; pass --read layout=rows or --read layout=columns"
            )
        return bool(told)

    def axis(self, option: str, pattern: str, length: int) -> str | None:
        """Return the name of the vector that runs along a dimension, if there is one."""
        vectors = {n: a.ravel() for n, a in self.numbers.items() if a.size in a.shape}
        other = self.called(_AXIS, vectors, "axis") if option == "row_axis" else None
        if name := self.called(pattern, vectors, option):
            if len(vectors[name]) == length:
                return name
            if name == self.options.get(option) or name.lower() == option:
                raise SigmaspecError(
                    f"{self.path}: '{name}' has {len(vectors[name])} values where {length} are "
                    f"needed; mend it, or name another with --read {option}=NAME"
                )
        fits = [
            name
            for name, vector in vectors.items()
            if len(vector) == length > 1
            and abs(np.sign(np.diff(vector)).sum()) == length - 1
            and not re.fullmatch(_OTHER, name.lower())
        ]
        if len(fits) > 1 and other in fits:
            fits.remove(other)
        if len(fits) > 1:
            raise SigmaspecError(
                f"{self.path} has several vectors that could be its {option} ({listed(fits)}); "
                f"choose one with --read {option}=NAME"
            )
        return fits[0] if fits else None

    def unit(self, axis: str) -> str | None:
        stated = self.texts.get(self.called("(axis_)?units?", self.texts) or "")
        suffix = re.search(r"(?:^|_)(nm|um|cm-1|s|min|hz|ppm|ev)$", axis.lower())
        title = "".join(self.texts.get(f"{axis}_title", []))
        return stated[0] if stated else suffix[1] if suffix else unit_in(title)

    def names(self, count: int) -> list[str] | None:
        """Return the samples' names, and take them from among the texts."""
        fitting = [name for name, text in self.texts.items() if len(text) == count > 1]
        fitting = [name for name in fitting if not name.endswith(".properties")]
        name = self.called(_NAMES, [*self.texts, *self.numbers], "names")
        name = name or (fitting[0] if len(fitting) == 1 else None)
        if name is None:
            return None
        numbers = self.numbers.get(name, np.empty(0)).ravel()
        names = self.texts.pop(name, None) or [f"{number:.15g}" for number in numbers]
        if len(names) != count:
            raise SigmaspecError(
                f"{self.path}: '{name}' has {len(names)} names for {count} samples; mend it, or "
                "name another variable with --read names=NAME"
            )
        return names


def _load(path: Path) -> Iterator[tuple[str, Array]]:
    with path.open("rb") as file:
        head = file.read(6)
    if not head.startswith((b"PK", b"\x93NUMPY")):
        for name, value in matlab.variables(path).items():
            yield from matlab.members(name, value)
        return
    if head.startswith(b"PK"):
        check_archive(path)
        with parsing(path), zipfile.ZipFile(path) as archive:
            for name in [name for name in archive.namelist() if name.endswith(".npy")]:
                with archive.open(name) as member:
                    yield name.removesuffix(".npy"), _npy(path, member)
    else:
        with parsing(path), path.open("rb") as file:
            yield "X", _npy(path, file)


def _npy(path: Path, file: IO[bytes]) -> Array:
    """Read an array, once its header shows that to be safe."""
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    check_size(path, math.prod(shape), MAX_VALUES, "values")
    if dtype.hasobject:
        raise SigmaspecError(
            f"{path} holds pickled objects, which could run code and are never loaded; save "
            "names as numpy.array(names, dtype=str)"
        )
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)
