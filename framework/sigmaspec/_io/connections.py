"""Bounds a server's connections, so that abandoned ones can't use up the process's files."""

import asyncio
import logging
import math
import sys
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

log = logging.getLogger("sigmaspec")

# A server gets one in so many of the files that the process may open. A monitor's half a dozen
# servers then leave over half of them to everything else.
_SHARE_OF_FILES = 16
_FEWEST, _MOST = 8, 128
# A peer that has sent data this many times is in use, unlike a port scan or a single request.
_ESTABLISHED = 3
# A peer that has sent nothing at all is given as long as ZeroMQ gives its handshake.
_FIRST_WORD_SECONDS = 30
_LOG_SECONDS = 60
# asyncio accepts a whole backlog before any of it is counted, so it is told of a short one.
_ACCEPTED_AT_ONCE = 4


@dataclass(slots=True)
class _Peer:
    drop: Callable[[], object]
    heard_at: float
    times_heard: int = 0


class ConnectionLimit:
    """Keeps one server to a sixteenth of the files that the process may open, and at most 128.

    A newcomer is always let in. It takes the place of a connection that has hardly been used,
    or else of the one that has been silent longest. That is logged at most once a minute.

    An asyncio server only needs to run on ``new_event_loop``. Any other reports its connections
    to ``opened``, ``heard`` and ``closed``, from any thread.

    Parameters
    ----------
    name : str
        What the log calls the server.
    idle_seconds : float, or None for never
        On ``new_event_loop``, a connection that sends nothing for so long is dropped.

    Attributes
    ----------
    extra : int
        Room for so many more connections, such as those of a fleet's instruments. At first 0.

    Examples
    --------
    >>> import asyncio
    >>> from sigmaspec import ConnectionLimit
    >>> limit = ConnectionLimit("my server", idle_seconds=60)
    >>> with asyncio.Runner(loop_factory=limit.new_event_loop) as runner:
    ...     server = runner.run(asyncio.start_server(print, "127.0.0.1", 0))
    ...     server.close()
    """

    def __init__(self, name: str, idle_seconds: float | None) -> None:
        self.extra = 0
        self._name, self._idle_seconds = name, idle_seconds or math.inf
        self._peers: dict[Hashable, _Peer] = {}
        self._lock = threading.Lock()
        self._logged_at = -math.inf

    def opened(self, key: Hashable, drop: Callable[[], object]) -> None:
        """Count a new connection, and drop others if there are too many.

        Parameters
        ----------
        key : hashable
            Stands for the connection in the other calls.
        drop : callable
            Ends it.
        """
        most = min(max(_open_file_limit() // _SHARE_OF_FILES, _FEWEST), _MOST) + self.extra
        with self._lock:
            peers, leaving = self._peers, []
            peers.pop(key, None)
            while len(peers) >= most:
                least_used = min(peers, key=lambda k: (peers[k].times_heard, peers[k].heard_at))
                leaving.append(peers.pop(least_used))
            peers[key] = _Peer(drop, now := time.monotonic())
        for peer in leaving:
            peer.drop()
        if leaving and now - self._logged_at > _LOG_SECONDS:
            self._logged_at = now
            log.warning(
                "warning: %s has its limit of %d connections, and drops the least used; look for "
                "a client that never closes its own", self._name, most,
            )  # fmt: skip

    def heard(self, key: Hashable) -> None:
        """Note that a connection has sent something.

        Parameters
        ----------
        key : hashable
            As given to ``opened``.
        """
        if peer := self._peers.get(key):
            peer.heard_at = time.monotonic()
            peer.times_heard += peer.times_heard < _ESTABLISHED

    def closed(self, key: Hashable) -> None:
        """Count a connection no longer.

        Parameters
        ----------
        key : hashable
            As given to ``opened``.
        """
        with self._lock:
            self._peers.pop(key, None)

    def new_event_loop(self) -> asyncio.AbstractEventLoop:
        """Return an event loop whose servers keep to this limit, whatever library makes them."""
        return _LimitedLoop(self)

    def _drop_idle(self) -> None:
        with self._lock:
            now, peers = time.monotonic(), list(self._peers.values())
        first_word = min(self._idle_seconds, _FIRST_WORD_SECONDS)
        for peer in peers:
            if now - peer.heard_at > (self._idle_seconds if peer.times_heard else first_word):
                peer.drop()


class _LimitedLoop(asyncio.SelectorEventLoop):
    def __init__(self, limit: ConnectionLimit) -> None:
        super().__init__()
        self._limit = limit
        self._sweep()

    async def create_server(  # type: ignore[override]
        self, factory: Callable[[], Any], *arguments: Any, **options: Any
    ) -> asyncio.Server:
        options["backlog"] = _ACCEPTED_AT_ONCE
        server: asyncio.Server = await super().create_server(
            lambda: _Counted(factory(), self._limit), *arguments, **options
        )
        for each in server.sockets:
            # The system's own queue holds none of the process's files, and can stay long.
            with each.dup() as listener:
                listener.listen(1024)
        return server

    def _sweep(self) -> None:
        self._limit._drop_idle()
        self.call_later(1, self._sweep)


class _Counted(asyncio.Protocol):
    """Stands between a connection and the server's own protocol."""

    def __init__(self, protocol: asyncio.Protocol, limit: ConnectionLimit) -> None:
        self._protocol, self._limit = protocol, limit

    def connection_made(self, transport: Any) -> None:
        self._limit.opened(self, transport.abort)
        self._protocol.connection_made(transport)

    def data_received(self, data: bytes) -> None:
        self._limit.heard(self)
        self._protocol.data_received(data)

    def eof_received(self) -> bool | None:
        return self._protocol.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._limit.closed(self)
        self._protocol.connection_lost(exc)

    def pause_writing(self) -> None:
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._protocol.resume_writing()


def _open_file_limit() -> int:
    if sys.platform == "win32":
        # Windows has no such limit, but its event loop can watch only so many sockets.
        return 512
    import resource

    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return sys.maxsize if soft == resource.RLIM_INFINITY else soft
