"""Chapter 5 of Andrews (1997)."""

from dataclasses import replace

import numpy as np
import pytest

from sigmaspec import Covariance, Dataset, cross_validate, read_references, read_spectra
from sigmaspec_plugins import MLLRR, MLPCR

AXIS = np.arange(400, 601, 5)
PURE = np.exp(-0.5 * ((AXIS - np.array([[480], [500], [520]])) / 20) ** 2)


def simulated_errors(rng, data_set):
    """Return the prediction errors of PCR, MLPCR and MLLRR on data set 8, 9 or 10."""
    squares = []
    for _ in range(5):
        C = rng.random((120, 3))
        clean = C @ PURE
        floor, slope = 0.01 * clean[:20].max(), 4.394 / 40
        wings = 1 / (1 + np.exp(slope * (AXIS - 460))) + 1 / (1 + np.exp(slope * (540 - AXIS)))
        sd = {
            8: (1 + 19 * wings) * floor + 0 * clean,
            9: np.hypot(floor, 0.2 * clean),
            10: np.hypot(floor, 0.02 * clean),
        }[data_set]
        X, reference_sd = clean + sd * rng.normal(size=sd.shape), 0.2 * C[:20] * (data_set == 10)
        Y = C[:20] + reference_sd * rng.normal(size=(20, 3))
        predictions = [MLPCR(3, "none").fit(X[:20], Y).predict(X[20:])] + [
            method(3, "none").fit(X[:20], Y, sd[:20], reference_sd).predict(X[20:], sd[20:])
            for method in (MLPCR, MLLRR)
        ]
        squares.append(np.mean((np.array(predictions) - C[20:]) ** 2, axis=(1, 2)))
    return np.sqrt(np.mean(squares, axis=0))


def test_noisy_wings_cost_pcr_twice_the_error(rng):
    pcr, mlpcr, mllrr = simulated_errors(rng, 8)
    assert max(mlpcr, mllrr) < pcr / 2


def test_proportional_errors_favour_maximum_likelihood(rng):
    pcr, mlpcr, mllrr = simulated_errors(rng, 9)
    assert max(mlpcr, mllrr) < 0.8 * pcr


def test_errors_in_the_references_favour_mllrr(rng):
    pcr, mlpcr, mllrr = simulated_errors(rng, 10)
    assert mllrr < mlpcr < pcr


@pytest.fixture(scope="module")
def ions(data):
    """Data set 11 as the thesis used it: 350 to 650 nm, less two spectra, in mM."""
    spectra = read_spectra(data / "metal-ions" / "spectra.csv")
    table = read_references(data / "metal-ions" / "references.csv")
    rows = [i for i, name in enumerate(spectra.samples) if name not in ("mix03_r2", "mix06_r3")]
    spectra, kept = spectra.take(rows), spectra.axis >= 350
    X, mixture = spectra.values[:, kept], np.array([name[:5] for name in spectra.samples])
    sd = np.array([X[mixture == name].std(axis=0, ddof=1) for name in mixture])
    Y = 1000 * table.values[rows][:, [table.properties.index(ion) for ion in ("Co", "Cr", "Ni")]]
    spectra = replace(spectra, values=X, axis=spectra.axis[kept])
    return Dataset(spectra, Y, ["Co", "Cr", "Ni"], noise=Covariance.from_sd(sd, X))


@pytest.mark.parametrize(
    ("scheme", "ranks", "published"),
    [
        (
            "leave-one-score-out",
            [3, 4, 5],
            [[0.32, 0.11, 0.38], [0.32, 0.11, 0.37], [0.17, 0.07, 0.33]],
        ),
        ("leave-one-sample-out", [3, 5], [[0.32, 0.11, 0.38], [0.19, 0.07, 0.33]]),
    ],
)
def test_mlpcr_reproduces_table_5_2(ions, scheme, ranks, published):
    found = cross_validate(MLPCR(offsets="none"), ions, ranks, scheme)
    np.testing.assert_allclose(found.rmsecv, published, atol=0.01)


def test_without_errors_it_reproduces_the_pcr_row_of_table_5_2(ions):
    plain = replace(ions, noise=None)
    found = cross_validate(MLPCR(offsets="none"), plain, [3, 4, 5], "leave-one-score-out")
    published = [[8.27, 3.11, 11.57], [8.33, 3.09, 11.53], [5.80, 2.33, 7.63]]
    np.testing.assert_allclose(found.rmsecv, published, atol=0.01)


def test_mllrr_reproduces_table_5_2(ions):
    # The thesis doesn't give its references' errors. The mixtures were made up volumetrically,
    # so they are taken to be nearly exact.
    exact = replace(ions, reference_sd=np.full(ions.references.shape, 0.01))
    found = cross_validate(MLLRR(offsets="none"), exact, [3, 4, 5], "leave-one-sample-out")
    published = [[0.33, 0.11, 0.38], [0.17, 0.07, 0.35], [0.16, 0.07, 0.35]]
    np.testing.assert_allclose(found.rmsecv, published, atol=0.01)
