"""Writes the messages of protocol version 1, and states the limits of their fields."""

import json
import secrets
from datetime import UTC, datetime
from typing import Any

import numpy as np

from sigmaspec import SigmaspecError

MAX_NAME = 255
MAX_SAMPLE = 1024
MAX_HEADER_BYTES = 64 * 1024
MAX_MESSAGE_BYTES = 16 * 1024**2
# The most that max_message_bytes can be raised to.
LARGEST_LIMIT = 256 * 1024**2
# The year 9000: every time zone can show it, and a time in milliseconds is beyond it.
LAST_TIME = 221_845_392_000


def encode(
    run: str, seq: int, time: float, values: Any, sd: Any = None, sample: str | None = None
) -> list[bytes]:
    """Return the frames that follow the instrument's name. float32 values stay float32."""
    dtype = "f4" if getattr(values, "dtype", None) == np.float32 else "f8"
    arrays = [_numbers("values", values, dtype)]
    shape = arrays[0].shape
    if len(shape) not in (1, 2) or 0 in shape:
        raise SigmaspecError(f"values has shape {shape}; send one vector or one matrix")
    if sd is not None:
        errors = _numbers("sd", sd, dtype)
        if errors.shape not in (shape, shape[-1:], ()):
            raise SigmaspecError(f"sd has shape {errors.shape}; give it the values' shape, {shape}")
        arrays.append(np.broadcast_to(errors, shape))
    if not 0 <= time <= LAST_TIME:
        raise SigmaspecError(f"time is {time}; give it in Unix seconds")
    header = {"v": 1, "run": run, "seq": seq, "time": float(time), "dtype": dtype, "shape": shape}
    if sample is not None:
        header["sample"] = str(sample).encode(errors="backslashreplace").decode()
        if len(str(header["sample"])) > MAX_SAMPLE:
            raise SigmaspecError(f"the sample's name is over {MAX_SAMPLE} characters; shorten it")
    return [json.dumps(header).encode(), *(array.tobytes() for array in arrays)]


def new_run() -> str:
    """Return a name that no other run has, even where the clock has been set back."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{secrets.token_hex(6)}"


def name_frame(instrument: str) -> bytes:
    """Return the first frame of an instrument's messages."""
    frame = instrument.encode(errors="backslashreplace")
    if not 0 < len(frame) <= MAX_NAME:
        raise SigmaspecError(f"the instrument's name must have 1 to {MAX_NAME} bytes; rename it")
    return frame


def _numbers(name: str, given: Any, dtype: str) -> Any:
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        return np.ma.filled(np.ma.asarray(given, "<" + dtype), np.nan)
    except (TypeError, ValueError) as error:
        raise SigmaspecError(f"{name} must be an array of real numbers: {error}") from error
