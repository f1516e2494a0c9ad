"""A folder beside the database with every model that has served, each named by its hash."""

import os
from pathlib import Path


def archived(database: Path, digest: str | None) -> Path:
    """Return where a model is kept, if it is."""
    return Path(f"{database.resolve()}-models") / f"{digest}.model"


def archive(database: Path, digest: str | None, content: bytes) -> None:
    """Keep a model file's content, whole or not at all."""
    path = archived(database, digest)
    path.parent.mkdir(exist_ok=True)
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
