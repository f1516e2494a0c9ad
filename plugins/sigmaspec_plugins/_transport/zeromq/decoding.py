"""Reads the messages of protocol version 1."""

import json
import math
import reprlib
import time
from typing import Annotated, Any, Literal, NotRequired

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, with_config
from typing_extensions import TypedDict

from sigmaspec import Measurement

from .encoding import LAST_TIME, MAX_HEADER_BYTES, MAX_NAME, MAX_SAMPLE

_DTYPES: dict[str, np.dtype[Any]] = {"f4": np.dtype("<f4"), "f8": np.dtype("<f8")}
_WANTED = {
    "v": "1",
    "run": f"text of 1 to {MAX_NAME} characters",
    "seq": "a whole number from 0 to 2^63 - 1",
    "time": "Unix seconds",
    "dtype": '"f4" or "f8"',
    "shape": "a list of one or two positive whole numbers",
    "sample": f"text of at most {MAX_SAMPLE} characters",
}


@with_config(ConfigDict(strict=True))
class _Identity(TypedDict):
    v: Annotated[int, Field(ge=1, le=1)]
    run: Annotated[str, Field(min_length=1, max_length=MAX_NAME)]
    seq: Annotated[int, Field(ge=0, lt=2**63)]


@with_config(ConfigDict(strict=True))
class _Header(_Identity):
    time: Annotated[float, Field(ge=0, le=LAST_TIME)]
    dtype: Literal["f4", "f8"]
    shape: Annotated[list[Annotated[int, Field(gt=0, lt=2**31)]], Field(min_length=1, max_length=2)]
    sample: NotRequired[Annotated[str, Field(max_length=MAX_SAMPLE)] | None]


_identity = TypeAdapter(_Identity).validator
_header = TypeAdapter(_Header).validator


class Unreadable(Exception):
    """A message that doesn't say which measurement it is."""

    def __init__(self, instrument: str | None, detail: str) -> None:
        super().__init__(detail)
        self.instrument = instrument


def decode(frames: list[bytes], max_bytes: int) -> Measurement:
    """Return a message's measurement, with a ``problem`` if only its identity is sound."""
    instrument = _instrument(frames)
    try:
        header, problem = _header.validate_json(frames[1]), None
    except ValidationError:
        header, problem = _salvage(instrument, frames[1])
    dtype, shape = _DTYPES.get(header["dtype"]), header["shape"]
    size = math.prod(shape) * dtype.itemsize if dtype is not None and shape else -1
    arrays = frames[2:]
    if sum(map(len, arrays)) > max_bytes:
        problem = f"the message is over the limit of {max_bytes} bytes; raise max_message_bytes"
        arrays, dtype = [], None
    elif not (0 < len(arrays) < 3 and len(arrays[0]) == size == len(arrays[-1])):
        problem, dtype = problem or _misfit(arrays, header, size), None
    if dtype is not None:
        values = np.ndarray(shape, dtype, arrays[0])
        sd = np.ndarray(shape, dtype, arrays[1]) if len(arrays) == 2 else None
    else:
        # What came is kept as evidence, in bytes that can't be taken for values.
        values = np.frombuffer(arrays[0] if arrays else b"", np.uint8)
        sd = np.frombuffer(arrays[1], np.uint8) if len(arrays) > 1 else None
    return Measurement(
        instrument, header["run"], header["seq"], header["time"], values, sd,
        header.get("sample"), None, None, problem,
    )  # fmt: skip


def _instrument(frames: list[bytes]) -> str:
    if not frames or not 0 < len(frames[0]) <= MAX_NAME:
        raise Unreadable(None, f"frame 1 must be an instrument's name, of 1 to {MAX_NAME} bytes")
    try:
        instrument = frames[0].decode()
    except UnicodeDecodeError:
        raise Unreadable(None, f"the name {frames[0]!r:.60} isn't UTF-8") from None
    if len(frames) < 2:
        raise Unreadable(instrument, "the message has 1 frame; send a name, a header and values")
    if len(frames[1]) > MAX_HEADER_BYTES:
        raise Unreadable(instrument, f"the header is over {MAX_HEADER_BYTES} bytes; shorten it")
    return instrument


def _salvage(instrument: str, frame: bytes) -> tuple[dict[str, Any], str | None]:
    """Return a header with stand-ins for its bad keys, and what is wrong with it."""
    text = frame.decode("utf-8-sig", "surrogateescape")
    try:
        # This parser takes more than pydantic's: a byte-order mark, or half a surrogate pair.
        given = json.loads(text)
    except (ValueError, RecursionError):
        given = None
    if not isinstance(given, dict):
        raise Unreadable(instrument, f"the header {frame[:60]!r} isn't a JSON object")
    given = {key: given[key] for key in _WANTED if key in given}
    # Some languages write every number with a point, and a name of digits as a number.
    given |= {key: _whole(given[key]) for key in ("v", "seq") if key in given}
    if isinstance(given.get("shape"), list):
        given["shape"] = [_whole(length) for length in given["shape"]]
    if type(given.get("sample")) in (int, float):
        given["sample"] = json.loads(text, parse_int=str, parse_float=str)["sample"]
    try:
        _identity.validate_python(given)
    except ValidationError as error:
        raise Unreadable(instrument, _fault(given, error)) from None
    try:
        return _header.validate_python(given), None
    except ValidationError as error:
        stand_ins = {"time": time.time(), "dtype": None, "shape": None, "sample": None}
        bad = {str(each["loc"][0]) for each in error.errors()}
        return given | {key: stand_ins[key] for key in bad}, _fault(given, error)


def _whole(number: Any) -> Any:
    exact = isinstance(number, float) and number.is_integer() and abs(number) < 2**53
    return int(number) if exact else number


def _fault(given: dict[str, Any], error: ValidationError) -> str:
    key = str(error.errors()[0]["loc"][0])
    found = reprlib.repr(given[key]) if key in given else "missing"
    return f"the header's '{key}' is {found:.60}; it must be {_WANTED[key]}"


def _misfit(arrays: list[bytes], header: dict[str, Any], size: int) -> str:
    if not 0 < len(arrays) < 3:
        return f"the message has {len(arrays) + 2} frames; send 3, or 4 with standard deviations"
    what, wrong = ("values", 0) if len(arrays[0]) != size else ("standard deviations", 1)
    return (
        f"the {what} have {len(arrays[wrong])} bytes, but shape {header['shape']} of "
        f"{header['dtype']} needs {size}"
    )
