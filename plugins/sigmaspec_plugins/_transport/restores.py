"""Tells a source that the database has gone back to a backup, and may lack what it once stored."""

from contextlib import suppress
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ValidationInfo, model_validator


class KnowsRestores(BaseModel):
    """``_restored`` is the random text that ``sigmaspec restore`` last left beside the database."""

    _restored: str = ""

    @model_validator(mode="after")
    def _note_restore(self, info: ValidationInfo) -> Self:
        if info.context and (database := info.context.get("database")):
            with suppress(OSError):
                mark = Path(f"{Path(database).resolve()}-restored")
                self._restored = mark.read_text(errors="replace")[:100]
        return self
