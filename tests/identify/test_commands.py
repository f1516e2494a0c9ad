"""Identification from the command line, for the built-in classifier and for a third party's."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from sigmaspec import (
    Dataset,
    Evaluation,
    Subspace,
    add_instrument,
    estimate_noise,
    fit_model,
    load_model,
    plot_model,
    save_model,
    testing,
)
from sigmaspec.base import Classifier
from sigmaspec_plugins import AutoClassifier
from tests.support.cli import refusal, rows, run, write_table
from tests.support.identity import second_instrument


@pytest.fixture(scope="module")
def folder(tmp_path_factory, library):
    """Files with a misspelt, a wrong, a blank and a lone label, and the model that they give."""
    folder, data = tmp_path_factory.mktemp("identify"), library.data
    X = np.vstack([data.spectra.values, library.spectra([3])])
    labels = [*np.repeat(["<b>oat", "Rye flour", "=spelt"], 20), "millet"]
    labels[21], labels[5], labels[6] = "rye  FLOUR", "=spelt", ""
    write_table(folder / "spectra.csv", X, data.spectra.axis)
    with (folder / "labels.csv").open("w", newline="") as file:
        table = [(f"s{row}", label, row % 4, row / 7) for row, label in enumerate(labels)]
        csv.writer(file).writerows([("sample", "Grade", "day", "water"), *table])
    write_table(
        folder / "new.csv", library.spectra([1, 1, 2]) * [[1], [0.1], [np.nan]], data.spectra.axis
    )
    arguments = "spectra.csv", "--reference", "labels.csv", "--batches", "day", "-o", "id.model"
    done = run("fit", "identify", *arguments, cwd=folder)
    (folder / "printed.txt").write_text(done.stdout + done.stderr)
    return folder


def test_fit_says_what_it_found_and_predict_gives_the_class(folder):
    printed = (folder / "printed.txt").read_text()
    for line in (
        "Grade: 4 classes, held-out accuracy 0.983",
        "taken as one class: 'Rye flour' = 'rye  FLOUR'",
        "too few samples to validate: millet (1)",
        "labels that seem wrong: s5 (labelled =spelt, but <b>oat with",
        "1 spectra have no Grade, and are left out; the first is 's6'",
    ):
        assert line in printed
    assert ["=spelt", "1", "20", "0", "0"] in map(str.split, printed.splitlines())
    good, weak, empty = rows(run("predict", "id.model", "new.csv", cwd=folder).stdout)
    assert (good["class"], good["verdict"], good["status"]) == ("Rye flour", "identified", "ok")
    assert float(good["probability"]) > 0.9 and good["runner_up"] not in ("", "Rye flour")
    assert (weak["verdict"], weak["status"]) == ("none of these", "outlier")
    assert (empty["class"], empty["status"]) == ("", "rejected")


def test_the_report_shows_the_confusion_and_keeps_labels_as_text(folder):
    run("report", "id.model", cwd=folder)
    page = (folder / "id.html").read_text()
    assert "Confusion of the held-out spectra" in page and "<td>&lt;b&gt;oat<td>18<td>0" in page
    assert "<b>" not in page and "Not cross-validated" not in page


def test_validate_gives_each_class_its_figures(folder):
    arguments = "spectra.csv", "--reference=labels.csv", "--folds=2", "--exclude=s5"
    done = run("validate", "identify", *arguments, cwd=folder)
    found = {row["class"]: row for row in rows(done.stdout)}
    assert (found["Rye flour"]["spectra"], found["millet"]["spectra"]) == ("20", "0")
    assert (found[""]["spectra"], float(found[""]["accuracy"])) == ("58", 1)
    assert "leave out 1 spectra" in done.stderr


def test_the_wrong_command_points_to_the_right_one(folder):
    def refused(*arguments):
        return refusal(*arguments, "spectra.csv", "--reference=labels.csv", "-o", "x", cwd=folder)

    assert "'sigmaspec fit identify' with --property 'Grade'" in refused(
        "fit", "pls", "--property=grade"
    )
    assert "'sigmaspec fit auto'" in refused("fit", "identify", "--property=water")
    assert "one column" in refused("fit", "identify", "--property=day", "--property=grade")
    assert "fit it again" in refused("update", "id.model")


def test_codes_that_look_like_numbers_stay_as_they_were_typed(tmp_path, library):
    write_table(tmp_path / "x.csv", library.data.spectra.values[::3, ::6], range(10))
    write_table(
        tmp_path / "y.csv", np.repeat([["007"], ["1.10"], ["200B"], ["n/a"]], 5, axis=0), ["code"]
    )
    run("fit", "identify", "x.csv", "--reference=y.csv", "--property=Code", "-o", "m", cwd=tmp_path)
    assert load_model(tmp_path / "m").classes == ["007", "1.10", "200B"]


def test_an_unnamed_column_of_codes_and_one_of_lots_are_read_as_typed(tmp_path, library):
    write_table(tmp_path / "x.csv", library.data.spectra.values[::3, ::6], range(10))
    table = np.c_[np.repeat(["007", "1.1", "1.10", "7"], 5), ["1", "2", "3", "3b"] * 5]
    write_table(tmp_path / "y.csv", table, ["code", "run"])
    arguments = "fit", "identify", "x.csv", "--reference=y.csv", "-o", "m"
    for more in (["--batches=run"], ["--read=text=run", "--property=code"]):
        run(*arguments, *more, cwd=tmp_path)
        assert load_model(tmp_path / "m").classes == ["007", "1.1", "1.10", "7"]


def test_validate_keeps_unnamed_replicates_together(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(np.repeat(rng.random((20, 12)), 3, axis=0), 0.001)
    write_table(tmp_path / "x.csv", X, range(12))
    write_table(tmp_path / "y.csv", np.repeat([["a"], ["b"]], 30, axis=0), ["coin"])
    done = run("validate", "identify", "x.csv", "--reference=y.csv", "--folds=3", cwd=tmp_path)
    assert "spectra may repeat others" in done.stderr
    assert float(rows(done.stdout)[-1]["accuracy"]) < 0.75


def test_it_works_on_a_second_instrument_after_transfer(tmp_path, library):
    standards = library.data.spectra.take(range(0, 60, 6))
    write_table(
        tmp_path / "b.csv", second_instrument(standards.values), standards.axis, standards.samples
    )
    arguments = "transfer", library.path, "--instrument=b", "--secondary=b.csv", "-o", "fleet.model"
    assert "10 of 10 get the class that they have on nir" in run(*arguments, cwd=tmp_path).stdout
    assert "leave out --unpaired" in refusal(*arguments, "--unpaired", cwd=tmp_path)
    listed = rows(run("fleet", "fleet.model", cwd=tmp_path).stdout)
    assert [(row["instrument"], float(row["expected_accuracy"])) for row in listed] == [
        ("nir", 1),
        ("b", 1),
    ]
    model, codes = load_model(tmp_path / "fleet.model"), np.arange(90) % 3
    X = second_instrument(library.spectra(codes), seed=1)
    assert "ok" not in model.evaluate(X).status
    for lost in (False, np.arange(60) // 6 == 4):
        result = model.evaluate(np.where(lost, np.nan, X), instrument="b")
        assert (result.values.argmax(axis=1) == codes).all() and result.status.count("ok") > 80
    for foreign in (second_instrument(library.spectra([3] * 20)), 0 * X, X[:, ::-1]):
        assert "ok" not in model.evaluate(foreign, instrument="b").status


class Nearest(Classifier):
    """A third party's: the nearest class mean in the scores, with T² and Q for "none of these"."""

    def fit(self, X, y, sd=None, groups=None, batches=None):
        X, noise = self.calibration_input(X, sd, groups)
        codes, noise = self.label_input(y, len(X)), noise or self.assume_noise(estimate_noise(X), X)
        self.subspace_ = Subspace.fit(X, noise, groups=groups)
        scores = self.subspace_.place(X, noise).projection.scores
        self.means_ = np.array([scores[codes == k].mean(axis=0) for k in np.unique(codes)])
        self.precision_ = np.linalg.inv(np.cov(scores - self.means_[codes], rowvar=False))
        return self

    def classify(self, X, noise):
        placed = self.subspace_.place(X, noise)
        apart = placed.projection.scores[:, None] - self.means_
        p = softmax(-np.sum(apart @ self.precision_ * apart, axis=2) / 2, axis=1)
        return placed.evaluation(p, np.sqrt(p * (1 - p)))


def test_held_out_probabilities_follow_the_order_of_numbered_classes(rng):
    grades = np.tile([2, 10], 8)
    X = rng.normal(np.c_[grades, rng.random(16)] @ rng.normal(size=(2, 12)), 0.01)
    fitted = Nearest().fit(X, grades)
    held_out = fitted.cross_evaluate(Dataset.from_arrays(X, grades))
    assert fitted.classes_[held_out.values.argmax(axis=1)].tolist() == grades.tolist()


def test_a_classifier_saved_without_its_data_has_a_fleet_but_no_standards(rng, tmp_path):
    X = rng.normal(np.tile([[0], [1]], (4, 5)), 0.1)
    save_model(AutoClassifier().fit(X, ["a", "b"] * 4), path := tmp_path / "bare.model")
    (row,) = rows(run("fleet", path).stdout)
    assert (row["instrument"], row["expected_accuracy"]) == ("primary", "")
    assert "from 0 usable spectra" in refusal("standards", path)


class Credulous(Nearest):
    def classify(self, X, noise):
        found = super().classify(X, noise)
        return Evaluation(found.values, found.sd)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore:standards that disagree")
def test_a_third_party_classifier_gets_the_same_service(library):
    testing.check_estimator(Nearest())
    with pytest.raises(AssertionError, match="blank is given a class as ok"):
        testing.check_estimator(Credulous())
    model = fit_model(Nearest(), library.data)
    assert "held-out accuracy 1.000" in model.summary()["grade"]
    standards = library.data.spectra.take(range(0, 60, 6))
    standards = replace(standards, values=second_instrument(standards.values))
    model = add_instrument(model, "b", None, standards, "pds")
    found = model.evaluate(second_instrument(library.spectra([2, 0])), instrument="b").identities
    assert [each.name for each in found] == ["m02", "m00"]
    assert "Held-out probability of each label" in plot_model(model)
