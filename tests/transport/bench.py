"""Drives a source as the monitor does, and makes what a sink or a sender needs."""

import time

import zmq.auth

from sigmaspec import Result
from tests.support.monitor import free_address, until


class Bench:
    def __init__(self, source):
        self.source, self.measurements, self.events = source, [], []

    def step(self, store=True):
        batch = self.source.receive(256)
        self.measurements += batch.measurements
        self.events += batch.events
        if store:
            self.source.stored(batch)
        return batch

    def until(self, condition, store=True):
        def met():
            while self.step(store).measurements and not condition():
                pass
            return condition()

        return until(met)

    def take(self, count, store=True):
        """Wait until so many measurements have come in all, and return them."""
        self.until(lambda: len(self.measurements) >= count, store)
        return self.measurements

    def event(self, kind, text=""):
        """Wait for an event, and return it."""
        return self.until(
            lambda: next((e for e in self.events if e.kind == kind and text in e.detail), None)
        )

    def idle(self, seconds):
        """Give something that must not happen its chance."""
        deadline = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > deadline)


def curve_socket(context, kind, keys, name):
    """Return a socket that has the key ``name``, and trusts the monitor's."""
    socket = context.socket(kind)
    socket.curve_publickey, socket.curve_secretkey = zmq.auth.load_certificate(
        keys / f"{name}.key_secret"
    )
    socket.curve_serverkey = zmq.auth.load_certificate(keys / "monitor.key")[0]
    return socket


def free_port():
    return int(free_address().rpartition(":")[2])


def result(instrument="nir1", seq=0, status="ok", **predictions):
    """Return a result, with a value and a standard deviation for each further keyword."""
    statistics = [None] * 4 if status == "rejected" else [1.0, 9.0, 2.0, 8.0]
    known = instrument, "a", seq, "corn04", 1766000000.0 + seq, "5be1", status, None, (), 3
    return Result(*known, *statistics, predictions)


def drop(path, text):
    """Write a file at one stroke, as far as a source can see."""
    path.with_suffix(".tmp").write_text(text)
    path.with_suffix(".tmp").replace(path)


def append(path, content):
    with path.open("ab") as file:
        file.write(content.encode() if isinstance(content, str) else content)
