"""The demonstration, step by step."""

import itertools
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sigmaspec import Array, read_spectra

from .._schema import opened
from . import files, upkeep
from .plant import Instruments, free_port, monitored
from .simulation import CONTAMINANT, DEAD_DETECTOR, FLEET, PROPERTIES, process_contents

_ACKED = '[[sources]]\nkind = "zeromq-acked"\nbind = ["tcp://127.0.0.1:{}"]\n'
_SUBSCRIBED = '[[sources]]\nkind = "zeromq"\nconnect = ["tcp://127.0.0.1:5556"]\n'
# In each cycle of the live stream, the steps at which an instrument has trouble.
_CYCLE, _STEP_SECONDS = 180, 0.5
_EPISODES = {"nir2": (range(30, 70), DEAD_DETECTOR), "nir3": (range(50, 80), CONTAMINANT)}


def run(folder: Path | None, live: bool) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = files.make_folder(folder)
    _say(f"Simulating three instruments, and calibrating nir1 on {files.CALIBRATION} samples.")
    truth = files.write_measurements(folder)
    _say(f"Transferring the calibration to nir2 and nir3, with {files.STANDARDS} standards.")
    files.calibrate(folder)

    # plant.toml is for the user. This run takes free ports, so that it disturbs nothing.
    files.write_configuration(folder / "plant.toml", f"{_SUBSCRIBED}\n{_ACKED.format(5557)}")
    port, page = free_port(), free_port()
    status = f"\n[status]\nport = {page}\n" if live else ""
    files.write_configuration(folder / "demo.toml", _ACKED.format(port) + status)
    _say("Starting the monitor, and streaming to it over ZeroMQ.\n")
    with monitored(folder / "demo.toml", f"tcp://127.0.0.1:{port}") as instruments:
        for name in FLEET:
            new = read_spectra(folder / f"new_{name}.csv")
            for sample, spectrum in zip(new.samples, new.values, strict=True):
                instruments.send(name, sample, spectrum)
        _show(folder / "results.db", truth)
        _say(f"\nThe database is {folder / 'results.db'}, beside the spectra and the models.")
        if live:
            _say(f"The status page is http://127.0.0.1:{page}; Ctrl-C stops the stream.")
            with suppress(KeyboardInterrupt):
                _keep_streaming(instruments)
    if not live:
        port = free_port()
        upkeep.run(folder, f"tcp://127.0.0.1:{port}", _ACKED.format(port), _say)


def _say(line: str) -> None:
    print(line, flush=True)


def _show(database: Path, truth: dict[str, Array]) -> None:
    with opened(database) as db:
        results = list(db.query("SELECT * FROM results ORDER BY id"))
        found = db.execute("SELECT value, sd FROM estimates ORDER BY result, position").fetchall()
    value, sd = np.array(found, dtype=float).reshape(len(results), len(PROPERTIES), 2).T
    true = np.array([truth[result["sample"]] for result in results]).T
    heads = "".join(f"{name + ' %':>14}{'truth':>7}" for name in PROPERTIES)
    _say(f"{'':12}{heads}  status")
    for k, result in enumerate(results):
        cells = zip(value[:, k], 1.96 * sd[:, k], true[:, k], strict=True)
        numbers = "".join(f"{y:7.2f} +-{half:4.2f}{y0:7.2f}" for y, half, y0 in cells)
        _say(f"{result['instrument']} {result['sample']} {numbers}  {_verdict(result)}")

    ok = np.array([result["status"] == "ok" for result in results])
    inside = (np.abs(value - true) <= 1.96 * sd)[:, ok]
    _say(f"\nThe truth is inside {inside.sum()} of the {inside.size} ok results' 95% intervals.")
    for sample, trouble in files.TROUBLE.items():
        _say(f"The monitor wasn't told that {sample} had {trouble}.")


def _verdict(result: dict[str, Any]) -> str:
    if result["missing"]:
        return f"{result['status']}, {result['missing']} channels imputed"
    return result["status"]


def _keep_streaming(instruments: Instruments) -> None:
    rng = np.random.default_rng(2)
    for step in itertools.count():
        for line, (name, instrument) in enumerate(FLEET.items()):
            steps, trouble = _EPISODES.get(name, (range(0), None))
            now = trouble if step % _CYCLE in steps else None
            spectrum = instrument.measure(rng, process_contents(step, line), now)[0]
            instruments.send(name, f"flow{line + 1}-{step}", spectrum)
        time.sleep(_STEP_SECONDS)
