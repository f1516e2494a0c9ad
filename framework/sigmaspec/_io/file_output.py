"""Writes a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .._exceptions import SigmaspecError


def check_output(output: Path | None, *inputs: Path | None) -> None:
    """Refuse to write over a file that the same command reads."""
    if output and output.resolve() in [path.resolve() for path in inputs if path]:
        raise SigmaspecError(f"{output} is an input, and would be lost; write to another file")


@contextmanager
def write_atomically(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of ``path`` once it is complete and on disk."""
    partial = path.parent / f".{path.name}.{secrets.token_hex(4)}.partial"
    try:
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise SigmaspecError(
            f"can't write {path}: {error.strerror}; choose another place"
        ) from error
