"""The reader interface, and the choice of a reader for a file."""

import os
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from ._exceptions import SigmaspecError
from ._registry import registry
from ._spectra import References, Spectra


class Reader(ABC):
    """Reads one kind of file."""

    @abstractmethod
    def accepts(self, path: Path, head: bytes) -> bool:
        """Say whether the file, which begins with ``head``, is of this kind."""

    @abstractmethod
    def read(self, path: Path, **options: Any) -> Spectra:
        """Return the file's measurements."""

    def read_references(self, path: Path, **options: Any) -> References:
        """Return the file's reference values."""
        raise SigmaspecError(f"{path} holds no reference values; give them as a table")


def read_spectra(path: str | os.PathLike[str], **options: Any) -> Spectra:
    """Read the measurements in a file."""
    return _reader(Path(path)).read(Path(path), **options)


def read_references(path: str | os.PathLike[str], **options: Any) -> References:
    """Read a table of reference values."""
    return _reader(Path(path)).read_references(Path(path), **options)


def _reader(path: Path) -> Reader:
    with path.open("rb") as file:
        head = file.read(4096)
    for entry in registry().entries("readers"):
        if (reader := entry.load()()).accepts(path, head):
            return reader
    raise SigmaspecError(f"no reader knows {path}; export it as a table")
