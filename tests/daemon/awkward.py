"""A third party's plugin, which misbehaves on demand."""

import json
import sys
import threading
import time
from pathlib import Path

import numpy as np
from pydantic import PrivateAttr

from sigmaspec import Batch, DataSource, Estimator, Evaluation, Measurement, Sink, hookimpl

# A file 'clock' holds the seconds by which this process's calendar clock is wrong.
if Path("clock").exists():
    _true_time = time.time
    time.time = lambda: _true_time() + float(Path("clock").read_text())


class Obedient(Estimator):
    """Gives the sum of all channels but the first, which is an order.

    1: raise. 2: exit. Until a file 'go' exists, 3: sleep; 4: spin; 5: take 0.3 s for each call,
    and note its size in 'calls.txt'; 6: take 5 ms for each measurement.
    """

    needs_references = False
    dimensions = (1, 2)

    def fit(self, X, y, sd=None):
        return self

    def outputs(self, properties):
        return ["total"]

    def evaluate(self, X, sd=None):
        X = X.reshape(len(X), -1)
        orders = set(X[:, 0])
        if 1 in orders:
            raise ZeroDivisionError("as ordered")
        if 2 in orders:
            sys.exit("as ordered")
        if 5 in orders:
            with Path("calls.txt").open("a") as file:
                print(len(X), file=file)
        if orders & {5, 6} and not Path("go").exists():
            time.sleep(0.3 if 5 in orders else 0.005 * len(X))
        while orders & {3, 4} and not Path("go").exists():
            if 3 in orders:
                time.sleep(0.01)
            else:
                sum(k for k in range(1_000_000))
        return Evaluation(X[:, 1:].sum(axis=1, keepdims=True), np.ones((len(X), 1)))


class Hanging(Sink):
    def publish(self, update):
        threading.Event().wait()


class Raising(Sink):
    def publish(self, update):
        raise RuntimeError("no luck")


class Diary(Sink):
    def publish(self, update):
        with Path("diary.txt").open("a") as file:
            print(len(update.results), *update.health.values(), update.events, file=file)


class Mirror(Sink):
    """Keeps the file 'live.json' equal to the last update, as a control system would see it."""

    wants_heartbeats = True
    _told: dict = PrivateAttr()

    def set_instruments(self, instruments, directory):
        self._told = {name: [*map(str, s.products), *s.alarms] for name, s in instruments.items()}

    def address_table(self):
        return [["instrument", "address"], *([name, k] for k, name in enumerate(self._told))]

    def publish(self, update):
        results, _, _ = update
        assert all(len(result) == 15 for result in results)
        seen = {"heartbeat": update.heartbeat, "told": self._told, "live": _plain(update.live)}
        Path("live.tmp").write_text(json.dumps(seen))
        Path("live.tmp").replace("live.json")


def _plain(live):
    return {
        name: {
            "quality": value.quality,
            "alarms": sorted(value.alarms),
            "count": value.count,
            "products": _plain(value.products),
        }
        for name, value in live.items()
    }


class Faulty(DataSource):
    """Has a fault while a file 'fault' exists, and hangs while a file 'hang' does."""

    def receive(self, limit):
        while Path("hang").exists():
            time.sleep(0.05)
        return Batch()

    def current_faults(self):
        return {"nir": "unplugged"} if Path("fault").exists() else {}


class Scripted(DataSource):
    """Raises, and then gives one measurement of each kind that only a source can make."""

    _calls: int = 0

    def receive(self, limit):
        self._calls += 1
        if self._calls == 1:
            raise OSError("unplugged")
        x, axis = np.array([0.0, 1, 2, 4]), np.array([1.0, 2, 3, 4])
        script = [
            Measurement("scripted", "s", 0, 0, x[::-1], axis=axis[::-1], sample="\udcff"),
            Measurement("scripted", "s", 1, 0, x, axis=axis + 100),
            Measurement("scripted", "s", 2, 0, x, problem="the lamp is off"),
            Measurement("scripted", "s", 2**70, 0, x),
        ]
        return Batch(script if self._calls == 2 else [])


@hookimpl
def register_estimators():
    return {"obedient": Obedient}


@hookimpl
def register_sinks():
    return {"hanging": Hanging, "raising": Raising, "diary": Diary, "mirror": Mirror}


@hookimpl
def register_sources():
    return {"scripted": Scripted, "faulty": Faulty}
