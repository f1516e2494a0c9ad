"""Drives a source as the monitor does, and keeps what it gives."""

import time

from tests.support.monitor import until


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
