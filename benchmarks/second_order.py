"""GRAM, BLLS and the SVD estimator: speed, accuracy, and the honesty of their errors."""

import warnings

import numpy as np

from sigmaspec import cross_validate, make_plugin
from sigmaspec_plugins import BLLS, GRAM, BilinearSVD
from tests.second_order import real_data, simulation

from ._harness import DATA, Row, best_time

NEEDS_DATA = True
TOLERANCE = 1e-8


def run():
    amino = simulation.amino_acids(DATA)
    yield from speed(amino.spectra.values, amino.references)
    yield from accuracy(amino)
    yield from raw_data()
    yield from monte_carlo(np.random.default_rng(0))


def speed(Z, C):
    from tensorly.decomposition import parafac

    # BLLS's tolerance is on the profiles, which is stricter than parafac's on the residual.
    # parafac solves a harder problem, as it isn't given the concentrations.
    ours = best_time(lambda: BLLS(tol=TOLERANCE).fit(Z, C), 20)
    theirs = best_time(lambda: parafac(Z, 3, tol=TOLERANCE, n_iter_max=10_000), 3)
    figure = f"{theirs / ours:.0f}x ({1e3 * ours:.1f} ms, {1e3 * theirs:.0f} ms)"
    yield Row(
        "BLLS on the amino acids, against parafac without concentrations",
        figure,
        "10x",
        theirs >= 10 * ours,
    )

    svd = best_time(lambda: np.linalg.svd(Z[3], full_matrices=False), 100)
    for count, name in ((1, "one standard"), (3, "three standards and analytes")):
        model = GRAM(3).fit(Z[:count], C[:count, :count])
        cost = best_time(lambda model=model: model.predict(Z[3:4], return_std=True), 100)
        target = ("at most 3x", cost <= 3 * svd) if count == 1 else ()
        figure = f"{cost / svd:.1f}x ({1e3 * cost:.1f} ms)"
        yield Row(f"A GRAM prediction from {name}, against one thin SVD", figure, *target)


def accuracy(amino):
    truth = amino.references[3:]
    for method in (GRAM(), BLLS(), BilinearSVD()):
        values, sd, _ = simulation.amino_evaluations(amino, method)
        worst, name = np.abs(values / truth - 1).max(axis=0), type(method).__name__
        met = bool((worst < [0.05, 0.05, 0.15]).all())
        yield Row(f"{name}: worst error of Trp, Tyr, Phe", listed(worst, ".1%"), "5%, 5%, 15%", met)
        sigmas = np.abs((values - truth) / sd).max(axis=0)
        yield Row(f"{name}: the same, in reported standard deviations", listed(sigmas, ".1f"))
    for variant in ("hybrid", "sanchez-kowalski"):
        cosines = simulation.pesticide_cosines(DATA, variant)
        yield Row(f"Pesticides, {variant}: cosine with each pure spectrum", listed(cosines, ".4f"))


def raw_data():
    raw = real_data.dorrit(DATA)
    ordinary = real_data.named(raw, real_data.SATURATED, False)
    steps = [make_plugin("preprocessors", step) for step in real_data.DORRIT_STEPS]
    found = cross_validate(BLLS(), ordinary, scheme="leave-one-sample-out", preprocessing=steps)
    ratios = found.rmsecv[0] / real_data.BY_HAND
    name = "Raw Dorrit: BLLS's RMSECV over that after preparing by hand"
    yield Row(name, listed(ratios, ".3f"), "at most 1.05", bool(ratios.max() <= 1.05))
    for method in (BLLS(interferents=3), GRAM()):
        scores = real_data.beside_interferents(real_data.prepared_by_hand(raw), method)
        name = f"Dorrit, one pure standard, {method}: ok results over 3 sd out"
        figure, met = f"{np.sum(scores > 3)} of {len(scores)}", bool(np.mean(scores > 3) <= 0.1)
        yield Row(name, figure, "at most a tenth", met)
    for method in (BLLS(), GRAM()):
        with warnings.catch_warnings(action="ignore"):
            errors, statuses = real_data.goldenrod(DATA, method)
        median, given = np.nanmedian(errors), np.isfinite(errors).sum()
        figure = f"{median:.1%}; {given} values, {statuses.count('ok')} ok"
        name = f"Raw goldenrod, aligned, {method}: median error of 21 peaks"
        yield Row(name, figure, "5%; 15 values", bool(median <= 0.05 and given >= 15))
    for method in (BLLS(interferents=1), GRAM()):
        scores, _ = simulation.drift_study(np.random.default_rng(0), method, 60)
        covered = np.mean(np.abs(scores) < 1.96)
        name = f"Simulated drift and interferent, {method}: 95% intervals cover"
        yield Row(name, f"{covered:.1%}", "92 to 98%", bool(0.92 <= covered <= 0.98))


def monte_carlo(rng):
    def agreement(name, ratios):
        figure, met = (
            f"{np.min(ratios):.2f} to {np.max(ratios):.2f}",
            np.abs(ratios - 1).max() < 0.1,
        )
        return Row(f"Simulated spread over reported error: {name}", figure, "0.9 to 1.1", bool(met))

    for errors in simulation.ERRORS:
        ratios = [
            simulation.gram_study(rng, variant, errors, shape=(12, 10))
            for variant in simulation.VARIANTS
        ]
        yield agreement(f"GRAM's variants, {errors} errors", np.array(ratios))
    for method in simulation.REGRESSIONS:
        studies = [
            simulation.regression_study(rng, method, uneven, (8, 6)) for uneven in (False, True)
        ]
        for name, ratios in zip(
            ("parameters", "predictions"), zip(*studies, strict=True), strict=True
        ):
            yield agreement(f"{method.__name__} {name}", np.array(ratios))
    effects = simulation.factorial_effects(rng, 25)[0, :4]
    met = bool(np.abs(effects - [1.1, 0.8, 0.7, 0.7]).max() < 0.15)
    target = "1.1, 0.8, 0.7, 0.7, within 0.15"
    yield Row("SVD estimator: simulated main effects", listed(effects, ".2f"), target, met)


def listed(values, form):
    return ", ".join(format(value, form) for value in values)
