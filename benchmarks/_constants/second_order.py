"""Simulated chromatograms that strain ``align``, BLLS and GRAM."""

import numpy as np

from sigmaspec import Dataset, fit_model
from sigmaspec_plugins import BLLS, Align, Crop
from tests.second_order.simulation import runs

from . import tally


def scored(results):
    """Tally (evaluation, true amounts) pairs, by the first analyte."""
    parts = [
        (found.values[:, 0] - truth, found.sd[:, 0], np.array(found.status) == "ok")
        for found, truth in results
    ]
    return tally(*map(np.concatenate, zip(*parts, strict=True)))


def alignment():
    """An analyte drifts beside a peak of any size, whose spectrum is more or less like its own."""
    rng, results = np.random.default_rng(0), []
    for apart, spectrum in [(3, 19), (3, 15), (6, 13), (12, 12), (12, 12.5), (26, 12), (26, 14)]:
        run = {"times": (40, 40 + apart), "peaks": (12, spectrum), "width": 2, "rows": 100}
        standard = Dataset.from_arrays(runs(rng, [[1, 0]], [0], **run), [1])
        steps = [Crop(rows=[32, 48]), Align()]
        model = fit_model(BLLS(interferents=1), standard, preprocessing=steps)
        C = 10 ** rng.uniform([-1.7, -1], [0.1, 0.5], (16, 2))
        results.append((model.evaluate(runs(rng, C, rng.uniform(-8, 8, 16), **run)), C[:, 0]))
    return scored(results)


PACKAGE = "sigmaspec_plugins._second_order"
STUDIES = {
    alignment: {
        f"{PACKAGE}.retention": "_OVERLAP _ANY_OVERLAP _SHAPE _FOUND _CERTAIN _AS_GOOD _NEARER",
    },
}
