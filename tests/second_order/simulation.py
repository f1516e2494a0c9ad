"""Simulated LC-UV matrices, the Monte Carlo studies on them, and the real data sets."""

import itertools

import numpy as np

from sigmaspec import Dataset, fit_model, read_references, read_spectra
from sigmaspec_plugins import BLLS, GRAM, Align, BilinearSVD

VARIANTS = ["lorber", "sanchez-kowalski", "wilson", "hybrid"]
ERRORS = ["uniform", "per-value", "additive", "relative"]
REGRESSIONS = [BLLS, BilinearSVD]
DESIGN = np.array([[1, 0.2, 0.5], [0.3, 1, 0.1], [0.2, 0.5, 1.2], [1, 1, 1]])


def bands(points, centres, width):
    return np.exp(-0.5 * ((np.linspace(0, 1, points)[:, None] - centres) / width) ** 2)


def profiles(count, shape=(40, 30), shift=0.0):
    """Return elution profiles, and spectra of unit length."""
    spectra = bands(shape[1], np.array([0.3, 0.7, 0.5, 0.9])[:count], 0.17)
    times = bands(shape[0], np.array([0.35, 0.5, 0.65, 0.42])[:count] + shift, 0.1)
    return 3 * times, spectra / np.linalg.norm(spectra, axis=0)


def mixtures(C, shape=(40, 30), shift=0.0):
    """Return a matrix without noise for each row of concentrations."""
    C = np.array(C, dtype=float)
    return np.einsum("kr,ir,jr->kij", C, *profiles(C.shape[1], shape, shift))


def draws(rng, shapes):
    """Yield standard normal arrays of these shapes, for each replicate.

    Just enough are drawn to have exactly the right sample mean and covariance, which frees a Monte
    Carlo spread of nearly all its sampling error.
    """
    sizes = [int(np.prod(shape)) for shape in shapes]
    values = rng.normal(size=(sum(sizes) + 1, sum(sizes)))
    values = np.linalg.qr(values - values.mean(axis=0))[0] * np.sqrt(len(values))
    for row in values:
        parts = np.split(row, np.cumsum(sizes)[:-1])
        yield [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def spread_over_reported(results):
    """Return the Monte Carlo spread over the reported one, from (values, sd) of each replicate."""
    values, sd = np.array(results).transpose(1, 0, 2)
    return values.std(axis=0) / np.sqrt(np.mean(sd**2, axis=0))


def gram_study(rng, variant, errors, standards=((1.5, 0),), shape=(6, 4)):
    """Simulate eqs. 36 and 37 of Faber, Lorber and Kowalski (1997), with one interferent."""
    C = np.array([[0.8, 1.0], *standards])
    (X, Y), count = profiles(2, shape), 1 + C[1:, 1].any()
    clean = mixtures(C, shape)
    sd = 0.001 + 0.01 * clean if errors == "per-value" else np.full(clean.shape, 0.002)
    size = {"additive": 0.004 / C[0], "relative": 0.004 * X}.get(errors, 0)
    stated = {"modulation": errors, "modulation_sd": 0.004} if np.any(size) else {}
    model, results = GRAM(2, variant=variant, **stated), []
    modulated = (len(C), *X.shape) if stated else (1,)
    for cells, times in draws(rng, [clean.shape, modulated]):
        Z = (C[:, None] * (X + size * times)) @ Y.T + sd * cells
        found = model.fit(Z[1:], C[1:, :count], sd[1:]).evaluate(Z[:1], sd[:1])
        results.append((found.values[0], found.sd[0]))
    return spread_over_reported(results)


def regression_study(rng, method, uneven, shape=(5, 4)):
    """Return spread over reported error for the parameters, and for a prediction."""
    C = np.array([[1, 0.4], [0.3, 1], [1.2, 1], [1.5, 0.5]])
    clean = mixtures(C, shape)
    sd = 0.002 + 0.01 * uneven * clean
    if uneven:
        clean[0, 2, 1] = clean[3, 3, 2] = np.nan
    parameters, predictions = [], []
    for (cells,) in draws(rng, [clean.shape]):
        Z = clean + sd * cells
        model = method(interferents=0).fit(Z[:3], C[:3], sd[:3])
        estimates = np.r_[model.row_profiles_.T.flat, model.column_profiles_.T.flat, model.scales_]
        parameters.append((estimates, np.sqrt(model.parameter_covariance().diagonal())))
        found = model.evaluate(Z[3:], sd[3:])
        predictions.append((found.values[0], found.sd[0]))
    return spread_over_reported(parameters), spread_over_reported(predictions)


def factorial_effects(rng, replicates):
    """Repeat the half fraction of Linder and Sundberg (1998, 4.1) for the SVD estimator.

    Return the main effects on the log error of the first elution profile and spectrum, in the
    order of Table 3: noise, specimens, points, design, and the two overlaps.
    """
    runs = np.array([[*r, np.prod(r)] for r in itertools.product([-1, 1], repeat=5)])
    noise, responses = rng.normal(size=(replicates, 4, 20, 20)), []
    for noisy, few, coarse, poor, close_times, close_spectra in runs > 0:
        C, points = np.array([[1.5, 2], [2, 1.5]] if poor else [[1.0, 2], [2, 1]]), 20 - 10 * coarse
        C = C if few else np.r_[C, 2 * C]
        A = 0.4 * bands(points, np.array([0.35, 0.45 if close_times else 0.65]), 0.13)
        B = 0.4 * bands(points, np.array([0.35, 0.45 if close_spectra else 0.65]), 0.15)
        Z, sd = np.einsum("kr,ir,jr->kij", C, A, B), 0.0075 if noisy else 0.0025
        fits = [BilinearSVD().fit(Z + sd * E[: len(C), :points, :points], C) for E in noise]
        found = np.array([(fit.row_profiles_[:, 0], fit.column_profiles_[:, 0]) for fit in fits])
        truth = [P[:, 0] / np.linalg.norm(P[:, 0]) for P in (A, B)]
        responses.append(np.log(np.mean((found - truth) ** 2, axis=(0, 2))))
    return np.transpose(responses) @ runs / len(runs)


def amino_acids(data):
    """Return the five excitation-emission matrices: three pure, and then two mixtures."""
    table = read_references(data / "amino-acids-eem" / "references.csv")
    spectra = read_spectra(data / "amino-acids-eem" / "eem.npz")
    return Dataset(spectra, table.values, table.properties)


def amino_evaluations(amino, method):
    """Return the mixtures' values, errors and statuses. GRAM gets one pure standard at a time."""
    Z, C = amino.spectra.values, amino.references
    parts = [slice(r, r + 1) for r in range(3)] if isinstance(method, GRAM) else [slice(3)]
    found = [method.fit(Z[part], C[part, part]).evaluate(Z[3:]) for part in parts]
    statuses = {status for each in found for status in each.status}
    return np.hstack([each.values for each in found]), np.hstack([e.sd for e in found]), statuses


def pesticide_cosines(data, variant):
    """Return how like each pure spectrum the nearest resolved one is."""
    runs = np.load(data / "pesticides-hplc-dad" / "hplc.npz")
    found = GRAM(3, variant=variant).fit(runs["X"][:1]).resolve(runs["X"][1])
    pure = runs["pure_spectra"] / np.linalg.norm(runs["pure_spectra"], axis=1, keepdims=True)
    return (pure @ found.column_profiles).max(axis=1)


def runs(rng, C, shifts, times=(40, 46), peaks=(12, 19), width=4, rows=80, stretches=0, sd=0.003):
    """Return chromatograms whose peaks lie later by ``shifts``, and spread out by ``stretches``."""
    times, C = np.array(times), np.array(C, dtype=float)
    moved = times + np.c_[shifts] + np.c_[stretches] * (times - rows / 2)
    elution = np.exp(-0.5 * ((np.arange(rows)[:, None] - moved[:, None]) / width) ** 2)
    spectra = np.exp(-0.5 * ((np.arange(30)[:, None] - np.array(peaks)) / 6) ** 2)
    return rng.normal(elution * C[:, None] @ spectra.T, sd)


def drift_study(rng, method, calibrations, specimens=5):
    """Return errors over reported sd, and statuses, with drifting peaks and an interferent."""
    scores, statuses = [], []
    for _ in range(calibrations):
        known = np.array([[0.5, 0], [1, 0], [1.5, 0]])
        standards = Dataset.from_arrays(runs(rng, known, rng.uniform(-3, 3, 3)), known[:, 0])
        C = rng.uniform([0.3, 0.5], [1.5, 3], (specimens, 2))
        model = fit_model(method, standards, preprocessing=[Align()])
        found = model.evaluate(runs(rng, C, rng.uniform(-6, 6, specimens)))
        scores += ((found.values[:, 0] - C[:, 0]) / found.sd[:, 0]).tolist()
        statuses += found.status
    return np.array(scores), statuses
