"""Reads the messages of protocol version 1."""

import json
import math
import reprlib
import time
from typing import Annotated, Any, Literal, NamedTuple, NotRequired

import numpy as np
from pydantic import ConfigDict, Field, OnErrorOmit, TypeAdapter, ValidationError, with_config
from typing_extensions import TypedDict

from sigmaspec import Measurement, StateChange
from sigmaspec_sender.arrivals import Sighting
from sigmaspec_sender.encoding import LAST_TIME, LIMIT_QUERY, MAX_HEADER_BYTES, MAX_NAME, MAX_SAMPLE

_DTYPES: dict[str, np.dtype[Any]] = {"f4": np.dtype("<f4"), "f8": np.dtype("<f8")}
_WANTED = {
    "v": "1",
    "run": f"text of 1 to {MAX_NAME} characters",
    "seq": "a whole number from 0 to 2^63 - 1",
    "time": "Unix seconds",
    "dtype": '"f4" or "f8"',
    "shape": "a list of one or two positive whole numbers",
    "sample": f"text of at most {MAX_SAMPLE} characters",
    "product": f"text of at most {MAX_SAMPLE} characters",
    "batch": f"text of at most {MAX_SAMPLE} characters",
    "check": f"a check sample's name, of at most {MAX_SAMPLE} characters",
    "watch": "what sigmaspec's forwarder sends",
    "file": f"text of 1 to {MAX_SAMPLE} characters",
}
_Name = Annotated[str, Field(max_length=MAX_SAMPLE)]
_Seconds = Annotated[float, Field(ge=0, le=LAST_TIME)]


@with_config(ConfigDict(strict=True))
class _Identity(TypedDict):
    v: Annotated[int, Field(ge=1, le=1)]
    run: Annotated[str, Field(min_length=1, max_length=MAX_NAME)]
    seq: Annotated[int, Field(ge=0, lt=2**63)]
    waited: NotRequired[OnErrorOmit[_Seconds]]


@with_config(ConfigDict(strict=True))
class _Header(_Identity):
    time: _Seconds
    dtype: Literal["f4", "f8"]
    shape: Annotated[list[Annotated[int, Field(gt=0, lt=2**31)]], Field(min_length=1, max_length=2)]
    sample: NotRequired[_Name | None]
    product: NotRequired[_Name | None]
    batch: NotRequired[_Name | None]
    check: NotRequired[_Name | None]
    omitted: NotRequired[Any]


@with_config(ConfigDict(strict=True))
class Watch(TypedDict, total=False):
    """What a forwarder has ``seen`` of a file that it sends, or else why it can't send one."""

    seen: Sighting
    history: bool
    fault: str | None


@with_config(ConfigDict(strict=True))
class _FileHeader(_Identity):
    time: _Seconds
    file: Annotated[str, Field(min_length=1, max_length=MAX_SAMPLE)]
    product: NotRequired[_Name | None]
    batch: NotRequired[_Name | None]
    check: NotRequired[_Name | None]
    watch: NotRequired[Watch]


@with_config(ConfigDict(strict=True, extra="forbid"))
class _Changes(TypedDict, total=False):
    state: _Name | None
    product: _Name | None
    batch: _Name | None


@with_config(ConfigDict(strict=True))
class _StateHeader(_Identity):
    set: _Changes
    time: NotRequired[_Seconds]
    by: NotRequired[Annotated[str, Field(max_length=MAX_NAME)]]


_identity = TypeAdapter(_Identity).validator
_header = TypeAdapter(_Header).validator
_file_header = TypeAdapter(_FileHeader).validator
_state_header = TypeAdapter(_StateHeader).validator


class Unreadable(Exception):
    """A message that doesn't say which measurement it is."""

    def __init__(self, instrument: str | None, detail: str) -> None:
        super().__init__(detail)
        self.instrument = instrument


class ForwardedFile(NamedTuple):
    instrument: str
    run: str
    seq: int
    time: float
    name: str
    product: str | None
    content: bytes
    batch: str | None
    check: str | None
    watch: Watch | None
    waited: float


class StateMessage(NamedTuple):
    """A ``change`` of state, or what is wrong with the message."""

    instrument: str
    run: str
    seq: int
    change: StateChange | str


class Oversized(NamedTuple):
    """A message over the limit. ``rejected`` records it, without its values."""

    instrument: str
    rejected: Measurement


class LimitQuery(NamedTuple):
    instrument: str


Special = ForwardedFile | StateMessage | Oversized | LimitQuery


def decode(frames: list[bytes], max_bytes: int) -> Measurement | Special:
    """Return what a message holds. A measurement has a ``problem`` if any of it is unsound."""
    instrument, arrays = _instrument(frames), frames[2:]
    try:
        header, problem = _header.validate_json(frames[1]), None
    except ValidationError:
        if frames[1] == LIMIT_QUERY:
            return LimitQuery(instrument)
        given = _parse(instrument, frames[1])
        if "set" in given and not ("dtype" in given or "file" in given):
            return _state_message(instrument, given)
        header, problem = _salvage(given)
    known = instrument, header["run"], header["seq"], header["time"]
    sample, product = header.get("sample"), header.get("product") or None
    batch, check = header.get("batch") or None, header.get("check") or None
    total, waited = sum(map(len, arrays)), header.get("waited", 0.0)
    if total > max_bytes or (not total and "omitted" in header):
        problem = f"the message is over the limit of {max_bytes} bytes; raise max_message_bytes"
        rejected = Measurement(*known, np.empty(0, np.uint8), None, sample or header.get("file"))
        rejected.problem, rejected.product = problem, product
        rejected.batch, rejected.check = batch, check
        return Oversized(instrument, rejected)
    if "file" in header and len(arrays) == 1:
        name, watch = header["file"], header.get("watch")
        return ForwardedFile(*known, name, product, arrays[0], batch, check, watch, waited)
    dtype, shape = _DTYPES.get(header["dtype"]), header["shape"]
    size = math.prod(shape) * dtype.itemsize if dtype is not None and shape else -1
    if 0 < len(arrays) < 3 and len(arrays[0]) == size == len(arrays[-1]):
        values = np.ndarray(shape, dtype, arrays[0])
        sd = np.ndarray(shape, dtype, arrays[1]) if len(arrays) == 2 else None
    else:
        # What came is kept as evidence, in bytes that can't be taken for values.
        problem = problem or _misfit(arrays, header, size)
        values = np.frombuffer(arrays[0] if arrays else b"", np.uint8)
        sd = np.frombuffer(arrays[1], np.uint8) if len(arrays) > 1 else None
    # By position, which is quicker than by name.
    return Measurement(
        *known, values, sd, sample, None, None, problem, None, None, product, batch, check,
        waited=waited,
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


def _parse(instrument: str, frame: bytes) -> dict[str, Any]:
    """Return a header that the quick parser refused, if it at least identifies its message."""
    text = frame.decode("utf-8-sig", "surrogateescape")
    try:
        # This parser takes more than pydantic's: a byte-order mark, or half a surrogate pair.
        given = json.loads(text)
    except (ValueError, RecursionError):
        given = None
    if not isinstance(given, dict):
        raise Unreadable(instrument, f"the header {frame[:60]!r} isn't a JSON object")
    given = {
        key: given[key] for key in (*_WANTED, "omitted", "set", "by", "waited") if key in given
    }
    if "dtype" in given:
        given.pop("file", None)
    # Some languages write every number with a point, and a name of digits as a number.
    given |= {key: _whole(given[key]) for key in ("v", "seq") if key in given}
    if isinstance(given.get("shape"), list):
        given["shape"] = [_whole(length) for length in given["shape"]]
    for key in ("sample", "product", "batch", "check"):
        if type(given.get(key)) in (int, float):
            given[key] = json.loads(text, parse_int=str, parse_float=str)[key]
    try:
        given["waited"] = _identity.validate_python(given).get("waited", 0.0)
    except ValidationError as error:
        raise Unreadable(instrument, _fault(given, error)) from None
    return given


def _state_message(instrument: str, given: dict[str, Any]) -> StateMessage:
    run, seq = given["run"], given["seq"]
    try:
        header = _state_header.validate_python(given)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        return StateMessage(instrument, run, seq, f"the header's '{place:.60}': {first['msg']}")
    origin, key = header.get("by") or "client", f"{run}#{seq}"
    change = StateChange(instrument, origin, **header["set"], time=header.get("time"), key=key)
    change.waited = header.get("waited", 0.0)
    return StateMessage(instrument, run, seq, change)


def _salvage(given: dict[str, Any]) -> tuple[dict[str, Any], str | None]:
    """Return a header with stand-ins for its bad keys, and what is wrong with it."""
    # Earlier releases ignored "batch" and "check", so senders may use them for other things. A
    # batch that isn't text is dropped. A bad "check" other than false is a fault, since it may mark
    # a check sample.
    if not isinstance(given.get("batch"), str):
        given.pop("batch", None)
    if given.get("check") is False:
        del given["check"]
    try:
        given |= (_file_header if "file" in given else _header).validate_python(given)
    except ValidationError as error:
        bad = {str(each["loc"][0]) for each in error.errors()}
        mended = given | {key: _stand_in(key, given.get(key)) for key in bad}
        mended.pop("file", None)
        return {"dtype": None, "shape": None} | mended, _fault(given, error)
    return {"dtype": None, "shape": None} | given, None


def _stand_in(key: str, bad: Any) -> Any:
    if key == "time":
        now = time.time()
        in_milliseconds = type(bad) in (int, float) and LAST_TIME < bad <= 1000 * now
        return bad / 1000 if in_milliseconds else now
    # A bad product is kept as text. With none, the instrument's own model would be taken to serve
    # it.
    return ascii(reprlib.repr(bad)) if key == "product" else None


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
