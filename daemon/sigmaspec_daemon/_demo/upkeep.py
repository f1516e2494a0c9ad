"""The last part of the demonstration: an instrument drifts, and the laboratory puts it right."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from sigmaspec import Array, SigmaspecError, load_model

from .._schema import opened
from . import files
from .plant import Instruments, monitored
from .simulation import AXIS, FLEET, PROPERTIES, draw_contents

_NAME, _SAMPLES, _PATIENCE_SECONDS = "nir2", 10, 60
_AGED = replace(FLEET[_NAME], gain=1.06, baseline=0.03)


def run(source: Path, address: str, tables: str, say: Callable[[str], None]) -> None:
    """Run the loop in a folder of its own, so that the first part's files stay as they are."""
    (folder := source / "drift").mkdir()
    shutil.copy(source / "fleet.model", folder)
    files.write_configuration(folder / "demo.toml", tables)
    rng = np.random.default_rng(3)
    with monitored(folder / "demo.toml", address) as instruments:
        samples, X, contents = _stream(instruments, rng, "aged")
        say(f"\nMonths later, {_NAME}'s lamp has aged. {_agreement(folder, contents)}")
        files.write_table(folder / f"aged_{_NAME}.csv", AXIS.tolist(), samples, X)
        files.write_table(folder / "lab.csv", PROPERTIES, samples, files.assay(rng, contents))
        _command(folder, "lab", "results.db", "lab.csv")
        _wait(folder, "SELECT 1 FROM alarms WHERE alarm LIKE 'bias:%'")
        say(f"'sigmaspec lab' imports {_SAMPLES} laboratory values, and the bias alarm rises.")

        _command(folder, "update", "fleet.model", "--database", "results.db", "-o", "new.model")
        updated = load_model(folder / "new.model")
        (folder / "new.model").replace(folder / "fleet.model")
        _wait(folder, "SELECT 1 FROM models WHERE model = ?", updated.hash)
        say("'sigmaspec update' learns from them, and the monitor reloads the model as it runs.")
        say(_agreement(folder, _stream(instruments, rng, "later")[2]))


def _stream(
    instruments: Instruments, rng: np.random.Generator, prefix: str
) -> tuple[list[str], Array, Array]:
    contents = draw_contents(rng, _SAMPLES, reach=1.2)
    samples, X = [f"{prefix}{k + 1:02}" for k in range(_SAMPLES)], _AGED.measure(rng, contents)
    for sample, spectrum in zip(samples, X, strict=True):
        instruments.send(_NAME, sample, spectrum)
    return samples, X, contents


def _agreement(folder: Path, contents: Array) -> str:
    with opened(folder / "results.db") as db:
        found = db.execute(
            "SELECT value, status = 'ok' FROM results JOIN estimates ON result = id "
            "WHERE position = 0 ORDER BY id DESC LIMIT ?",
            [len(contents)],
        ).fetchall()
    values, ok = np.array(found, dtype=float).T
    bias = values.mean() - contents[:, 0].mean()
    return f"The bias of {PROPERTIES[0]} is {bias:+.2f}, and {ok.sum():.0f} of {len(ok)} are ok."


def _command(folder: Path, *arguments: str) -> None:
    command = [sys.executable, "-m", "sigmaspec", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SigmaspecError(f"'sigmaspec {arguments[0]}' failed: {done.stderr.strip()}")


def _wait(folder: Path, query: str, *parameters: object) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with opened(folder / "results.db") as db:
        while not db.execute(query, parameters).fetchall():
            if time.monotonic() > deadline:
                raise SigmaspecError(f"the monitor doesn't respond; see {folder / 'monitor.log'}")
            time.sleep(0.05)
