"""Turns a file into measurements, whether it lies in a folder or was forwarded."""

import hashlib
import logging
import os
import re
import secrets
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator

from sigmaspec import Measurement, SigmaspecError, Spectra, read_spectra, shared_read_options
from sigmaspec_sender.arrivals import label_of
from sigmaspec_sender.encoding import MAX_NAME

from .._readers.files import stem

log = logging.getLogger("sigmaspec")

_DIGEST = 16
# Readers name a sample after its file if it has no name inside. A temporary copy has this random
# stem, so a sample name that contains it is known to come from the file's name.
_STEM = f"file{secrets.token_hex(8)}"
_SUFFIX = re.compile(r"(\.[A-Za-z0-9]{1,10})?(\.(?i:gz))?$")
# A date and a time of ISO 8601, which a row may have as its name or under one of these headings.
_STAMP = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:?\d\d)?")
_STAMP_HEADINGS = "timestamp", "datetime", "date", "time"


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


class Row(NamedTuple):
    """A row of a file. It ``is_new`` unless the ledger has it as stored under that file's name.

    ``own_name`` and ``stamp`` are its sample's name and its time as the file gives them, if at all.
    """

    measurement: Measurement
    is_new: bool
    fingerprint: str
    own_name: str
    stamp: str


@contextmanager
def temporary_copy(content: bytes, name: str) -> Iterator[Path]:
    """Lend a file with these bytes. Of ``name``, which is no path, it has only the extension."""
    suffix = match[0] if (match := _SUFFIX.search(_base(name))) else ""
    with tempfile.TemporaryDirectory(prefix="sigmaspec-") as folder:
        (path := Path(folder, _STEM + suffix)).write_bytes(content)
        yield path


def read_content(content: bytes, name: str, options: FileOptions, quiet: bool = False) -> Spectra:
    """Read bytes as if they were a file called ``name``."""
    with temporary_copy(content, name) as path:
        return read_file(path, name, options, quiet)


def read_file(path: Path, name: str, options: FileOptions, quiet: bool = False) -> Spectra:
    """Read a file that messages call ``name``. A sample that is named after it has ``_STEM``."""
    thread = threading.get_ident()

    def renamed(text: str) -> str:
        return text.replace(str(path), label_of(name)).replace(_STEM, _stem(name))

    def keep(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            record.msg, record.args = renamed(record.getMessage()), None
        return record.thread != thread or not quiet

    log.addFilter(keep)
    try:
        with shared_read_options(strict=False):
            spectra = read_spectra(path, **options.read)
    except SigmaspecError as error:
        raise SigmaspecError(renamed(str(error))) from error
    finally:
        log.removeFilter(keep)
    # A sample has the file's name. Only reading a copy under another name shows whether that name
    # is also written inside the file.
    if _STEM not in path.name and any(stem(path) in sample for sample in spectra.samples):
        return read_content(path.read_bytes(), name, options, quiet=True)
    return spectra


def to_rows(
    spectra: Spectra,
    origin: Origin,
    count_copy: Callable[[str], tuple[int, bool]],
    rows_before: int | None = None,
) -> list[Row]:
    """Return the rows, each with its measurement as history.

    A measurement's ``run`` is the file's name and a digest of that name and the row. Its
    ``fingerprint`` is a digest of the row alone, so it stays the same when the file is renamed.

    Rows that are exactly alike are still separate measurements: ``count_copy`` is given a row's
    digest, and says which copy that is, and whether it is new. If ``spectra`` are only part of a
    file, ``rows_before`` counts the rows above them.
    """
    values, sd, row_axis = spectra.values, spectra.sd, spectra.row_axis
    samples = ["" if each.startswith("(unnamed") else each for each in spectra.samples]
    products, batches = products_of(spectra, origin), _column(spectra, "batch")
    times = [samples, *(_column(spectra, heading) for heading in _STAMP_HEADINGS)]
    if origin.options.matrix and values.ndim == 2:
        with suppress(ValueError):
            row_axis = np.array(samples, dtype=float)
        values, sd, samples = values[None], None if sd is None else sd[None], [""]
    label, file_stem = label_of(origin.name), _stem(origin.name)
    numbered = len(samples) > 1 or rows_before is not None
    rows = []
    for row, own_name in enumerate(samples):
        sample, errors = own_name.replace(_STEM, file_stem), None if sd is None else sd[row]
        arrays = (each for each in (spectra.axis, values[row], errors) if each is not None)
        numbers = b"".join(each.tobytes() for each in arrays)
        named = hashlib.sha256(ascii((origin.instrument, origin.name, sample)).encode() + numbers)
        copy, is_new = count_copy(named.hexdigest())
        named.update(b"%d" % copy)
        own_name = own_name.replace(_STEM, "")
        content = hashlib.sha256(ascii((own_name, copy)).encode() + numbers)
        fingerprint = content.hexdigest()[: 2 * _DIGEST]
        sample = sample or file_stem + f" {(rows_before or 0) + row + 1}" * numbered
        m = Measurement(
            origin.instrument, origin.run(named.hexdigest()), 0, origin.time, values[row], errors,
            sample, spectra.axis, spectra.unit, row_axis=row_axis, channels=spectra.channels,
            product=products[row] or origin.product, batch=batches[row] or None, history=True,
            fingerprint=fingerprint, file=label,
        )  # fmt: skip
        stamp = _STAMP.search(" ".join(filter(None, (column[row] for column in times))))
        rows.append(Row(m, is_new, fingerprint, own_name, stamp[0] if stamp else ""))
    return rows


def _base(name: str) -> str:
    return PurePosixPath(label_of(name).replace("\\", "/")).name


def _stem(name: str) -> str:
    return stem(Path(_base(name)))


def products_of(spectra: Spectra, origin: Origin) -> list[str]:
    """Return the product that each row names, or an empty text."""
    # Without products, a column of that name is just another label.
    if not origin.has_products:
        return [""] * len(spectra.samples)
    return _column(spectra, origin.options.product_column)


def _column(spectra: Spectra, wanted: str) -> list[str]:
    """Return the labels under a heading, in any case of letters, or else empty texts."""
    for heading, column in spectra.labels.items():
        if heading.strip().casefold() == wanted.casefold():
            return [each.strip() for each in column]
    return [""] * len(spectra.samples)
