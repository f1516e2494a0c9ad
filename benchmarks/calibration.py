"""The accuracy of the calibrations, of their error bars and of their limits."""

import numpy as np

from sigmaspec import fit_model
from sigmaspec_plugins import MLLRR, MLPCR, PLS
from tests.framework.test_limits import SD, false_alarms
from tests.framework.test_settings_and_ranks import against_pls
from tests.regression.test_intervals import STEPS, coverage
from tests.support import corn, corpus
from tests.trust.test_real_data import flagged, served

from ._harness import DATA, Row

NEEDS_DATA = True


def span(shares):
    return f"{min(shares):.1%} to {max(shares):.1%}"


def interpolated(X):
    channels = np.arange(X.shape[1])
    return np.array([np.interp(channels, channels[x == x], x[x == x]) for x in X])


def as_fitted(split, method, **settings):
    return served(split, method, error_model=split.error_model, **settings)


def corpus_rows():
    splits = {name: corpus.load(DATA, name) for name in corpus.NAMES}
    for label, method in (("MLPCR at rank 12", MLPCR(12)), ("PLS at rank 12", PLS(12))):
        whole = {name: as_fitted(split, method) for name, split in splits.items()}
        share = np.median([flagged(whole[name]) for name in corpus.STEADY])
        yield Row(f"{label}: median flagged, steady sets", f"{share:.1%}", "3%", share <= 0.03)
        raw = (as_fitted(splits[name], method, steps=False) for name in corpus.STEADY)
        share = np.median(list(map(flagged, raw)))
        yield Row(f"{label}: the same with no preprocessing", f"{share:.1%}", "3%", share <= 0.03)
        results = ((splits[name], whole[name]) for name in corpus.STEADY)
        share = np.median([split.coverage(r.values, r.sd) for split, r in results])
        yield Row(f"{label}: median coverage", f"{share:.1%}", "90 to 99%", 0.9 <= share <= 0.99)
        yield Row(f"{label}: shifted wheat flagged", f"{flagged(whole['wheat-kernels']):.0%}")
        changes = [
            split.ratio(as_fitted(split, method, missing=0.01).values)
            / split.ratio(whole[name].values)
            for name, split in splits.items()
        ]
        name, worst = f"{label}: RMSEP with 1% of cells missing, worst set", max(changes)
        yield Row(name, f"{worst:.2f}x", "1.1x", worst <= 1.1)
    ratio = corpus.geometric_mean(map(against_pls, splits.values()))
    yield Row("MLPCR with its ranks chosen, over PLS's RMSEP", f"{ratio:.2f}x", "1x", ratio <= 1)


def run():
    yield from corpus_rows()
    m5 = corn.load(DATA, "m5")
    X, truth = m5.spectra.values[corn.TEST], m5.references[corn.TEST]
    models = [fit_model(m(corn.RANK), m5.take(corn.TRAIN)) for m in (MLPCR, MLLRR, PLS)]
    scores = [corn.score(model.predict(X), m5) for model in models]
    figure = ", ".join(f"{score:.3f}" for score in scores)
    yield Row("Corn score on m5: MLPCR, MLLRR, PLS", figure, "0.32", scores[0] <= 0.32)

    for width in (70, 210):
        gapped = list(corn.with_gaps(X, width))
        ours = np.mean([corn.score(models[0].predict(x), m5) for x in gapped])
        filled = map(models[0].calibration.estimator.evaluate, map(interpolated, gapped))
        theirs = np.mean([corn.score(result.values, m5) for result in filled])
        name = f"The same with {width} channels missing: projected, interpolated"
        yield Row(name, f"{ours:.3f}, {theirs:.1f}", "15% worse", ours <= 1.15 * scores[0])

    values, sd = models[0].predict(X, return_std=True)
    covered = np.mean(np.abs(values - truth) < 1.96 * sd)
    yield Row("95% intervals on corn cover", f"{covered:.0%}", "85%", covered >= 0.85)

    rng = np.random.default_rng(1)
    shares = [coverage(rng, MLPCR(3), steps, gaps) for steps in STEPS for gaps in (0, 0.3)]
    name = "95% intervals cover, simulated, with and without gaps and preprocessing"
    yield Row(name, span(shares), "92 to 98%", min(shares) >= 0.92 and max(shares) <= 0.98)

    cases = [{}, {"missing": 0.3}, {"leftover": 3 * SD}, {"scale": 1e-7}]
    shares = [false_alarms(rng, **case) for case in cases]
    name = "99% limits flag, simulated: 30 x 700, gaps, a leftover component, scale 1e-7"
    yield Row(name, span(shares), "0.5 to 2%", min(shares) >= 0.005 and max(shares) <= 0.02)
