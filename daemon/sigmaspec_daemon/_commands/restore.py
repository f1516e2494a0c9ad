"""``sigmaspec restore``."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from . import options


def restore(
    copy: Annotated[Path, Argument(help="A file that 'sigmaspec backup' wrote.")],
    path: options.DatabasePath,
) -> None:
    """Put a backup in a database's place, and keep what it replaces. Stop the monitor first."""
    from .._history import backups

    backups.restore(copy, path)
