"""The fermentation example, on the same data as the chemotools package holds."""

import numpy as np

from examples import fermentation
from sigmaspec import read_references, read_spectra


def test_it_follows_the_glucose_and_says_that_the_run_is_outside_the_calibration(data, tmp_path):
    folder = data / "fermentation-mir"
    solutions = read_spectra(folder / "train_spectra.csv")
    run = read_spectra(folder / "online_spectra.csv.gz")
    glucose = read_references(folder / "train_references.csv").values
    hplc = np.genfromtxt(folder / "online_hplc.csv", delimiter=",", names=True)
    hours, measured = hplc["time_h"], hplc["glucose"]

    results = fermentation.monitor(tmp_path, run.axis, solutions.values, glucose, run.values)
    verdict = fermentation.compare(tmp_path, results, glucose, hours, measured)
    predicted = np.interp(hours, np.linspace(0, hours.max(), 1629), results[0])
    # The last HPLC value falls after the jump at scan 1627 that the data's notes describe.
    assert np.corrcoef(predicted[:-1], measured[:-1])[0, 1] > 0.95
    assert np.mean(results[3]) < 0.05
    assert "of 1629 spectra are outliers" in verdict
    assert (tmp_path / "glucose.png").read_bytes().startswith(b"\x89PNG")
