"""The closed forms behind ``auto``, against refitting and differencing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import savgol_filter
from sklearn.gaussian_process.kernels import Matern

from sigmaspec_plugins._auto import fitting, members
from sigmaspec_plugins._auto.kernels import CURVED, LINEAR, View, matern
from sigmaspec_plugins._auto.members import Solution
from sigmaspec_plugins._auto.replicates import unnamed_replicates
from sigmaspec_plugins._auto.ridge import Groups, RidgePath
from sigmaspec_plugins._auto.treatments import regions, treat, whole_spectrum
from sigmaspec_plugins._auto.work import Work
from tests.support.mixtures import bands, mixtures


def refitted_errors(kernel, y, labels, ridge):
    """Solve the bordered system of kernel ridge with an intercept, without each group."""
    errors = np.empty(len(y))
    for label in set(labels):
        out, kept = labels == label, labels != label
        ones = np.ones((kept.sum(), 1))
        inner = kernel[np.ix_(kept, kept)] + ridge * np.eye(kept.sum())
        solved = np.linalg.solve(np.block([[inner, ones], [ones.T, 0]]), np.r_[y[kept], 0])
        errors[out] = kernel[np.ix_(out, kept)] @ solved[:-1] + solved[-1] - y[out]
    return errors


@given(st.integers(0, 1000), st.integers(2, 40), st.integers(1, 60), st.booleans())
def test_held_out_errors_are_those_of_refitting(seed, groups, channels, landmarks):
    rng = np.random.default_rng(seed)
    X, Y = rng.normal(3, 1, (40, channels)), rng.normal(size=(40, 2))
    labels = rng.permutation(np.r_[np.arange(groups), rng.integers(groups, size=40 - groups)])
    kernel = X @ X.T
    if landmarks:
        rows = np.arange(0, 40, 4)
        path = RidgePath.nystroem(kernel[:, rows], rows)
        kernel = kernel[:, rows] @ np.linalg.pinv(kernel[np.ix_(rows, rows)], 1e-12) @ kernel[rows]
    else:
        path = RidgePath.exact(kernel)
    found = path.held_out_errors(Y, Groups.of(labels))
    for place in (14, 20):
        expected = refitted_errors(kernel, Y[:, 1], labels, path.ridges[place])
        np.testing.assert_allclose(found[1, :, place], expected, atol=1e-5)


def test_the_kernel_is_scikit_learns_matern(rng):
    a, b = rng.normal(size=(5, 3)), rng.normal(size=(7, 3))
    np.testing.assert_allclose(matern(a, b), Matern(nu=2.5)(a, b), atol=1e-12)


def test_derivatives_are_scipys_and_stop_at_a_gap(rng):
    X, axis = rng.normal(size=(3, 63)), np.r_[np.arange(30.0), 50 + np.arange(30), 99, 100, 101]
    (treatment,) = (t for t in whole_spectrum(axis) if (t.derivative, t.snv) == (2, ""))
    expected = [savgol_filter(part, 11, 2, deriv=2) for part in (X[:, :30], X[:, 30:60])]
    np.testing.assert_allclose(treatment.apply(X), np.hstack(expected), atol=1e-10)


@pytest.mark.parametrize("kernel", [LINEAR, CURVED[0]])
def test_gradients_are_those_of_differencing(rng, kernel):
    X, Y = mixtures(rng, 20, bands(100))
    whole, change = whole_spectrum(np.arange(100.0)), rng.normal(0, 1e-7, (3, 100))
    for treatment in whole + regions(whole[-1]):
        view = View((whole[0], treatment), rng.random(100 + treatment.outputs))
        solution, _ = Solution.fit(view, kernel, X, Y[:, 0] ** 2, Groups.of(np.arange(20)))
        member, at = solution.member(15, 1.0), X[:3] + 0.01
        expected = (member.predict(treat(at + change)) - member.predict(treat(at - change))) / 2
        found = np.sum(member.gradient(at) * change, axis=1)
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@given(st.integers(1, 300), st.integers(1, 12), st.integers(50, 400))
def test_a_sample_of_rows_is_never_too_large_nor_from_too_few_groups(groups, size, most):
    labels = np.repeat(np.arange(groups), size)
    rows = Groups.of(labels).sample(most)
    assert min(most, len(labels)) / 2 <= len(set(rows)) == len(rows) <= most
    assert len(set(labels[rows])) >= min(groups, 50)


def test_repeats_are_found_but_the_levels_of_a_design_are_not(rng):
    pure, axis = bands(60), np.arange(60.0)
    Y = np.repeat(rng.normal(1, 0.2, (15, 3)), 2, axis=0)
    X = rng.normal(Y @ pure, 0.001)
    assert unnamed_replicates(X, Y, axis).tolist() == np.repeat(np.arange(15), 2).tolist()
    Y = np.repeat(np.eye(3), 10, axis=0)
    assert len(set(unnamed_replicates(rng.normal(Y @ pure, 0.001), Y, axis))) == 30


def test_rows_beyond_the_search_and_the_landmarks_still_improve_the_blend(rng, monkeypatch):
    monkeypatch.setattr(fitting, "_MOST_SEARCHED", 50)
    monkeypatch.setattr(members, "_MOST_LANDMARKS", 100)
    X, Y = mixtures(rng, 2700, bands(12))
    truth = np.sin(6 * Y[:, :1]) * Y[:, 1:2]
    y, treatments, errors = rng.normal(truth, 0.1), whole_spectrum(np.arange(12.0)), []
    for count in (100, 2500):
        done = []
        work = Work(advance=done.append)
        (found,) = fitting.fit_blends(X[:count], y[:count], np.arange(count), treatments, work)
        errors.append(np.std(found.blend.predict(treat(X[2500:])) - truth[2500:, 0]))
        assert 0.9 <= sum(done) <= 1 + 1e-9
    assert errors[1] < errors[0] / 2
    assert found.blend.rmsecv == pytest.approx(np.hypot(0.1, errors[1]), rel=0.05)
