"""Monitor a real fermentation, and plot its glucose against the HPLC values.

    pip install chemotools pandas
    python examples/fermentation.py [FOLDER]

The data are P. Cabaneros Lopez and others' (Technical University of Denmark, 2019), from the
chemotools package: 21 made-up solutions to calibrate on, and 1,629 mid-infrared spectra of the run.
"""

import socket
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from sigmaspec import write_csv

SIGMASPEC = [sys.executable, "-m", "sigmaspec"]
# Below about 900 1/cm the probe is blind, and the derivative removes the broth's baseline.
FIT = """fit mlpcr solutions.csv --reference glucose.csv --components auto --instrument probe
    --preprocess range:low=950,high=1550 --preprocess savgol:window=15,derivative=1
    -o probe.model"""
CONFIGURATION = """database = "results.db"

[[sources]]
kind = "zeromq-acked"
bind = ["{address}"]

[instruments.probe]
model = "probe.model"
"""
RESULTS = """SELECT value, sd, q / q_limit, status = 'ok'
    FROM results JOIN predictions USING (instrument, run, seq)
    WHERE run = (SELECT run FROM results ORDER BY received_at DESC LIMIT 1) ORDER BY seq"""


def monitor(folder, axis, solutions, glucose, spectra):
    """Calibrate, and stream the run through the monitor. Return the columns of ``RESULTS``."""
    tables = {
        "solutions": (axis, solutions),
        "glucose": (["glucose"], glucose),
        "run": (axis, spectra),
    }
    for name, (headings, values) in tables.items():
        with (folder / f"{name}.csv").open("w") as file:
            rows = ([f"s{k}", *row] for k, row in enumerate(values.tolist()))
            write_csv(file, ["sample", *headings], rows)
    subprocess.run([*SIGMASPEC, *FIT.split()], cwd=folder, check=True)

    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    (folder / "plant.toml").write_text(CONFIGURATION.format(address=address))
    replay = f"replay run.csv --instrument probe --acked --timeout 120 --connect {address}".split()
    with subprocess.Popen([*SIGMASPEC, "monitor", "plant.toml"], cwd=folder) as daemon:
        try:
            subprocess.run([*SIGMASPEC, *replay], cwd=folder, check=True)
        finally:
            daemon.terminate()
    with closing(sqlite3.connect(folder / "results.db")) as database:
        return np.array(database.execute(RESULTS).fetchall(), dtype=float).T


def compare(folder, results, glucose, hplc_hours, hplc):
    """Plot the run, and return what can be said of it."""
    value, sd, distance, ok = results
    # The spectra carry no times, so they are spread evenly over the run.
    hours = np.linspace(0, hplc_hours.max(), len(value))
    error = np.interp(hplc_hours, hours, value) - hplc
    verdict = (
        f"{np.sum(ok == 0)} of {len(ok)} spectra are outliers: the made-up solutions don't cover "
        f"the broth.\n{np.sum(value > glucose.max())} predictions are above the highest "
        f"calibration value, {glucose.max():.0f} g/L, and {np.sum(value < glucose.min())} below "
        f"the lowest.\nThe difference from HPLC has a median size of {np.median(abs(error)):.1f} "
        f"g/L, and an RMS of {np.sqrt(np.mean(error**2)):.1f}.\n"
        "Read the curve as a trend: error bars don't hold for outliers."
    )
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    top.axhspan(glucose.min(), glucose.max(), color="0.92", label="calibrated range")
    top.fill_between(hours, value - 1.96 * sd, value + 1.96 * sd, alpha=0.25, linewidth=0)
    top.plot(hours, value, linewidth=0.8, label="predicted, with its 95% interval")
    top.plot(hplc_hours, hplc, "o", color="C3", label="HPLC")
    top.set_title(verdict, loc="left", fontsize=10)
    top.set(ylabel="glucose (g/L)")
    top.legend()
    bottom.semilogy(hours, distance, linewidth=0.8)
    bottom.axhline(1, color="C3", linestyle="--")
    bottom.set(xlabel="hours (approximate)", ylabel="Q / its limit")
    figure.savefig(folder / "glucose.png", dpi=120)
    return verdict


def main():
    from chemotools.datasets import load_fermentation_test, load_fermentation_train

    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "fermentation")
    folder.mkdir(exist_ok=True)
    (solutions, glucose), (run, hplc) = load_fermentation_train(), load_fermentation_test()
    results = monitor(folder, list(solutions.columns), solutions.values, glucose.values, run.values)
    print(compare(folder, results, glucose.values, hplc["time"].values, hplc["glucose"].values))
    print(f"The plot is {folder / 'glucose.png'}")


if __name__ == "__main__":
    main()
