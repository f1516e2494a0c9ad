"""The reader interface, and the choice of a reader for a file."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np

from .._data.matching import UNNAMED, align, match_samples, standard_unit
from .._data.spectra import References, Spectra
from .._exceptions import SigmaspecError
from .._registry.loading import log, registry

_MAX_BYTES = 2 * 2**30
_Table = TypeVar("_Table", Spectra, References)


class Reader(ABC):
    """Reads one kind of file.

    ``options`` names the options that it understands. It is given all of a command's options,
    and ignores the others. A sample that has no name in the file gets the name ``""``.
    A ``fallback`` reader is asked only about files that no other reader accepts.
    """

    options: ClassVar[tuple[str, ...]] = ()
    fallback: ClassVar[bool] = False

    @abstractmethod
    def accepts(self, path: Path, head: bytes) -> bool:
        """Say whether the file is of this kind. ``head`` is its first 4 KiB; a folder has none."""

    @abstractmethod
    def read(self, path: Path, **options: Any) -> Spectra:
        """Return the file's measurements, with the channels in the file's order."""

    def read_references(self, path: Path, **options: Any) -> References:
        """Return the file's reference values."""
        raise SigmaspecError(f"{path} holds no reference values; give them as a table")


def read_spectra(
    path: str | os.PathLike[str], sd: str | os.PathLike[str] | None = None, /, **options: Any
) -> Spectra:
    """Read the measurements in a file or folder. ``options`` settle what a file leaves open.

    A second file holds their standard deviations: a row for each sample, or one for all.
    """
    file = Path(path)
    spectra = _read(file, options, lambda reader: _checked(reader.read(file, **options)))
    if sd is None:
        return spectra
    errors = align(read_spectra(sd, **options), spectra)
    if len(errors.samples) == 1:
        errors = errors.take([0] * len(spectra.samples))
    elif errors.samples != spectra.samples:
        errors = errors.take(match_samples(spectra, errors)[1])
    return replace(spectra, sd=errors.values)


def read_references(path: str | os.PathLike[str], /, **options: Any) -> References:
    """Read a table of reference values. ``options`` are those of ``read_spectra``."""
    return _read(Path(path), options, lambda reader: reader.read_references(Path(path), **options))


def _read(path: Path, options: dict[str, Any], read: Callable[[Reader], _Table]) -> _Table:
    name, reader = _choose(path, options)
    try:
        table = read(reader)
    except SigmaspecError:
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise SigmaspecError(
            f"the reader '{name}' can't read {path} ({cause}); if it is damaged, save it again"
        ) from error
    if not table.samples:
        raise SigmaspecError(f"{path} holds no samples; check that it was saved whole")
    invented = "{}" if options.get("number_samples") else UNNAMED + " {})"
    names = [str(name) or invented.format(row) for row, name in enumerate(table.samples, 1)]
    return replace(table, samples=names, source=str(path))


def _checked(spectra: Spectra) -> Spectra:
    values, axis = np.asarray(spectra.values, float), np.asarray(spectra.axis, float)
    if values.ndim not in (2, 3) or axis.shape != values.shape[-1:] or not axis.size:
        raise ValueError(f"values of shape {values.shape} on an axis of shape {axis.shape}")
    if len(spectra.samples) != len(values):
        raise ValueError(f"{len(spectra.samples)} names for {len(values)} samples")
    if not np.isfinite(axis).all():
        raise ValueError("the axis has missing values")
    return replace(spectra, values=values, axis=axis, unit=standard_unit(spectra.unit))


def _choose(path: Path, options: dict[str, Any]) -> tuple[str, Reader]:
    readers = _readers()
    known = {"reader", "number_samples"}.union(*(reader.options for _, reader in readers))
    for key in options.keys() - known:
        raise SigmaspecError(
            f"there is no reading option '{key}'; choose from: {', '.join(sorted(known))}"
        )
    if not isinstance(options.get("number_samples", False), bool):
        raise SigmaspecError("the reading option number_samples must be true or false")
    if "reader" in options:
        wanted = registry().find("readers", str(options["reader"]))
        readers.sort(key=lambda pair: pair[0] != wanted)
    head = _head(path)
    for entry, reader in readers:
        try:
            if reader.accepts(path, head):
                return entry.name, reader
        except Exception as error:
            if head:  # Few readers expect a folder.
                log.warning("warning: the reader '%s' failed on %s: %r", entry.name, path, error)
    raise SigmaspecError(
        f"{path} is not text (it has zero bytes), nor of a binary kind that a reader knows; "
        "export it as CSV, or install a plugin for it"
    )


def _readers() -> list[tuple[Any, Reader]]:
    """Return the readers that work, in the order of asking: other packages' before our own."""
    readers = []
    for entry in registry().entries("readers"):
        try:
            if not isinstance(reader := entry.load()(), Reader):
                raise TypeError("it is not a sigmaspec.Reader")
            readers.append((entry, reader))
        except Exception as error:
            log.warning("warning: the reader '%s' is left out: %s", entry.name, error)
    return sorted(readers, key=lambda pair: (pair[1].fallback, pair[0].package == "sigmaspec"))


def _head(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        if path.is_dir():
            return b""
        if not path.is_file():
            raise SigmaspecError(f"{path} is a pipe or a device; save its data to a file first")
        if not size:
            raise SigmaspecError(f"{path} is empty; check that it was saved whole")
        if size > _MAX_BYTES:
            raise SigmaspecError(f"{path} is larger than the limit of 2 GiB; split it")
        with path.open("rb") as file:
            return file.read(4096)
    except OSError as error:
        raise SigmaspecError(f"can't read {path}: {error.strerror}; check the path") from error
