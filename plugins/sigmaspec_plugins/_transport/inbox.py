"""The queue between a source's own thread and the monitor's."""

import socket
import threading
from collections import deque
from collections.abc import Iterable
from typing import Any, Generic, TypeVar

from sigmaspec import Batch, Event, Measurement

# One call of a source's ``receive`` gives little more than this.
BATCH_BYTES = 32 * 1024**2

_Item = TypeVar("_Item")


class Inbox(Generic[_Item]):
    """A queue that is bounded in items and in bytes. ``fileno`` is readable while it has any."""

    def __init__(self, max_items: int = 512, max_bytes: int = BATCH_BYTES) -> None:
        self.closed = False
        self._max_items, self._max_bytes = max_items, max_bytes
        self._items: deque[tuple[_Item, int]] = deque()
        self._bytes = 0
        self._change = threading.Condition()
        self._readable, self._writable = socket.socketpair()

    def fileno(self) -> int:
        return self._readable.fileno()

    @property
    def full(self) -> bool:
        return len(self._items) >= self._max_items or self._bytes >= self._max_bytes

    def put(self, items: Iterable[tuple[_Item, int]], *, wait: bool = True) -> None:
        """Add items, each with its size, as there is room. Once closed, it takes nothing."""
        with self._change:
            for item, size in items:
                while wait and self.full and not self.closed:
                    self._change.wait()
                if self.closed:
                    return
                if not self._items:
                    self._writable.send(b"!")
                    self._change.notify_all()
                self._items.append((item, size))
                self._bytes += size

    def take(self, limit: int, *, wait: bool = False) -> list[_Item]:
        """Remove up to ``limit`` items. To ``wait`` is to wait for one, or until it is closed."""
        taken: list[_Item] = []
        with self._change:
            while wait and not self._items and not self.closed:
                self._change.wait()
            floor = self._bytes - BATCH_BYTES
            while self._items and len(taken) < limit and self._bytes > floor:
                item, size = self._items.popleft()
                taken.append(item)
                self._bytes -= size
            if taken:
                self._change.notify_all()
                if not self._items:
                    self._readable.recv(1)
        return taken

    def close(self) -> None:
        with self._change:
            self.closed = True
            self._items.clear()
            self._change.notify_all()
            self._readable.close()
            self._writable.close()


def add_to(batch: Batch, items: Iterable[Event | tuple[Measurement, Any]]) -> Batch:
    """Add events, and measurements that each have their own item of the receipt."""
    for item in items:
        if isinstance(item, Event):
            batch.events.append(item)
        else:
            batch.measurements.append(item[0])
            batch.receipt.append(item[1])
    return batch


def size_of(measurement: Measurement) -> int:
    return measurement.values.nbytes * (1 if measurement.sd is None else 2)
