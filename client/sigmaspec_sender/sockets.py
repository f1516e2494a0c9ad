"""Checks ZeroMQ addresses, and opens sockets on them."""

from __future__ import annotations

import re
import socket as plain
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from .errors import SigmaspecError

if TYPE_CHECKING:
    Socket = zmq.Socket[bytes]
else:
    Socket = zmq.Socket

_TCP = re.compile(r"tcp://(\[[0-9A-Fa-f:.]+(?:%[\w.-]+)?\]|[\w.-]+|\*):([0-9]{1,5})", re.ASCII)


def host_of(address: str) -> str:
    """Return the host of a ``tcp://`` address. An ``ipc://`` one is on ``localhost``."""
    if re.fullmatch(r"ipc://[^\0]+", address):
        return "localhost"
    if (match := _TCP.fullmatch(address)) and 0 < int(match[2]) < 2**16:
        return match[1]
    raise SigmaspecError(
        f"{address!r} is not a ZeroMQ address; write it like tcp://127.0.0.1:5556, or ipc://PATH"
    )


def new_socket(kind: int) -> Socket:
    """Return a socket with a context of its own, which ``close`` ends."""
    socket = zmq.Context().socket(kind)
    socket.linger = 0
    # TCP's keepalive notices a peer that has lost power. ZeroMQ's own heartbeats queue behind the
    # data, so they would also cut off a peer that is merely not reading for a while.
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 30, 5
    return socket


def watch(socket: Socket, events: int) -> Socket:
    """Return a socket that reports these events of another's connections."""
    socket.monitor("inproc://watch", events)
    reports = socket.context.socket(zmq.PAIR)
    # A full queue of reports would block ZeroMQ's own thread.
    reports.rcvhwm = 0
    reports.connect("inproc://watch")
    return reports


def close(socket: Socket, linger: float | None = 0) -> None:
    """End a socket and its context. What is queued has ``linger`` seconds to leave, or for ever."""
    socket.disable_monitor()
    socket.close(linger=-1 if linger is None else int(1000 * linger))
    socket.context.destroy(linger=0)


def bind(socket: Socket, address: str, directory: Path = Path()) -> None:
    """Listen on an address. An ``ipc://`` path is relative to ``directory``."""
    target = _prepare(socket, address, directory).replace("tcp://localhost:", "tcp://127.0.0.1:")
    # ZeroMQ deletes whatever is at the path.
    if (path := file_of(address, directory)) and path.exists():
        if not path.is_socket():
            raise SigmaspecError(
                f"can't listen on {address}: {path} would be lost; name a new path"
            )
        if _is_listened_on(path):
            raise SigmaspecError(
                f"can't listen on {address}: it is in use by another program; stop that, or name "
                "a new path"
            )
    try:
        socket.bind(target)
    except zmq.ZMQError as error:
        raise SigmaspecError(
            f"can't listen on {address}: {zmq.strerror(error.errno or 0)}; stop what uses it, or "
            "choose another of this machine's addresses"
        ) from error


def connect(socket: Socket, address: str, directory: Path = Path()) -> str:
    """Connect in the background, and return the address as ZeroMQ knows it."""
    target = _prepare(socket, address, directory)
    try:
        socket.connect(target)
    except zmq.ZMQError as error:
        raise SigmaspecError(
            f"can't connect to {address}: {zmq.strerror(error.errno or 0)}; name the other side's "
            "host and port"
        ) from error
    return target


def file_of(address: str, directory: Path) -> Path | None:
    """Return the file that an ``ipc://`` address stands for, if it has one."""
    if address.startswith("ipc://") and not address.startswith("ipc://@"):
        return directory / address.removeprefix("ipc://")
    return None


def _prepare(socket: Socket, address: str, directory: Path) -> str:
    socket.ipv6 = host_of(address).startswith("[")
    path = file_of(address, directory)
    return f"ipc://{path}" if path else address


def _is_listened_on(path: Path) -> bool:
    """Tell a socket that is in use from the file that a crash has left."""
    with plain.socket(plain.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            probe.connect(str(path))
        except OSError as error:
            return isinstance(error, (PermissionError, BlockingIOError, plain.timeout))
    return True
