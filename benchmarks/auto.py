"""How ``auto`` scales with the rows, and how fast the monitor serves it. Simulated; Linux only."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from sigmaspec import Dataset, fit_model, save_model
from sigmaspec_plugins import MLPCR, AutoRegressor
from tests.support.mixtures import bands, mixtures

from . import stream
from ._harness import Row


def fit(rows, channels):
    """Return the processor time and the peak memory in GB of a fit, and its RMSEP."""
    X, Y = mixtures(np.random.default_rng(0), rows + 500, bands(channels, 8, 0.04), 0.02)
    y = Y[:, 0] * Y[:, 1] + np.sin(5 * Y[:, 2])
    start = time.process_time()
    model = fit_model(AutoRegressor(), Dataset.from_arrays(X[:rows], y[:rows]))
    seconds = time.process_time() - start
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    errors = model.evaluate(X[rows:]).values[:, 0] - y[rows:]
    return seconds, peak / 1e6, np.sqrt(np.mean(errors**2))


def alone(rows, channels):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fit, rows, channels).result()


def scale():
    small, large = alone(500, 1000), alone(5000, 1000)
    yield Row("auto at 500 x 1,000", f"{small[0]:.0f} s, RMSEP {small[2]:.4f}")
    ratio = large[0] / small[0]
    figure = f"{ratio:.1f} times as long, {large[1]:.1f} GB, RMSEP {large[2]:.4f}"
    yield Row("auto at 5,000 x 1,000", figure, "15 times, 2 GB", ratio <= 15 and large[1] < 2)
    seconds, memory, rmsep = alone(50_000, 1000)
    figure = f"{seconds / small[0]:.0f} times as long, {memory:.1f} GB, RMSEP {rmsep:.4f}"
    yield Row("auto at 50,000 x 1,000", figure)


def configure(method, data, folder, address, settings):
    save_model(fit_model(method, data, stream.NAMES[0]), folder / "nir.model")
    source = f'[[sources]]\nkind = "zeromq-acked"\nbind = ["{address}"]\n'
    instrument = f'[instruments.{stream.NAMES[0]}]\nmodel = "nir.model"\n'
    (folder / "plant.toml").write_text(f'database = "results.db"\n{settings}\n{source}{instrument}')
    return folder / "plant.toml"


def serving():
    X, sd, Y = stream.simulate(200, 0)
    # Curved properties keep the blends at their full size.
    data, frames = Dataset.from_arrays(X, np.sqrt(Y), sd=sd), stream.payloads()
    with (
        stream.receiver("monitor", write=partial(configure, AutoRegressor(), data)) as ours,
        stream.receiver("monitor", write=partial(configure, MLPCR(stream.RANK), data)) as linear,
    ):
        rounds = [[each.flood(6000, frames) for each in (ours, linear)] for _ in range(3)]
    ratio, by_cpu = np.divide(*np.median(rounds, axis=0))
    name = "monitor's rate with auto over MLPCR's: 700 channels with sd, 4 properties"
    yield Row(name, f"{ratio:.2f} ({by_cpu:.2f} by CPU time)", "at least 0.25", ratio >= 0.25)


def run():
    yield from serving()
    yield from scale()
