"""Writes the messages of protocol version 1, and states the limits of their fields."""

from __future__ import annotations

import json
import math
import secrets
import sys
from array import array
from collections.abc import Sequence
from datetime import datetime, timezone
from time import monotonic
from time import time as now
from typing import Any

from .errors import SigmaspecError

MAX_NAME = 255
MAX_SAMPLE = 1024
MAX_HEADER_BYTES = 64 * 1024
MAX_MESSAGE_BYTES = 16 * 1024**2
# The most that max_message_bytes can be raised to.
LARGEST_LIMIT = 256 * 1024**2
# Whatever its limit, a monitor reads a frame of this size. At a larger one it may hang up.
ALWAYS_READ_BYTES = 256 * 1024
# In place of a header, this asks a monitor for its limit.
LIMIT_QUERY = b"limit?"
# The year 9000: every time zone can show it, and a time in milliseconds is beyond it.
LAST_TIME = 221_845_392_000
# In place of a file's name, this says that a fault is the whole folder's.
FOLDER = "."
STATES = ("measuring", "idle", "maintenance")


def encode(
    run: str,
    seq: int,
    time: float,
    values: Any,
    sd: Any = None,
    sample: str | None = None,
    product: str | None = None,
    batch: str | None = None,
    check: str | None = None,
) -> list[bytes]:
    """Return the frames that follow the instrument's name. float32 values stay float32."""
    single = getattr(values, "dtype", None) == "float32"
    numbers, shape = _flatten("values", values)
    if len(shape) not in (1, 2) or 0 in shape:
        raise SigmaspecError(f"values has shape {shape}; send one vector or one matrix")
    arrays = [numbers]
    if sd is not None:
        errors, found = _flatten("sd", sd)
        if found not in (shape, shape[-1:], ()):
            raise SigmaspecError(f"sd has shape {found}; give it the values' shape, {shape}")
        arrays.append(errors * (len(numbers) // len(errors)))
    header = _header(run, seq, time, sample=sample, product=product, batch=batch, check=check)
    header |= {"dtype": "f4" if single else "f8", "shape": shape}
    return [json.dumps(header).encode(), *(_packed(each, single) for each in arrays)]


def encode_file(
    run: str,
    seq: int,
    time: float,
    name: str,
    content: bytes,
    watch: dict[str, Any] | None = None,
    **names: str | None,
) -> list[bytes]:
    """Return the frames that carry a whole file. ``watch`` is what a forwarder knows of it."""
    header = _header(run, seq, time, file=str(name)[-MAX_SAMPLE:], **names)
    if watch is not None:
        header["watch"] = watch
    return [json.dumps(header).encode(), bytes(content)]


def encode_state(
    run: str, seq: int, time: float | None, by: str, state: str | None, **names: str | None
) -> list[bytes]:
    """Return the frames that set an instrument's state, product or batch."""
    if state is not None and state not in STATES:
        raise SigmaspecError(f"{state!r} is no state; choose from: {', '.join(STATES)}")
    if not (changes := _texts(state=state, **names)):
        raise SigmaspecError("there is nothing to set; give a state, a product or a batch")
    return [json.dumps(_header(run, seq, time, by=by) | {"set": changes}).encode(), b""]


def as_spooled(frames: list[bytes]) -> list[bytes]:
    """Stamp a message by the calendar and the monotonic clock, for ``with_wait``."""
    header = json.loads(frames[1]) | {"spooled": [now(), monotonic()]}
    return [frames[0], json.dumps(header).encode(), *frames[2:]]


def with_wait(frames: list[bytes]) -> list[bytes]:
    """Return a spooled message as it is sent now: its header says how long it has ``waited``."""
    header = json.loads(frames[1])
    # What release 1.2 left in the spool has no such times.
    if spooled := header.pop("spooled", None):
        # The calendar clock may have been set back, and the monotonic one begins anew at a boot.
        header["waited"] = max(now() - spooled[0], monotonic() - spooled[1], 0)
    return [frames[0], json.dumps(header).encode(), *frames[2:]]


def without_values(frames: list[bytes]) -> list[bytes]:
    """Return a message that only reports one that is too large to be sent."""
    header = json.loads(frames[1]) | {"omitted": sum(map(len, frames[2:]))}
    return [frames[0], json.dumps(header).encode(), b""]


def new_run() -> str:
    """Return a name that no other run has, even where the clock has been set back."""
    return f"{datetime.now(timezone.utc):%Y%m%dT%H%M%SZ}-{secrets.token_hex(6)}"


def name_frame(instrument: str) -> bytes:
    """Return the first frame of an instrument's messages."""
    frame = instrument.encode(errors="backslashreplace")
    if not 0 < len(frame) <= MAX_NAME:
        raise SigmaspecError(f"the instrument's name must have 1 to {MAX_NAME} bytes; rename it")
    return frame


def _header(run: str, seq: int, time: float | None, **names: str | None) -> dict[str, Any]:
    header = {"v": 1, "run": run, "seq": seq}
    if time is not None:
        if not 0 <= time <= LAST_TIME:
            raise SigmaspecError(f"time is {time}; give it in Unix seconds")
        header["time"] = float(time)
    return header | _texts(**names)


def _texts(**names: str | None) -> dict[str, str]:
    """Return the names that are given, as text that a header can hold."""
    texts = {}
    for key, name in names.items():
        if name is not None:
            texts[key] = text = str(name).encode(errors="backslashreplace").decode()
            if len(text) > MAX_SAMPLE:
                raise SigmaspecError(
                    f"the {key}'s name is over {MAX_SAMPLE} characters; shorten it"
                )
    return texts


def _flatten(name: str, given: Any) -> tuple[list[float], tuple[int, ...]]:
    """Return the numbers of an array or of nested sequences, row by row, and their shape."""
    if hasattr(given, "__array__") and not hasattr(given, "tolist"):
        given = given.__array__()
    if hasattr(given, "tolist"):
        given = given.tolist()
    if isinstance(given, (str, bytes)) or not isinstance(given, Sequence):
        try:
            # A masked value is listed as None.
            return [math.nan if given is None else float(given)], ()
        except (TypeError, ValueError, OverflowError) as error:
            raise SigmaspecError(f"{name} must be an array of real numbers: {error}") from error
    if set(map(type, given)) <= {float}:
        return list(given), (len(given),)
    rows = [_flatten(name, row) for row in given]
    if len({shape for _, shape in rows}) > 1:
        raise SigmaspecError(f"{name} must be an array of real numbers: its rows differ in length")
    return [number for numbers, _ in rows for number in numbers], (len(rows), *rows[0][1])


def _packed(numbers: list[float], single: bool) -> bytes:
    packed = array("f" if single else "d", numbers)
    if sys.byteorder == "big":
        packed.byteswap()
    return packed.tobytes()
