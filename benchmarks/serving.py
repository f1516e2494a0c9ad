"""The monitor's rate on corn with a model that a plant would run, against a bare one."""

import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from sigmaspec import add_instrument, fit_model, save_model, select_standards
from sigmaspec_plugins import MLPCR, SNV, SavitzkyGolay
from tests.support import corn
from tests.support.monitor import free_address

from ._harness import DATA, Row
from .stream import HEADER, Sender

NEEDS_DATA = True
DEAD = slice(300, 330)


class _WithoutErrors(Sender):
    def send(self, name, seq, payload):
        self.dealer.send_multipart([name.encode(), HEADER % (self.run, seq, time.time()), payload])


def _frames(data, dead=None):
    # A little noise, since the monitor distrusts an instrument that repeats itself.
    X = np.random.default_rng(0).normal(np.tile(data.spectra.values[corn.TEST], (50, 1)), 1e-7)
    if dead is not None:
        X[:, DEAD] = dead
    return [x.tobytes() for x in X]


def _configure(folder, address, first, second):
    known = first.take(corn.TRAIN)
    save_model(fit_model(MLPCR(corn.RANK), known, "bare"), folder / "bare.model")
    model = fit_model(MLPCR(corn.RANK), known, preprocessing=[SNV(), SavitzkyGolay(15, 2, 1)])
    standards = second.spectra.take(corn.TRAIN[select_standards(known.spectra.values, 10)])
    save_model(add_instrument(model, "full", None, standards), folder / "full.model")
    tables = "".join(f'[instruments.{name}]\nmodel = "{name}.model"\n' for name in ("bare", "full"))
    source = f'[[sources]]\nkind = "zeromq-acked"\nbind = ["{address}"]\n'
    (folder / "plant.toml").write_text(f'database = "results.db"\n{source}{tables}')
    return folder / "plant.toml"


def run():
    first, second, address = corn.load(DATA, "m5"), corn.load(DATA, "mp5"), free_address()
    cases = [("bare", _frames(first)), *(("full", _frames(second, dead)) for dead in (np.nan, 0))]
    with tempfile.TemporaryDirectory(dir=os.environ.get("BENCHMARK_DIR", ".")) as name:
        config = _configure(Path(name), address, first, second)
        command = [sys.executable, "-m", "sigmaspec", "monitor", config]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            sender = _WithoutErrors(address, process.pid)
            try:
                sender.flood(1000, cases[0][1], ["bare"])
                rounds = [[sender.flood(6000, x, [n])[1] for n, x in cases] for _ in range(3)]
            finally:
                sender.dealer.close()
                process.terminate()
        with closing(sqlite3.connect(Path(name, "results.db"))) as db:
            (share,) = db.execute("SELECT avg(status = 'ok') FROM results").fetchone()
    assert share > 0.8, "rejections are quicker than results, and would flatter it"
    bare, *rates = np.median(rounds, axis=0)
    for kind, rate in zip(("marked as missing", "reading zero"), rates, strict=True):
        label = f"SNV, a derivative, an auto transfer and 30 channels {kind}, over the bare model"
        figure = f"{rate / bare:.2f} by CPU time ({1e6 / rate:.0f} µs, {1e6 / bare:.0f} µs)"
        yield Row(label, figure, "at least 0.5", rate >= bare / 2)
