"""Every kind of model can be updated, those of earlier releases too."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sigmaspec import Dataset, add_instrument, fit_model, load_model, save_model, update_model
from sigmaspec.testing import simulated_dataset
from sigmaspec_plugins import MLPCR, ReplicateError
from tests.transfer.instruments import error
from tests.updating.conftest import SECOND

RELEASED = sorted((Path(__file__).parents[1] / "release" / "files" / "1.0.0").glob("*.model"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.stem)
@pytest.mark.study
def test_a_released_model_learns_a_bias_on_each_instrument(path, rng, tmp_path):
    model = load_model(path)
    for name in {model.instrument, model.instruments[-1]}:
        template = model.template(name)
        spectra = template.take(np.arange(6) % len(template.values))
        X = spectra.values * rng.normal(1, 1e-5, spectra.values.shape)
        before = model.evaluate(X, spectra.sd, name)
        bias = 20 * before.sd.mean(axis=0)
        spectra = replace(spectra, values=X, samples=list("uvwxyz"))
        data = Dataset(spectra, before.values + bias, model.properties)
        save_model(update_model(model, data, name), tmp_path / "new.model")
        after = load_model(tmp_path / "new.model").evaluate(X, spectra.sd, name)
        np.testing.assert_allclose(np.mean(after.values - before.values, axis=0), bias, rtol=0.1)


@pytest.mark.parametrize("errors", ["replicates", "stated"])
def test_a_refit_keeps_the_calibrations_errors(errors):
    known, new, test = map(simulated_dataset, range(3))
    if errors == "stated":
        sd = np.full(known.spectra.values.shape, 0.002)
        known = replace(known, spectra=replace(known.spectra, sd=sd))
    model = fit_model(MLPCR(3), known, error_model=ReplicateError() if errors != "stated" else None)
    updated = update_model(model, new)
    assert len(updated.template().values) == 40 + 20
    assert updated.calibration.errors_stated
    before, after = (each.evaluate(test.spectra.values) for each in (model, updated))
    assert error(after.values, test.references) < 1.05 * error(before.values, test.references)
    np.testing.assert_allclose(after.sd.mean(), before.sd.mean(), rtol=0.3)


def test_an_instrument_keeps_what_it_learnt_when_the_primary_is_refitted(works):
    fleet = add_instrument(works.model, "b", None, works.sample(30, SECOND).spectra, "unpaired")
    learnt, test = update_model(fleet, works.sample(12, SECOND), "b"), works.sample(200, SECOND)
    later = update_model(learnt, works.sample(20))
    assert later.lineage[-1].actions["first"][0].startswith("refitted")
    errors = [
        error(m.predict(test.spectra.values, None, "b"), test.references) for m in (learnt, later)
    ]
    assert errors[1] < 1.5 * errors[0]
