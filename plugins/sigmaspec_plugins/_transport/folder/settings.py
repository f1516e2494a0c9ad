"""The folder source's keys in the configuration."""

import os
from pathlib import Path, PurePath
from typing import Any, Self

from pydantic import BaseModel, Field, ValidationInfo, field_validator, model_validator

from sigmaspec import SigmaspecError, read_spectra

from ..config_checks import Instrument, directory_to_check


class FolderSettings(BaseModel, strict=True):
    path: str = Field(min_length=1)
    instrument: Instrument = Field(min_length=1)
    pattern: str = "*"
    settle_seconds: float = Field(default=2.0, ge=0, le=86_400)
    matrix: bool = False
    read: dict[str, Any] = Field(default={})
    ledger: str | None = Field(default=None, min_length=1)
    max_file_bytes: int = Field(default=64 * 1024**2, gt=0)

    @field_validator("pattern")
    @classmethod
    def _check_pattern(cls, pattern: str) -> str:
        parts = PurePath(pattern).parts
        wild = any("**" in part and part != "**" for part in parts)
        if not parts or PurePath(pattern).anchor or ".." in parts or wild or parts[-1] == "**":
            raise ValueError("it must match files inside the folder, like *.csv or **/*.spc")
        return pattern

    @field_validator("read")
    @classmethod
    def _check_options(cls, options: dict[str, Any]) -> dict[str, Any]:
        try:
            if options:
                read_spectra(os.devnull, **options)
        except SigmaspecError as error:
            # The options are judged before the file is.
            if os.devnull not in str(error):
                raise
        return options

    @model_validator(mode="after")
    def _check_paths(self, info: ValidationInfo) -> Self:
        if directory := directory_to_check(info):
            self._locate(directory)
        return self

    def _locate(self, directory: Path) -> tuple[Path, Path | None]:
        """Return the folder and the ledger."""
        folder = directory / self.path
        if not folder.is_dir():
            raise SigmaspecError(f"{folder} is not a folder; create it, or correct path")
        ledger = directory / self.ledger if self.ledger else None
        if ledger and ledger.resolve().is_relative_to(folder.resolve()):
            raise SigmaspecError(f"the ledger {ledger} is in the watched folder; move it out")
        if ledger and not ledger.parent.is_dir():
            raise SigmaspecError(f"the ledger's folder {ledger.parent} doesn't exist; create it")
        return folder, ledger
