"""Transfer from routine spectra alone."""

from dataclasses import replace

import numpy as np
import pytest

from sigmaspec import SigmaspecError, add_instrument, fit_model, save_model
from sigmaspec.testing import simulated_dataset
from sigmaspec_plugins import MLPCR
from tests.support import corn, corpus
from tests.support.cli import refusal, rows, run, write_table
from tests.transfer.instruments import SMALL, Instrument, Plant, error
from tests.transfer.studies import coverage, flagged

FIRST, SECOND = Instrument(axis=SMALL), Instrument(0.05, 1.5, offset=0.05, axis=SMALL[::-1])


def transferred(seed=0, routine=lambda amounts: amounts, edit=lambda X: X):
    plant = Plant(seed, constituents=3)
    model, amounts = plant.calibrate(instrument=FIRST), plant.samples(200)
    spectra = plant.measure(routine(plant.samples(40)), SECOND)
    fleet = add_instrument(
        model, "b", None, replace(spectra, values=edit(spectra.values)), "unpaired"
    )
    return fleet, plant.measure(amounts, SECOND).values, amounts


def test_the_error_bars_cover_what_the_means_leave():
    found = [(f.evaluate(X, None, "b"), Y) for f, X, Y in map(transferred, range(10))]
    assert np.mean([error(result.values, Y) for result, Y in found]) < 0.3 * 0.2
    assert np.mean([coverage(result, Y) for result, Y in found]) > 0.95
    assert np.mean([flagged(result) for result, _ in found]) < 0.03


def test_a_property_that_never_varied_changes_nothing_for_the_others():
    data, routine = simulated_dataset(), simulated_dataset(seed=1).spectra
    constant = replace(data, references=np.c_[data.references[:, :2], np.ones(40)])
    without = replace(data, references=data.references[:, :2], properties=["a", "b"])
    fleets = [
        add_instrument(fit_model(MLPCR(3), each), "b", None, routine, "unpaired")
        for each in (constant, without)
    ]
    three, two = (fleet.predict(routine.values, instrument="b") for fleet in fleets)
    np.testing.assert_allclose(three, np.c_[two, np.ones(40)])


def test_a_narrow_product_off_the_centre_widens_the_error_bars():
    fleet, X, Y = transferred(routine=lambda amounts: 1.2 + 0.3 * (amounts - 1))
    result = fleet.evaluate(X, None, "b")
    assert error(result.values, Y) > 0.15
    assert coverage(result, Y) > 0.85


def test_gaps_another_unit_and_a_blank_among_the_routine_spectra_cost_little():
    def spoil(X):
        X[3], X[5:9, 20:40] = 10, np.nan
        return 1000 * X

    with pytest.warns(UserWarning, match="unlike the rest: s3$"):
        fleet, X, Y = transferred(edit=spoil)
    plain = transferred()[0].predict(X, None, "b")
    assert error(fleet.predict(1000 * X, None, "b"), Y) < 1.5 * error(plain, Y)


@pytest.mark.parametrize(
    "edit",
    [
        lambda X: X[:, ::-1],
        lambda X: 10**-X,
        lambda X: X - X.mean(axis=0),
        lambda X: X[0] + X / 1e3,
    ],
    ids=["reversed", "transmittance", "no product", "one sample"],
)
def test_spectra_of_something_else_are_refused(edit):
    with pytest.raises(
        SigmaspecError, match=r"instruments differ too much.*aren't of the same product"
    ):
        transferred(edit=edit)


@pytest.mark.filterwarnings("ignore:instrument .* can't predict")
def test_another_real_product_is_refused_and_another_make_of_instrument_is_not(data):
    model = fit_model(MLPCR(8), corn.load(data, "m5"))
    for name in ("nirsoil", "cassava", "diesel", "mayonnaise"):
        with pytest.raises(SigmaspecError, match="aren't of the same product"):
            spectra = corpus.load(data, name).calibration.spectra.take(range(40))
            add_instrument(model, "b", None, spectra, "unpaired")
    model = fit_model(MLPCR(8), corpus.load(data, "sugarcane").calibration)
    for name in ("nano", "tellspec", "micronir2200"):
        spectra = corpus.load(data, "sugarcane", name).calibration.spectra
        assert add_instrument(model, name, None, spectra, "unpaired").instruments[1] == name


def test_the_command_says_what_it_assumed(tmp_path):
    plant = Plant(constituents=3)
    save_model(plant.calibrate(instrument=FIRST), tmp_path / "a.model")
    for count in (5, 30):
        spectra = plant.measure(plant.samples(count), SECOND)
        write_table(tmp_path / f"{count}.csv", spectra.values, spectra.axis)
    command = (
        "transfer",
        "a.model",
        "--instrument",
        "b",
        "--unpaired",
        "-o",
        "b.model",
        "--secondary",
    )
    assert "needs 10 of each" in refusal(*command, "5.csv", cwd=tmp_path)
    assert "leave out --method" in refusal(*command, "30.csv", "--method", "ds", cwd=tmp_path)
    assert "assumed: that both instruments" in run(*command, "30.csv", cwd=tmp_path).stdout
    listed = rows(run("fleet", "b.model", cwd=tmp_path).stdout)[-1]
    assert (listed["method"], listed["standards"]) == ("unpaired", "0")
    run("report", "b.model", "-o", "b.html", cwd=tmp_path)
    assert "same range of product" in (tmp_path / "b.html").read_text()


@pytest.mark.parametrize("method", ["unpaired", "offset"])
def test_a_transfer_that_cannot_predict_says_so(tmp_path, method):
    plant = Plant(constituents=3)
    model = plant.calibrate(instrument=FIRST)
    save_model(model, tmp_path / "a.model")
    # The second instrument's readings carry a large error that looks like constituent a.
    amounts = plant.amounts + [0.9, 0, 0] * plant.rng.normal(size=plant.amounts.shape)
    spectra = plant.measure(amounts, FIRST)
    write_table(tmp_path / "b.csv", spectra.values, spectra.axis)
    options = "--instrument", "b", "--secondary", "b.csv", "--method", method, "-o", "b.model"
    done = run("transfer", "a.model", *options, cwd=tmp_path)
    assert "can't predict: a\n" in done.stdout
    error = done.stdout.partition("a: expected error ")[2].split()[0].rstrip(";")
    assert f"instrument 'b' can't predict a (its error of {error} is" in done.stderr
