"""Reactions of any order, and several experiments, against closed forms and simulation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

from sigmaspec import Dataset, SigmaspecError, Spectra, fit_model, load_model, save_model
from sigmaspec_plugins import RateScheme, SequentialDecays, VariableProjection
from tests.support.cli import refusal, rows, run, write_table
from tests.varpro.simulated import RATES, SPECTRA, START, T, exponentials

PURE = np.array([[1.0, 0.2, 0.1, 0.5], [0.1, 1.0, 0.3, 0.2], [0.3, 0.4, 1.2, 0.1]])
INITIAL = {"lean": {"A": 1.0, "B": 0.4}, "rich": {"A": 0.5, "B": 1.5}}
TIMES = {"lean": np.linspace(0, 12, 25), "rich": np.geomspace(0.1, 6, 15)}
LABELS, JOINED = np.repeat([*TIMES], [25, 15]), np.concatenate([*TIMES.values()])


def addition(t, k, A, B):
    """The textbook solution of A + B -> C."""
    growth = np.exp((B - A) * k * t)
    formed = A * B * (growth - 1) / (B * growth - A)
    return np.c_[A - formed, B - formed, formed]


def both(k):
    return np.concatenate([addition(TIMES[name], k, **INITIAL[name]) for name in TIMES])


@given(st.floats(1e-3, 1e3), st.sampled_from([1e-9, 1.0, 1e4]), st.sampled_from([1e-12, 1.0, 1e5]))
def test_closed_forms_and_their_derivatives_hold_in_any_units(speed, amount, time):
    t, k = np.r_[-1, T[::-1], 3, 3] * time, speed / (amount * time)
    left = amount / (1 + 2 * k * amount * t.clip(0))
    scheme, started = RateScheme(["2 A -> B"], {"A": amount}), (t >= 0)[:, None]
    expected = np.c_[left, (amount - left) / 2] * started
    assert_allclose(scheme(t, np.array([k])), expected, atol=1e-8 * amount)
    slopes = np.outer(t * left**2, [-2, 1]) * started
    assert_allclose(scheme.derivatives(t, np.array([k]))[0], slopes, atol=1e-6 * slopes.max())


SIDE = st.lists(st.sampled_from("ABC"), min_size=1, max_size=3).map(sorted).map(tuple)
# No step multiplies the molecules, so nothing explodes.
STEP = st.tuples(SIDE, SIDE).filter(lambda s: s[0] != s[1] and len(s[1]) <= len(s[0]))


@settings(max_examples=15)
@given(st.dictionaries(STEP, st.floats(0.05, 5), min_size=1, max_size=4))
def test_any_scheme_and_its_derivatives_follow_the_law_of_mass_action(steps):
    initial = {name: 0.3 + "ABC".index(name) / 2 for step in steps for name in sum(step, ())}
    scheme = RateScheme([" -> ".join(map(" + ".join, step)) for step in steps], initial)
    species, rates, t = scheme.terms(len(steps)), np.array([*steps.values()]), T[:12]

    def literal(rates):
        def slope(_, c):
            change = np.zeros(len(c), dtype=complex)
            for (taken, made), k in zip(steps, rates, strict=True):
                rate = k * np.prod([c[species.index(name)] for name in taken])
                change += [rate * (made.count(name) - taken.count(name)) for name in species]
            return change

        start = [complex(initial[name]) for name in species]
        return solve_ivp(slope, t[[0, -1]], start, "DOP853", t, rtol=1e-10, atol=1e-12).y.T

    assert_allclose(scheme(t, rates), literal(rates).real, atol=1e-7)
    slopes = [literal(rates + 1e-20j * unit).imag * 1e20 for unit in np.eye(len(rates))]
    assert_allclose(scheme.derivatives(t, rates), slopes, atol=1e-5)


def test_robertsons_stiff_scheme_has_its_known_solution():
    scheme = RateScheme(["A -> B", "2 B -> B + C", "B + C -> A + C"], {"A": 1})
    found = scheme(np.array([40.0]), np.array([0.04, 3e7, 1e4]))
    assert_allclose(found, [[0.7158271, 9.185535e-6, 0.2841637]], rtol=1e-6)


@pytest.mark.parametrize(
    ("step", "name", "species"),
    [
        ("2A -> B", "rate_2A_B", ["A", "B"]),
        ("A+A->B", "rate_2A_B", ["A", "B"]),
        ("H2O2 -> H2O + 0.5 O2", "rate_H2O2_H2O+0.5O2", ["H2O2", "H2O", "O2"]),
        ("S1* -> 2-butene", "rate_S1*_2-butene", ["S1*", "2-butene"]),
        ("excited state -> Chl a", "rate_excited state_Chl a", ["excited state", "Chl a"]),
        ("1 -> 2", "rate_1_2", ["1", "2"]),
    ],
)
def test_steps_are_read_as_a_chemist_writes_them(step, name, species):
    assert (RateScheme([step]).names(1), RateScheme([step]).terms(1)) == ([name], species)


def test_a_name_that_begins_with_a_digit_is_settled_by_the_initial_amounts():
    assert RateScheme(["2NO2 -> N2O4"], {"NO2": 1}).names(1) == ["rate_2NO2_N2O4"]
    assert RateScheme(["2NO2 -> N2O4"], {"NO2": 1}).terms(1) == ["NO2", "N2O4"]
    assert RateScheme(["1CT -> 3CT"], {"1CT": 1, "3CT": 0}).terms(1) == ["1CT", "3CT"]


@pytest.mark.parametrize(
    ("steps", "species"),
    [
        (["S1 -> 3CT", "3CT -> GS"], ["S1", "3CT", "GS"]),
        (["1A -> 3A", "3A -> A"], ["1A", "3A", "A"]),
        (["S1 -> 3Car", "3Car -> Car"], ["S1", "3Car", "Car"]),
        (["1MLCT* -> 3T", "3T -> S0"], ["1MLCT*", "3T", "S0"]),
    ],
)
def test_a_spin_label_is_part_of_the_name_with_one_warning(rng, steps, species):
    Y = rng.normal(SequentialDecays()(T, np.array([1.0, 0.2])) @ [[1, 0.2], [0.3, 1]], 0.001)
    with pytest.warns(RuntimeWarning, match=f"{species[1]} is taken for a spin label") as caught:
        fit = VariableProjection(RateScheme(steps), [2, 0.1]).fit(T, Y)
    assert (fit.estimates_.terms, len(caught)) == (species, 1)
    assert_allclose(fit.parameters_, [1, 0.2], rtol=0.02)


@pytest.mark.parametrize("steps", [["3A -> B"], ["3A -> B", "B -> 3A"], ["3O2 -> 2 O3", "O2 ->"]])
def test_a_joined_three_that_is_plainly_a_count_stays_one(steps):
    assert RateScheme(steps).terms(len(steps))[0] == steps[0].split()[0][1:]


NOT_STEPS = [
    *["A", "A => B", "A <-> B", "A <- B", "A --> B", "A -> B -> C", "A -> B; B -> C", "-> A", 3],
    *["A + -> B", "A -> B +", "Fe2+ -> Fe3+", "A -> A", "A + B -> B + A", "0 A -> B", "-1 A -> B"],
    *["1.5 A -> B", "2*A -> B", "2 * A -> B", "A^2 -> B", "A B -> C", "A, B -> C", "A -> B (k1)"],
    *["A - B -> C", "A*B -> C", "2CT -> S0", "S1 -> 5CT", "2 2A -> B", "2 x A -> B"],
]


@pytest.mark.parametrize("step", NOT_STEPS)
def test_a_step_that_is_not_understood_is_refused_by_name(step):
    with pytest.raises(SigmaspecError) as refused:
        VariableProjection(RateScheme([step]), [1.0]).fit(T, np.exp(-T))
    assert f"'{step}'" in str(refused.value)


@given(st.text("AB12 .+->*", max_size=12))
def test_any_text_is_a_scheme_or_a_clear_error(text):
    try:
        values = RateScheme([f"A{text}-> B"])(T[:3], np.array([0.1]))
    except SigmaspecError as error:
        assert "step" in str(error)
    else:
        assert values[0, 0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial": {"A": -1}}, "amount of A is -1"),
        ({"initial": {"A": "1"}}, "amount of A is '1'"),
        ({"initial": {"A": 0}}, "every initial amount is zero"),
        ({"measured": "AB"}, "give a list"),
        ({"baseline": "no"}, "true or false"),
        ({"irf": True}, "only those can be convolved"),
        ({"steps": ["2 A -> B", "A + A -> B"]}, "given twice"),
    ],
)
def test_options_that_are_not_understood_are_refused(options, message):
    scheme = RateScheme(**{"steps": ["2 A -> B"]} | options)
    with pytest.raises(SigmaspecError, match=message):
        VariableProjection(scheme, [1.0] * (1 + 2 * scheme.irf)).fit(T, np.exp(-T))


def test_a_mass_balance_leaves_the_spectra_open_but_not_the_rate(rng):
    Y = rng.normal(addition(T, 0.7, 1, 0.4) @ PURE, 0.005)
    fit = VariableProjection(RateScheme(["A + B -> C"], INITIAL["lean"]), [20.0]).fit(T, Y)

    def model(_, k, *linear):
        return (addition(T, k, 1, 0.4)[:, :2] @ np.reshape(linear, (2, 4))).ravel()

    x, covariance = curve_fit(model, None, Y.ravel(), np.r_[0.7, np.ones(8)])
    assert_allclose(
        [*fit.parameters_, *fit.standard_errors_], [x[0], covariance[0, 0] ** 0.5], 1e-4
    )
    assert "A, B and C aren't determined" in fit.estimates_.remarks["dependent-terms"]
    assert np.isinf(fit.coefficient_errors_).all()
    assert fit.evaluate([Y]).status == ["ok"]


def joint_reference(Y):
    def model(_, k, *linear):
        return (both(k) @ np.reshape(linear, (3, 4))).ravel()

    x, covariance = curve_fit(model, None, Y.ravel(), np.r_[0.7, PURE.ravel()], xtol=1e-12)
    return x, np.sqrt(np.diag(covariance))


def test_experiments_with_their_own_times_and_amounts_share_a_rate_and_spectra(rng, tmp_path):
    Y, order = rng.normal(both(0.7) @ PURE, 0.005), rng.permutation(40)
    fit = VariableProjection(RateScheme(["A + B -> C"]), [0.1], initial=INITIAL, restarts=0)
    fit.fit(JOINED[order], Y[order], experiments=LABELS[order])
    x, errors = joint_reference(Y)
    assert fit.estimates_.remarks == {}
    assert_allclose(np.r_[fit.parameters_, fit.coefficients_.ravel()], x, rtol=1e-5)
    assert_allclose(np.r_[fit.standard_errors_, fit.coefficient_errors_.ravel()], errors, 1e-4)
    expected = addition(T, x[0], **INITIAL["rich"]) @ x[1:].reshape(3, 4)
    assert_allclose(fit.predict(T, experiments="rich"), expected, atol=1e-6)
    save_model(fit, tmp_path / "k.model")
    assert_allclose(load_model(tmp_path / "k.model").predict([Y[order]]), x[0], rtol=1e-5)


def test_without_initial_amounts_each_experiment_has_its_own_coefficients(rng):
    blocks = np.hstack([exponentials(JOINED, RATES) * (name == LABELS)[:, None] for name in TIMES])
    truth = np.r_[SPECTRA, 3 * SPECTRA[::-1]]
    Y = rng.normal(blocks @ truth, 0.01)
    for basis in (exponentials, "parallel-decays"):
        fit = VariableProjection(basis, START).fit(JOINED, Y, experiments=LABELS)
        assert np.all(np.abs(fit.parameters_ - RATES) < 3 * fit.standard_errors_)
        assert np.all(np.abs(fit.coefficients_ - truth) < 4 * fit.coefficient_errors_)
    assert fit.estimates_.terms == ["decay_1@lean", "decay_2@lean", "decay_1@rich", "decay_2@rich"]


SCHEME = "--set", 'basis=rate-scheme:steps=["A + B -> C"]', "--set", "start=[0.1]"


@pytest.mark.parametrize("column", ["sample", "run", "number"])
@pytest.mark.study
def test_a_long_table_of_experiments_is_fitted_from_the_command_line(rng, tmp_path, column):
    Y, names = rng.normal(both(0.7) @ PURE, 0.005), ["1", "2"] if column == "number" else [*TIMES]
    headings = "a,b,c,d" if column == "number" else "400,450,500,550"

    def write(path, names):
        lines = zip(np.repeat(names, [25, 15]), JOINED, Y, strict=True)
        first = "" if column == "sample" else "sample,"
        body = [
            ",".join(map(str, [f"r{k}"] * bool(first) + [n, t, *y]))
            for k, (n, t, y) in enumerate(lines)
        ]
        (tmp_path / path).write_text("\n".join([f"{first}{column},time,{headings}", *body]))

    write("runs.csv", names)
    initial = f"initial={{{names[0]}={{A=1, B=0.4}}, {names[1]}={{A=0.5, B=1.5}}}}"
    settings = *SCHEME, "--set", initial, "--set", f"experiment={column}"
    printed = run("fit", "varpro", "runs.csv", *settings, "-o", "k.model", cwd=tmp_path).stdout
    assert f"experiments: {names[0]} (25 points), {names[1]} (15 points)" in printed
    (row,) = rows(run("predict", "k.model", "runs.csv", cwd=tmp_path).stdout)
    found = [float(row["rate_A+B_C"]), float(row["rate_A+B_C_sd"])]
    assert_allclose(found, np.array(joint_reference(Y))[:, 0], rtol=1e-4)
    assert row["status"] == "ok"

    write("swapped.csv", names[::-1])
    assert "the model's experiments" in refusal("predict", "k.model", "swapped.csv", cwd=tmp_path)
    if column == "run":
        run("report", "k.model", cwd=tmp_path)
        assert "Fit and residuals of rich" in (tmp_path / "k.html").read_text(encoding="utf-8")


def test_traces_or_matrices_are_experiments_by_their_names(rng, tmp_path):
    X = rng.normal([addition(T, 0.7, **amounts) @ PURE for amounts in INITIAL.values()], 0.002)
    X[1, 30:] = np.nan
    estimator = VariableProjection(RateScheme(["A + B -> C"]), [0.1], initial=INITIAL)
    stack = Spectra(X, np.arange(4.0), [*INITIAL], row_axis=T)
    with pytest.raises(SigmaspecError, match="pass it through arrange"):
        fit_model(estimator, Dataset(stack))
    model = fit_model(estimator, Dataset(estimator.arrange(stack)))
    assert model.predict(model.conform(stack).values) == pytest.approx(0.7, rel=0.01)

    write_table(tmp_path / "y.csv", X[:, :, 0], T, [*INITIAL])
    initial = "initial={lean={A=1, B=0.4}, rich={A=0.5, B=1.5}}"
    run("fit", "varpro", "y.csv", *SCHEME, "--set", initial, "-o", "k.model", cwd=tmp_path)
    (row,) = rows(run("predict", "k.model", "y.csv", cwd=tmp_path).stdout)
    assert float(row["rate_A+B_C"]) == pytest.approx(0.7, rel=0.02)


@pytest.mark.parametrize(
    ("basis", "initial", "labels", "message"),
    [
        (None, INITIAL, None, "say whose each point is"),
        (None, INITIAL, LABELS[1:], "39 labels of experiments for 40"),
        (None, {"lean": {"A": 1}}, LABELS, "map each of the experiments lean, rich"),
        (None, INITIAL | {"rich": {"X": 1}}, LABELS, "no species 'X'"),
        ("parallel-decays", INITIAL, LABELS, "only a rate-scheme has initial amounts"),
    ],
)
def test_experiments_that_do_not_match_are_refused(basis, initial, labels, message):
    estimator = VariableProjection(basis or RateScheme(["A + B -> C"]), [1.0], initial=initial)
    with pytest.raises(SigmaspecError, match=message):
        estimator.fit(JOINED, both(0.7), experiments=labels)


def consecutive(t, initial):
    """A + B -> C and 2 C -> D, at the rates 0.9 and 0.25, by another integrator."""

    def slope(_, c):
        first, second = 0.9 * c[0] * c[1], 0.25 * c[2] ** 2
        return [-first, -first, first - 2 * second, second]

    return solve_ivp(slope, (0, t[-1]), [*initial.values(), 0, 0], t_eval=t, rtol=1e-9).y.T


@pytest.mark.study
@pytest.mark.parametrize("case", ["dimerisation", "addition", "joint", "joint-of-two-steps"])
def test_intervals_of_second_order_rates_cover(rng, case):
    t, labels, initial, rates = T[:30], None, None, [0.7]
    if case == "dimerisation":
        left = 0.8 / (1 + 2 * 0.7 * 0.8 * t)
        scheme, clean = (
            RateScheme(["2 A -> B"], {"A": 0.8}),
            np.c_[left, (0.8 - left) / 2] @ PURE[:2],
        )
    elif case == "addition":
        scheme, clean = RateScheme(["A + B -> C"], INITIAL["lean"]), addition(t, 0.7, 1, 0.4) @ PURE
    else:
        t, labels, initial = JOINED, LABELS, INITIAL
        scheme, clean = RateScheme(["A + B -> C"]), both(0.7) @ PURE
    if case == "joint-of-two-steps":
        scheme, rates = RateScheme(["A + B -> C", "2 C -> D"], measured=[*"ABCD"]), [0.9, 0.25]
        clean = np.concatenate([consecutive(TIMES[name], INITIAL[name]) for name in TIMES])
    estimator = VariableProjection(scheme, np.multiply(rates, 1.3), restarts=0, initial=initial)
    runs = 400 // len(rates)
    fits = [
        estimator.fit(t, rng.normal(clean, 0.01), experiments=labels).estimates_
        for _ in range(runs)
    ]
    lower, upper = np.moveaxis([fit.intervals(0.95) for fit in fits], -1, 0)
    print(case, covered := np.mean((lower < rates) & (rates < upper)))
    assert 0.92 <= covered <= 0.98
    assert_allclose(np.mean([fit.parameters for fit in fits], axis=0), rates, rtol=0.01)
