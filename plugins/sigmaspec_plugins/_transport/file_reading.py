"""Turns a file into measurements, whether it lies in a folder or was forwarded."""

import hashlib
import logging
import os
import re
import secrets
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator

from sigmaspec import Measurement, SigmaspecError, Spectra, read_spectra, shared_read_options
from sigmaspec_sender.arrivals import label_of
from sigmaspec_sender.encoding import MAX_NAME

log = logging.getLogger("sigmaspec")

_DIGEST = 16
_SUFFIX = re.compile(r"(\.[A-Za-z0-9]{1,10})?(\.(?i:gz))?$")


class FileOptions(BaseModel):
    """The keys of the configuration that say how one instrument's files are read."""

    model_config = ConfigDict(extra="forbid", strict=True)

    matrix: bool = False
    read: dict[str, Any] = Field(default={})
    product_column: str = "product"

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


@dataclass(frozen=True)
class Origin:
    """Where a file's measurements come from. ``product`` is for the rows that name none."""

    instrument: str
    name: str
    time: float
    options: FileOptions
    has_products: bool = False
    product: str | None = None

    def run(self, digest: str) -> str:
        return f"{label_of(self.name)[-(MAX_NAME - _DIGEST - 1) :]}#{digest[:_DIGEST]}"


def read_file(path: Path, options: FileOptions) -> Spectra:
    with shared_read_options(strict=False):
        return read_spectra(path, **options.read)


def read_content(content: bytes, name: str, options: FileOptions, quiet: bool = False) -> Spectra:
    """Read bytes as if they were a file called ``name``, which is never used as a path."""
    base = PurePosixPath(label_of(name).replace("\\", "/")).name
    suffix = match[0] if (match := _SUFFIX.search(base)) else ""
    stem, token, thread = base.removesuffix(suffix), secrets.token_hex(8), threading.get_ident()
    with tempfile.TemporaryDirectory(prefix="sigmaspec-") as folder:
        (path := Path(folder, token + suffix)).write_bytes(content)

        def renamed(text: str) -> str:
            return text.replace(str(path), label_of(name)).replace(token, stem)

        def keep(record: logging.LogRecord) -> bool:
            if record.thread == thread:
                record.msg, record.args = renamed(record.getMessage()), None
            return record.thread != thread or not quiet

        log.addFilter(keep)
        try:
            spectra = read_file(path, options)
        except SigmaspecError as error:
            raise SigmaspecError(renamed(str(error))) from error
        finally:
            log.removeFilter(keep)
    return replace(spectra, samples=[renamed(sample) for sample in spectra.samples])


def to_measurements(
    spectra: Spectra,
    origin: Origin,
    count_copy: Callable[[str], int | None],
    rows_before: int | None = None,
) -> Iterator[Measurement]:
    """Yield a measurement for each row, whose ``run`` is the file's name and the row's digest.

    Rows that are exactly alike are still separate measurements: ``count_copy`` is given a row's
    digest, and says which copy that is, or None to leave it out. ``rows_before`` is for a part
    of a file.
    """
    values, sd, row_axis = spectra.values, spectra.sd, spectra.row_axis
    samples = ["" if each.startswith("(unnamed") else each for each in spectra.samples]
    products = _products(spectra, origin)
    if origin.options.matrix and values.ndim == 2:
        with suppress(ValueError):
            row_axis = np.array(samples, dtype=float)
        values, sd, samples = values[None], None if sd is None else sd[None], [""]
    stem = PurePosixPath(label_of(origin.name)).stem
    numbered = len(samples) > 1 or rows_before is not None
    for row, sample in enumerate(samples):
        errors = None if sd is None else sd[row]
        content = hashlib.sha256(ascii((origin.instrument, origin.name, sample)).encode())
        for array in (spectra.axis, values[row], errors):
            content.update(b"" if array is None else array.tobytes())
        if (copy := count_copy(content.hexdigest())) is not None:
            content.update(b"%d" % copy)
            yield Measurement(
                origin.instrument, origin.run(content.hexdigest()), 0, origin.time, values[row],
                errors, sample or stem + f" {(rows_before or 0) + row + 1}" * numbered,
                spectra.axis, spectra.unit, row_axis=row_axis, channels=spectra.channels,
                product=products[row].strip() or origin.product,
            )  # fmt: skip


def _products(spectra: Spectra, origin: Origin) -> list[str]:
    # Without products, a column of that name is just another label.
    if origin.has_products:
        for heading, column in spectra.labels.items():
            if heading.strip().casefold() == origin.options.product_column.casefold():
                return column
    return [""] * len(spectra.samples)
