"""The protocols on Dorrit's fluorescence and on the goldenrod chromatograms."""

from dataclasses import replace

import numpy as np
from scipy.signal import find_peaks

from sigmaspec import Dataset, Spectra, fit_model, read_references, read_spectra
from sigmaspec_plugins import Align, Crop

SATURATED = ["QAB", "QAC", "QAD", "QAE"]
PURE = ["RAE", "RAB", "QAA", "PAM"]
DORRIT_STEPS = ["crop:rows=[250,482],columns=[230,315]", "rayleigh:width=12"]
# Leave-one-out errors of BLLS after preparing by hand, from the data's SOURCE.md.
BY_HAND = [1.09, 0.44, 381, 3.85]


def dorrit(data):
    """Return all 27 raw matrices."""
    table = read_references(data / "dorrit-eem" / "lab.csv")
    spectra = read_spectra(data / "dorrit-eem" / "dorrit.npz")
    assert spectra.samples == table.samples
    return Dataset(spectra, table.values, table.properties)


def prepared_by_hand(raw):
    spectra = raw.spectra
    emission, excitation = spectra.row_axis[:, None], spectra.axis
    scatter = (np.abs(emission - excitation) <= 12) | (np.abs(emission - 2 * excitation) <= 12)
    rows, columns = (emission[:, 0] >= 250) & (emission[:, 0] <= 482), excitation >= 230
    values = np.where(scatter, np.nan, spectra.values)[:, rows][..., columns]
    axes = {"axis": excitation[columns], "row_axis": emission[rows, 0]}
    return replace(raw, spectra=replace(spectra, values=values, **axes))


def named(dataset, names, keep=True):
    return dataset.take(np.flatnonzero(np.isin(dataset.spectra.samples, names) == keep))


def beside_interferents(prepared, method):
    """Return the errors, in reported sd, of the ``ok`` results from each pure standard alone."""
    ordinary = named(prepared, SATURATED, False)
    mixtures, scores = ordinary.take(np.flatnonzero(ordinary.references.all(axis=1))), []
    for r, name in enumerate(PURE):
        standard = named(prepared, [name])
        method.fit(standard.spectra.values, standard.references[:, r])
        found = method.evaluate(mixtures.spectra.values)
        errors = np.abs(found.values - mixtures.references[:, [r]]) / found.sd
        scores += errors[np.array(found.status) == "ok", 0].tolist()
    return np.array(scores)


def goldenrod(data, method, aligned=True, half_width=10):
    """Quantify seven peaks of three raw runs against the first. Return errors and statuses.

    The reference is each peak's area at one wavelength, in the runs as chromatographR warped them.
    """
    runs = np.load(data / "goldenrod-lc-dad" / "goldenrod.npz")
    raw, warped, times = runs["Sa_pr"].astype(float), runs["Sa_warp"], runs["time"]
    standard = Dataset(
        Spectra(raw[:1], runs["wavelength"], ["first"], "nm", times), np.ones((1, 1)), ["amount"]
    )
    peaks = [find_peaks(X[0, :, 10], prominence=100)[0] for X in (raw, warped)]
    errors, statuses = [], []
    for peak, moved in zip(*peaks, strict=True):
        areas = warped[:, moved - half_width : moved + half_width + 1, 10].sum(axis=1)
        steps = [Crop(rows=times[[peak - half_width, peak + half_width]].tolist())]
        model = fit_model(method, standard, preprocessing=steps + [Align()] * aligned)
        found = model.evaluate(raw[1:])
        errors += np.abs(found.values[:, 0] * areas[0] / areas[1:] - 1).tolist()
        statuses += found.status
    return np.array(errors), statuses
