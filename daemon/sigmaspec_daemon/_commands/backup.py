"""``sigmaspec backup``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from . import options


def backup(
    path: options.DatabasePath,
    copy: Annotated[Path, Argument(help="The file to write.")],
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier backup.")] = False,
) -> None:
    """Copy a database and its models into one verified file. The monitor may be running."""
    from .._history.backups import back_up

    back_up(path, copy, overwrite)
