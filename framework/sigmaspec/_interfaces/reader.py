"""The interface of a file reader."""

from abc import ABC, abstractmethod
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ClassVar

from .._data.spectra import References, Spectra
from .._exceptions import SigmaspecError

# The options that have had no effect on the file that is being read, each with the reason.
unused_options: ContextVar[dict[str, str]] = ContextVar("unused_options")


class Reader(ABC):
    """Reads one kind of file.

    It is given all of a command's options, and passes over those that aren't its own. A sample
    that has no name in the file gets the name ``""``.

    Attributes
    ----------
    options : tuple of str
        The reading options that it understands.
    fallback : bool
        Whether it is asked only about files that no other reader accepts.

    Examples
    --------
    >>> from pathlib import Path
    >>> import numpy as np
    >>> from sigmaspec import Reader, Spectra
    >>> class CountsReader(Reader):
    ...     def accepts(self, path, head):
    ...         return head.startswith(b"COUNTS")
    ...     def read(self, path, **options):
    ...         counts = np.loadtxt(path, skiprows=1, ndmin=2)
    ...         return Spectra(counts, np.arange(counts.shape[1]), [""] * len(counts), "channel")
    >>> _ = Path("run.cnt").write_text("COUNTS\\n4 9 5\\n")
    >>> CountsReader().read(Path("run.cnt")).values
    array([[4., 9., 5.]])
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

    @staticmethod
    def unused(option: str, reason: str) -> None:
        """Report that one of its ``options``, if given, has no effect on the file being read.

        That is an error, unless the option serves another file of the same command. ``reason``
        completes the message, as in "it has only one spectrum".
        """
        unused_options.get({})[option] = reason
