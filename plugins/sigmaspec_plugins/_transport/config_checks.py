"""Checks a source's or a sink's table against the rest of the configuration.

The monitor gives that as pydantic's validation context. Without it, nothing is checked.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo

from sigmaspec import InstrumentSetup, SigmaspecError


def _configured(name: str, info: ValidationInfo) -> str:
    if info.context and name not in (known := info.context["instruments"]):
        choices = ", ".join(known[:30])
        raise ValueError(f"[instruments] has no {name!r}; add it, or choose from: {choices}")
    return name


Instrument = Annotated[str, AfterValidator(_configured)]


def claim(info: ValidationInfo, host: str, port: int | None = None) -> None:
    """Refuse to listen where another table does. With no ``port``, ``host`` is a whole address."""
    if info.context:
        info.context["claim"](host, port)


def directory_to_check(info: ValidationInfo) -> Path | None:
    """Return what paths are relative to, if their files are to be checked in place of ``open``."""
    return info.context["directory"] if info.context else None


def check_writable(path: Path, what: str) -> None:
    """Refuse a file that can't be made or changed. This leaves nothing behind."""
    if not path.parent.is_dir():
        raise SigmaspecError(f"{what}'s folder {path.parent} doesn't exist; create it")
    for each in (path.parent, path):
        if each.exists() and not os.access(each, os.W_OK):
            raise SigmaspecError(f"can't write to {each}; allow that, or put {what} elsewhere")


def with_products(instruments: Mapping[str, InstrumentSetup]) -> set[str]:
    """Return the instruments that have named products."""
    return {name for name, setup in instruments.items() if any(setup.products)}
