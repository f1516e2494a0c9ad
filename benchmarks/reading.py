"""Reading tables of simulated spectra, beside ``numpy.loadtxt`` on the clean form."""

import tempfile
from pathlib import Path

import numpy as np

from sigmaspec import read_spectra

from ._harness import Row, best_time

SAMPLES, CHANNELS = 10_000, 1_000


def run():
    rng = np.random.default_rng(0)
    header = ",".join(["sample", *map(str, range(1000, 1000 + CHANNELS))])
    rows = [",".join(f"{x:.6f}" for x in row) for row in rng.random((100, CHANNELS)).tolist()]
    clean = "\n".join([header, *(f"s{i},{rows[i % 100]}" for i in range(SAMPLES))]) + "\n"
    forms = {
        "with semicolons and decimal commas": clean.translate(str.maketrans(",.", ";,")),
        "with an empty cell in one row of a hundred": clean.replace(rows[50], rows[50][8:]),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "spectra.csv"
        path.write_text(clean)

        def loadtxt():
            return np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, CHANNELS + 1))

        np.testing.assert_array_equal(read_spectra(path).values, loadtxt())
        # Taking turns gives both the same share of whatever else the machine is doing.
        turns = [[best_time(f, 1) for f in (lambda: read_spectra(path), loadtxt)] for _ in range(3)]
        ours, theirs = np.min(turns, axis=0)
        yield Row(
            "Reading a clean 10,000 x 1,000 CSV, against numpy.loadtxt",
            f"{ours / theirs:.2f}x ({ours:.2f} s, {theirs:.2f} s)",
            "at most 1.5x",
            bool(ours <= 1.5 * theirs),
        )
        for name, text in forms.items():
            path.write_text(text)
            ours = best_time(lambda: read_spectra(path), 2)
            yield Row(f"The same table {name}", f"{ours / theirs:.2f}x ({ours:.2f} s)")
