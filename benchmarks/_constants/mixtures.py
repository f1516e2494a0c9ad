"""Simulated mixtures that strain ``cls`` and ``mcr``."""

from itertools import product

import numpy as np

from sigmaspec_plugins import CLS, MCR
from tests.mixtures import simulation

from . import tally


def unknown_species():
    """Mixtures with none to much of a fourth species, or with fluorescence. Half state no noise."""
    errors, sd, ok, clean = [], [], [], []
    for seed, unknown in enumerate(12 * [0, 0, 0.02, 0.05, 1, None]):
        kind, stated = simulation.SPECTRA[seed // 6 % 2], 0.005 if seed // 12 % 2 else None
        pure, X, C = simulation.known_species(seed, kind, unknown or 0)
        X += (unknown is None) * simulation.band(np.linspace(0, 1, X.shape[1]), seed % 5 / 4, 0.3)
        result = CLS().fit(pure, sd=stated).evaluate(X, stated)
        errors.append(result.values - C)
        sd.append(result.sd)
        ok.append(np.tile(np.array(result.status)[:, None] == "ok", 3))
        clean.append(unknown == 0)
    errors, covered = np.array(errors), np.abs(errors) < 1.96 * np.array(sd)
    return tally(errors, sd, ok) | {
        "RMSEP": np.exp(np.log(np.mean(errors**2, axis=(1, 2))).mean() / 2),
        "clean covered": covered[clean].mean(),
        "others covered": covered[~np.array(clean)].mean(),
    }


def runs(species):
    cases = product(simulation.PROFILES, simulation.SPECTRA, species)
    return (simulation.run(seed, *case, rows=60) for seed, case in enumerate(cases))


def resolution():
    """Runs of three to seven species. Every fourth has lost too much baseline."""
    found, counted = [], 0
    for number, (X, sd, C, S) in enumerate(runs((3, 4, 5, 6, 7))):
        mcr = MCR(len(S)).fit(X - 0.05 * X.max() * (number % 4 == 3), sd=sd)
        found.append(np.mean(simulation.matched(mcr.profiles_, mcr.components_, C, S)[1:], axis=1))
        counted += len(S) == 4 and len(MCR().fit(X).species_) == 4
    correlation, cosine = np.mean(found, axis=0)
    return {"correlation": correlation, "cosine": cosine, "of eight counted rightly": counted}


def bands():
    """Whether the true profiles lie within the bands, and how wide those are."""
    inside, widths = [], []
    for X, sd, C, S in runs((3, 4)):
        mcr = MCR(len(S)).fit(X, sd=sd)
        inside.append(simulation.inside(mcr, C))
        widths.append(mcr.ambiguity_)
    return {"inside": np.concatenate(inside).mean(), "width": np.concatenate(widths).mean()}


PACKAGE = "sigmaspec_plugins._mixtures"
STUDIES = {
    unknown_species: {
        f"{PACKAGE}.unknown_species": "_STRENGTH _POWER _HIDDEN_VARIANCE _WINDOW _DISTRUST _ROUNDS "
        "_BACKGROUND_WEIGHT",
        f"{PACKAGE}.noise": "STEPS_FOR_ONE",
    },
    resolution: {
        f"{PACKAGE}.rotation": "_BLUR _TOLERANCE _MAX_STEPS _TRIAL_STEPS",
        f"{PACKAGE}.alternating": "_TOO_COSTLY _ROUNDS",
    },
    bands: {f"{PACKAGE}.ambiguity": "_WALL _NOISE _NOISIER _POINTS _STEPS"},
}
