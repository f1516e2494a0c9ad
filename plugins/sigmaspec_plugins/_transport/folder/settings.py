"""The folder source's keys in the configuration."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from sigmaspec import SigmaspecError
from sigmaspec_sender.arrivals import check_pattern

from ..config_checks import Instrument, check_writable, directory_to_check
from ..file_reading import FileOptions


class FolderSettings(FileOptions):
    path: str = Field(min_length=1)
    instrument: Instrument = Field(min_length=1)
    pattern: Annotated[str, AfterValidator(check_pattern)] = "*"
    settle_seconds: float = Field(default=2.0, ge=0, le=86_400)
    product_subfolders: bool = True
    ledger: str | None = Field(default=None, min_length=1)
    max_file_bytes: int = Field(default=64 * 1024**2, gt=0)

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
        if ledger:
            check_writable(ledger, "the ledger")
        return folder, ledger
