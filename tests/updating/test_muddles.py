"""Laboratory tables that don't go with their spectra, and samples that only look alike."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from sigmaspec import Dataset, SigmaspecError, fit_model, update_model, wrong_references
from sigmaspec._updating.pairing import Pairing
from sigmaspec.testing import simulated_dataset
from sigmaspec_plugins import MLPCR
from tests.transfer.instruments import error
from tests.transfer.studies import coverage
from tests.updating.conftest import SECOND

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def slipped_from(row):
    return lambda Y: np.r_[Y[:row], np.roll(Y[row:], 1, 0)]


@pytest.mark.parametrize("offset", [0, 0.02], ids=["same lamp", "new lamp"])
@pytest.mark.parametrize(
    ("muddle", "cause"),
    [
        (lambda Y: np.roll(Y, 1, 0), "out of step, and each fits the spectrum 1 row before"),
        (lambda Y: np.roll(Y, -3, 0), "out of step, and each fits the spectrum 3 rows after"),
        (lambda Y: np.c_[Y[:, :2], np.roll(Y[:, 2], 1)], "values of c don't.*out of step"),
        (lambda Y: Y[::-1], "reverse order"),
        (lambda Y: Y[:, [0, 2, 1]], "b and c change places"),
        (lambda Y: Y[np.argsort(Y[:, 0])], "other samples' values"),
        (lambda Y: np.c_[np.sort(Y[:, 0]), Y[:, 1:]], "values of a don't.*other samples'"),
        (slipped_from(4), "lost a row|out of step"),
    ],
)
def test_values_that_do_not_follow_the_spectra_are_refused_with_the_cause(
    works, muddle, cause, offset
):
    new = works.sample(12, offset=offset)
    with pytest.raises(SigmaspecError, match=cause):
        update_model(works.model, replace(new, references=muddle(new.references)))


@pytest.mark.parametrize("rows", [1, 2, 4])
def test_so_are_those_of_replicates(rows):
    model, new = fit_model(MLPCR(3), simulated_dataset()), simulated_dataset(seed=1)
    with pytest.raises(SigmaspecError, match="don't follow the spectra"):
        update_model(model, replace(new, references=np.roll(new.references, rows, 0)))


def test_so_are_those_of_another_instrument(works):
    new = works.sample(8, SECOND)
    new = replace(new, references=np.roll(new.references, 1, 0))
    with pytest.raises(SigmaspecError, match="spectra of second: they are out of step"):
        update_model(works.with_second("response"), new, "second")


def test_ten_noisy_values_a_row_out_are_mostly_refused_and_sound_ones_are_not(rng):
    def refused(rows):
        truth = rng.normal(0, 3, (10, 1))
        predicted, values = rng.normal(truth), np.roll(truth, rows, 0)
        try:
            Pairing("first", ["a"], predicted, values, values, np.ones(1)).check_order()
        except SigmaspecError:
            return True
        return False

    assert sum(refused(1) for _ in range(50)) >= 40
    assert not any(refused(0) for _ in range(100))


@pytest.mark.parametrize(("count", "first"), [(3, 0), (4, 0), (4, 2), (6, 3), (12, 7), (12, 9)])
def test_a_muddle_that_is_too_short_to_refuse_never_gives_wrong_results_that_look_good(
    works, count, first
):
    test = works.sample(100)
    for _ in range(5):
        new = works.sample(count)
        new = replace(new, references=slipped_from(first)(new.references))
        try:
            with warnings.catch_warnings(action="ignore"):
                updated = update_model(works.model, new)
        except SigmaspecError:
            continue
        result = updated.evaluate(test.spectra.values)
        assert np.mean(np.abs(result.values - test.references) > 4 * result.sd) < 0.02


def test_a_change_of_bias_beyond_the_products_whole_range_is_learnt(works):
    new = works.sample(12)
    new.references[6:] += 3
    test = works.sample(50, bias=3)
    assert (
        error(update_model(works.model, new).predict(test.spectra.values), test.references) < 1e-3
    )


@pytest.mark.parametrize("prefix", ["", "Sample ", "tank-"])
def test_samples_that_share_only_a_reused_name_and_a_rounded_value_are_all_kept(works, prefix):
    known = works.model.calibration.data
    model = fit_model(
        MLPCR(3), Dataset(known.spectra, known.references[:, :1].round(1), ["a"]), "first"
    )
    for _ in range(4):
        new = works.sample(25)
        spectra = replace(new.spectra, samples=[f"{prefix}{k + 1}" for k in range(25)])
        model = update_model(model, Dataset(spectra, new.references[:, :1].round(1), ["a"]))
    assert len(model.corrections["first"].samples.references) == 100


@pytest.mark.parametrize("unit", [1e-9, 1e-15, 1e9])
def test_values_of_any_size_are_learnt_and_can_be_corrected(works, unit):
    def scaled(data):
        return replace(data, references=unit * data.references)

    model, new = (
        fit_model(MLPCR(3), scaled(works.model.calibration.data)),
        works.sample(8, bias=0.01),
    )
    updated, test = update_model(model, scaled(new)), works.sample(50)
    amended = update_model(updated, scaled(replace(new, references=new.references - 0.01)))
    for each, bias in ((updated, 0.01), (amended, 0)):
        assert error(each.predict(test.spectra.values) / unit, test.references + bias) < 3e-4


@pytest.mark.parametrize("offset", [0, 0.02], ids=["same lamp", "new lamp"])
@pytest.mark.parametrize("blank", [np.nan, 0.0, "gap"], ids=str)
def test_a_blank_replicate_is_named_and_its_twin_is_learnt_from(works, blank, offset):
    new = works.sample(4, bias=0.01, offset=offset)
    twice = new.take(np.repeat(np.arange(4), 2))
    if isinstance(blank, str):
        twice.spectra.values[2, 10:70] = np.nan
    else:
        twice.spectra.values[2] = blank
    with pytest.warns(UserWarning, match="kept out a replicate of n1"):
        updated = update_model(works.model, twice)
    stored = updated.corrections["first"].samples.spectra.values
    np.testing.assert_array_equal(stored, new.spectra.values)
    test = works.sample(50, bias=0.01, offset=offset)
    assert coverage(updated.evaluate(test.spectra.values), test.references) > 0.85


@pytest.mark.parametrize("count", [4, 10, 50, 500])
@pytest.mark.parametrize("sd", [None, 1, 0.1])
def test_the_rule_seldom_blames_a_sound_set_whatever_its_error_bars(rng, count, sd):
    errors = rng.normal(size=(count, 400))
    assert wrong_references(errors, sd).any(axis=0).mean() < (0.1 if count == 4 else 0.04)
    errors[0] = 40 if count == 4 else 12
    assert wrong_references(errors, sd)[0].mean() > 0.98


def test_the_rule_blames_nothing_within_five_error_bars_nor_one_of_two_values():
    errors = np.r_[np.full(20, 0.01), 4.9, -5.1, np.nan]
    assert np.flatnonzero(wrong_references(errors, 1)).tolist() == [21]
    assert not wrong_references([0, 100], 1).any()
