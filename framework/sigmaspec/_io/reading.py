"""Chooses the reader for a file, and has what it returns checked."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from .._data.matching import UNNAMED, align, match_samples
from .._data.properties import split_unit
from .._data.spectra import References, Spectra
from .._exceptions import SigmaspecError
from .._interfaces.reader import Reader, unused_options
from .._registry.loading import log, registry
from . import checking

_MAX_BYTES = 2 * 2**30
_Table = TypeVar("_Table", Spectra, References)


@dataclass
class _OptionUse:
    """The options that served some file, and why each of the others didn't."""

    used: set[str] = field(default_factory=set)
    unused: dict[str, str] = field(default_factory=dict)


_option_use: ContextVar[_OptionUse] = ContextVar("option_use")


@contextmanager
def shared_read_options(strict: bool = True) -> Iterator[None]:
    """Let the files that are read in a ``with`` block share their options, as a command's do.

    An option is then refused only if it has no effect on any of them, when the block ends.

    Parameters
    ----------
    strict : bool, default True
        If false it isn't refused even then, as suits options that stand for files yet to come.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sigmaspec import read_references, read_spectra, shared_read_options
    >>> _ = Path("nir.csv").write_text("sample,1100,1102\\ncorn01,0.25,0.27\\n")
    >>> _ = Path("lab.csv").write_text("sample,corn01\\noil,3.7\\n")
    >>> options = {"reference_layout": "columns"}
    >>> with shared_read_options():
    ...     spectra, lab = read_spectra("nir.csv", **options), read_references("lab.csv", **options)
    >>> lab.properties
    ['oil']
    """
    if _option_use.get(None) is not None:
        yield
        return
    token = _option_use.set(use := _OptionUse())
    try:
        yield
    finally:
        _option_use.reset(token)
    if strict and (idle := [key for key in use.unused if key not in use.used]):
        raise SigmaspecError(
            f"the reading option {idle[0]} has no effect on {use.unused[idle[0]]}; correct it, or "
            "leave it out"
        )


def read_spectra(
    path: str | os.PathLike[str], sd: str | os.PathLike[str] | None = None, /, **options: Any
) -> Spectra:
    """Read the measurements in a file or folder, whose kind is known by its content.

    Whichever reader reads it, the result is checked: a sample that is an axis or a dark signal is
    left out, and a channel that is a counter or a serial number is refused.

    Parameters
    ----------
    path : str or path
        The file or folder.
    sd : str or path, optional
        A file of their standard deviations: a row for each sample, or one for all.
    **options
        What the file leaves open, such as ``layout="columns"``; the manual's page on files lists
        them. One that has no effect is an error.

    Returns
    -------
    Spectra
        With the channels in the file's order.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sigmaspec import read_spectra
    >>> _ = Path("nir.csv").write_text("Wavelength (nm);corn01\\n1100;0,25\\n1102;0,27\\n")
    >>> spectra = read_spectra("nir.csv")
    >>> spectra.samples, spectra.values, spectra.unit
    (['corn01'], array([[0.25, 0.27]]), 'nm')
    """
    file = Path(path)

    def measurements(reader: Reader) -> Spectra:
        return checking.checked(reader.read(file, **options), file, options)

    with shared_read_options():
        spectra = _read(file, options, measurements, checking.OPTIONS)
        if sd is None:
            return spectra
        try:
            # Deviations needn't look like spectra. That they match the spectra is check enough.
            return _with_errors(spectra, read_spectra(sd, **options | {"check": False}))
        except SigmaspecError:
            return _with_errors(spectra, read_spectra(sd, **options))


def _with_errors(spectra: Spectra, errors: Spectra) -> Spectra:
    errors = align(errors, spectra)
    if len(errors.samples) == 1:
        errors = errors.take([0] * len(spectra.samples))
    elif errors.samples != spectra.samples:
        errors = errors.take(match_samples(spectra, errors)[1])
    return replace(spectra, sd=errors.values)


def read_references(path: str | os.PathLike[str], /, **options: Any) -> References:
    """Read a table of reference values. Each column of numbers is a property.

    Parameters
    ----------
    path : str or path
        The file.
    **options
        As for ``read_spectra``.

    Returns
    -------
    References
        With NaN where a value is missing.

    Examples
    --------
    >>> from pathlib import Path
    >>> from sigmaspec import read_references
    >>> _ = Path("lab.csv").write_text("sample,oil,water\\ncorn01,3.7,-999\\ncorn02,3.5,10.4\\n")
    >>> lab = read_references("lab.csv", missing=-999)
    >>> lab.properties, lab.values.tolist()
    (['oil', 'water'], [[3.7, nan], [3.5, 10.4]])
    """
    file = Path(path)
    with shared_read_options():
        table = _read(file, options, lambda reader: reader.read_references(file, **options))
    headed = {name: unit for name in table.properties if (unit := split_unit(name)[1])}
    return replace(table, units=headed | table.units)


def read_labels(path: Path, headings: list[str], /, **options: Any) -> References:
    """Read a table of references, with these columns as they were typed: 007 stays 007."""
    if headings and path.is_file():
        named = options.get("text", [])
        text = [*headings, *(named if isinstance(named, list | tuple) else [named])]
        # If that fails, reading it plainly says why.
        with suppress(SigmaspecError):
            if "text" in _choose(path, options)[1].options:
                return read_references(path, **options | {"text": text})
    return read_references(path, **options)


def _read(
    path: Path,
    options: dict[str, Any],
    read: Callable[[Reader], _Table],
    ours: tuple[str, ...] = (),
) -> _Table:
    """Read a file with the reader that accepts it. ``ours`` are options that ``read`` applies."""
    reader: Reader
    name, reader = _choose(path, options)
    own = {"number_samples", *ours, *reader.options}
    if "reader" in options and registry().find("readers", str(options["reader"])).name == name:
        own.add("reader")
    unused = dict.fromkeys(options.keys() - own, f"the reader '{name}' takes no such option")
    token = unused_options.set(unused)
    try:
        table = read(reader)
    except SigmaspecError:
        raise
    except MemoryError:
        raise SigmaspecError(
            f"reading {path} takes more memory than this process's limit allows; split the file, "
            "or read it where there is more"
        ) from None
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise SigmaspecError(
            f"the reader '{name}' can't read {path} ({cause}); if it is damaged, save it again"
        ) from error
    finally:
        unused_options.reset(token)
    use = _option_use.get()
    use.used |= options.keys() - unused.keys()
    for key in sorted(options.keys() & unused.keys()):
        use.unused.setdefault(key, f"{path}: {unused[key]}")
    if not table.samples:
        raise SigmaspecError(f"{path} holds no samples; check that it was saved whole")
    invented = "{}" if options.get("number_samples") else UNNAMED + " {})"
    names = [str(name) or invented.format(row) for row, name in enumerate(table.samples, 1)]
    return replace(table, samples=names, source=str(path))


def _choose(path: Path, options: dict[str, Any]) -> tuple[str, Reader]:
    readers = _readers()
    known = {"reader", "number_samples", *checking.OPTIONS}
    known.update(*(reader.options for _, reader in readers))
    if unknown := sorted(options.keys() - known):
        raise SigmaspecError(
            f"there is no reading option '{unknown[0]}'; choose from: {', '.join(sorted(known))}"
        )
    for switch in ("number_samples", "check"):
        if not isinstance(options.get(switch, False), bool):
            raise SigmaspecError(f"the reading option {switch} must be true or false")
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
