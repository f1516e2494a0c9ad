"""A drifting instrument turns uncertain while its results are still near, and no other does."""

import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sigmaspec import Dataset, add_instrument, fit_model, save_model, update_model
from sigmaspec_daemon._drift_shapes import NAMES, DriftShapes
from sigmaspec_daemon._monitor.drift import ShapeDrift
from sigmaspec_daemon._monitor.drift_filters import DriftFilters
from sigmaspec_plugins import MLPCR, SNV
from tests.daemon.drifts import SHAPES, bias, drifting
from tests.support import cli, corn, corpus, mixtures
from tests.support.monitor import forked_monitor

DRIFTING = ["uncertain", "maintenance-required", "drift"]


def bias_at_the_alarm(monitor, name, model, X, drifted, step=20):
    for sent in range(step, len(X), step):
        last = slice(sent - step, sent)
        monitor.deliver(name, drifted[last])
        if "drift" in monitor.state(name):
            return bias(model, X[last], drifted[last])
    return np.inf


def alarms(monitor, name):
    sql = "SELECT detail FROM events WHERE instrument = ? AND kind = 'alarm'"
    return [detail for detail in monitor.column(sql, name) if detail.startswith("drift")]


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim):
    names = [*SHAPES, "campaigns", "gaps", "hidden", "repaired"]
    instruments = {name: sim.instrument() for name in names}
    with forked_monitor(tmp_path_factory.mktemp("drift"), instruments) as monitor:
        yield monitor


@pytest.mark.parametrize("shape", ["offset", "tilt", "cooling", "shift"])
def test_a_drifting_lamp_is_caught_before_results_are_two_sd_out(monitor, sim, rng, shape):
    X = sim.draw(rng, 400)[0]
    drifted = drifting(sim.model, X, shape, per_sd=100)
    assert 0.5 < bias_at_the_alarm(monitor, shape, sim.model, X, drifted) < 2
    assert monitor.state(shape) == DRIFTING


def test_a_slow_drift_that_is_nearly_a_change_of_composition_is_caught_too(monitor, sim, rng):
    # Little of a tilted gain lies outside the model, so it takes the longest average.
    X = sim.draw(rng, 3200)[0]
    drifted = drifting(sim.model, X, "tilted-gain", per_sd=1000)
    assert 0.5 < bias_at_the_alarm(monitor, "tilted-gain", sim.model, X, drifted, step=100) < 2.5
    assert "a tilted gain" in alarms(monitor, "tilted-gain")[0]


def test_a_new_lamp_ends_the_alarm_for_good(monitor, sim, rng):
    monitor.deliver("repaired", drifting(sim.model, sim.draw(rng, 900)[0], "tilted-gain", 100))
    assert monitor.state("repaired")[2:] == ["drift"]
    monitor.deliver("repaired", sim.draw(rng, 100)[0])
    assert monitor.state("repaired")[1:] == ["good"]
    monitor.deliver("repaired", sim.draw(rng, 2000)[0])
    assert len(alarms(monitor, "repaired")) == 1


def test_an_alarm_outlasts_a_change_that_only_makes_the_drift_harder_to_see(monitor, sim, rng):
    X = sim.draw(rng, 700)[0]
    X[100:] += 0.0006
    monitor.deliver("hidden", X[:300])
    assert monitor.state("hidden")[1:] == DRIFTING[1:]
    X[300:, :12] = X[300:, -12:] = np.nan
    monitor.deliver("hidden", X[300:])
    assert bias(sim.model, X[300:] - 0.0006, X[300:]) > 1
    assert (len(alarms(monitor, "hidden")), monitor.state("hidden")[2:]) == (1, ["drift"])
    assert not monitor.query(
        "SELECT 1 FROM events WHERE instrument = 'hidden' AND kind = 'alarm-cleared'"
    )


def test_campaigns_of_one_composition_after_another_are_no_drift(monitor, sim, rng):
    Y = np.repeat(rng.uniform(0.65, 1.35, (15, 3)), 120, axis=0)
    monitor.deliver("campaigns", sim.spectra(rng, Y))
    assert not alarms(monitor, "campaigns")


def test_channels_that_go_missing_are_no_drift(monitor, sim, rng):
    X = sim.draw(rng, 1000)[0]
    X[300:, 20:50] = np.nan
    monitor.deliver("gaps", X)
    assert not alarms(monitor, "gaps")


@pytest.mark.parametrize("stopped", [False, True])
def test_drift_is_found_in_a_fleet_that_starts_together_and_then_falls_silent(
    tmp_path, sim, rng, stopped
):
    # So many baselines can't all be fitted between two commits.
    names = [f"nir{k}" for k in range(40)]
    with forked_monitor(tmp_path, {name: sim.instrument() for name in names}) as monitor:
        keys = set()
        for offset in np.repeat([0, 0.0006], 60):
            for k, name in enumerate(names):
                keys |= monitor.send(name, sim.draw(rng, 1)[0] + offset * (k % 20 == 19))
        monitor.wait(keys)
        if stopped:
            assert monitor.stop() == 0
        monitor.wait_for(lambda: len(monitor.query("SELECT 1 FROM baselines")) == len(names))
        sql = "SELECT instrument FROM alarms WHERE alarm = 'drift' ORDER BY 1"
        monitor.wait_for(lambda: monitor.column(sql) == ["nir19", "nir39"])
        assert monitor.state("nir39")[1:] == DRIFTING[1:]


def test_the_baselines_of_a_healthy_fleet_are_stored_though_nothing_follows(tmp_path, sim, rng):
    names = [f"nir{k}" for k in range(60)]
    with forked_monitor(tmp_path, {name: sim.instrument() for name in names}) as monitor:
        keys = set()
        for _ in range(55):
            for name in names:
                keys |= monitor.send(name, sim.draw(rng, 1)[0])
        monitor.wait(keys)
        monitor.wait_for(lambda: len(monitor.query("SELECT 1 FROM baselines")) == len(names))
        assert not monitor.events("alarm")


def test_drift_is_found_in_a_fleet_whose_spectra_are_committed_together(tmp_path, sim, rng):
    names = [f"nir{k}" for k in range(12)]
    with forked_monitor(tmp_path, {name: sim.instrument() for name in names}) as monitor:
        for offset in (0, 0.0008):
            keys = set()
            for _ in range(120):
                for k, name in enumerate(names):
                    keys |= monitor.send(name, sim.draw(rng, 1)[0] + offset * (k == 5))
            monitor.wait(keys)
            monitor.wait_for(lambda: len(monitor.query("SELECT 1 FROM baselines")) == 12)
        monitor.wait_for(lambda: monitor.state("nir5")[1:] == DRIFTING[1:])
        assert monitor.column("SELECT instrument FROM alarms WHERE alarm = 'drift'") == ["nir5"]


def test_a_drift_that_the_model_ignores_raises_nothing(tmp_path, sim, rng):
    def draw(count):
        Y = rng.dirichlet([30, 30, 30], count)
        return sim.spectra(rng, Y), Y

    model = fit_model(MLPCR(3), mixtures.dataset(*draw(100)), "nir", preprocessing=[SNV()])
    save_model(model, tmp_path / "snv.model")
    X = draw(600)[0]
    drifted = X + np.r_[np.zeros(100), np.linspace(0, 0.02, 500)][:, None]
    with forked_monitor(tmp_path, {"nir": {"model": "snv.model"}}) as monitor:
        monitor.deliver("nir", drifted)
        assert bias(model, X, drifted) < 1e-6
        assert not alarms(monitor, "nir")


def test_a_baseline_and_its_drift_alarm_survive_a_kill(tmp_path, sim, rng):
    with forked_monitor(tmp_path, {"nir": sim.instrument()}) as monitor:
        monitor.deliver("nir", sim.steady(rng, 70))
        monitor.deliver("nir", sim.steady(rng, 60) + 0.0006)
        assert monitor.state("nir")[1:] == DRIFTING[1:]
        monitor.stop(signal.SIGKILL)
    with forked_monitor(tmp_path, {"nir": sim.instrument()}) as monitor:
        monitor.deliver("nir", sim.steady(rng, 100) + 0.0006, run="b")
        assert (len(alarms(monitor, "nir")), monitor.state("nir")[1:]) == (1, DRIFTING[1:])


def test_a_step_to_samples_with_more_noise_is_no_drift(tmp_path, rng):
    def counts(Y):
        return rng.poisson(1e4 * Y @ (mixtures.bands(400) + 0.05)).astype(float)

    Y = rng.uniform(0.5, 1.5, (100, 3))
    save_model(fit_model(MLPCR(3), mixtures.dataset(counts(Y), Y), "nir"), tmp_path / "a.model")
    with forked_monitor(tmp_path, {"nir": {"model": "a.model"}}) as monitor:
        monitor.deliver("nir", counts(np.repeat([[0.7] * 3, [1.25] * 3], [100, 300], axis=0)))
        low, high = monitor.column("SELECT avg(q / q_limit) FROM results GROUP BY seq >= 100")
        assert high > (1 + low) / 2
        assert not alarms(monitor, "nir")


@pytest.mark.study
def test_alarms_outlast_what_the_model_file_learns_of_other_instruments(tmp_path, sim, rng):
    def serve(model):
        save_model(model, tmp_path / "new.model")
        (tmp_path / "new.model").replace(tmp_path / "fleet.model")
        monitor.wait_for(lambda: model.hash in "".join(monitor.events("model")))
        sim.await_the_laboratory(monitor, rng, witnessed.pop())
        return monitor.state("nir")[2:]

    save_model(sim.model, tmp_path / "fleet.model")
    X, Y = sim.draw(rng, 160)
    X[70:] += 0.001
    names, both = [f"lot {k}" for k in range(160)], ["bias:c0", "drift"]
    instruments = {"nir": {"model": "fleet.model"}, "witness": sim.instrument()}
    witnessed = ["c0", "c1", "c2"]
    with forked_monitor(tmp_path, instruments) as monitor:
        monitor.deliver("nir", X, samples=names)
        table = cli.write_table(tmp_path / "lab.csv", Y[-10:, :1], ["c0"], names[-10:])
        cli.run("lab", monitor.database, table)
        monitor.wait_for(lambda: monitor.state("nir")[2:] == both)

        standards = sim.model.template().take(range(10))
        other = mixtures.dataset(rng.normal(1.02 * standards.values, 0.002)).spectra
        fleet = add_instrument(sim.model, "other", standards, other, "response")
        assert serve(fleet) == both
        monitor.stop()
        monitor.start()
        monitor.redial()
        news = mixtures.dataset(1.02 * X[:10] + 0.003, Y[:10])
        fleet = update_model(fleet, news, "other")
        assert serve(fleet) == both
        assert serve(update_model(fleet, mixtures.dataset(X[-10:], Y[-10:]), "nir")) == []


@given(
    calibrated=st.integers(3, 30),
    first=st.integers(1, 30),
    exponent=st.integers(-30, 30),
    noise=st.sampled_from([0, 1e-12, 0.002]),
    constant=st.integers(0, 24),
    wild=st.sampled_from([np.nan, np.inf, 1e300, 1e3]),
)
def test_no_spectra_break_the_filters_and_no_one_raises_the_alarm(
    calibrated, first, exponent, noise, constant, wild
):
    rng, unit = np.random.default_rng(0), 10.0**exponent
    X = unit * mixtures.mixtures(rng, calibrated + first, mixtures.bands(24), noise)[0]
    X[:, :constant] = unit
    shapes = DriftShapes(unit * 0.01 * rng.normal(size=(len(NAMES), 24)), X[:calibrated])
    filters = DriftFilters.fit(X[calibrated:], shapes)
    drift = ShapeDrift(filters)
    drift.follow(X[calibrated:], None, 0.05)
    restored = ShapeDrift(DriftFilters.from_json(filters.to_json()), drift.state())
    for each in (drift, restored):
        each.follow(np.where(np.arange(24) == 23, wild, X[-1:]), None, 0.05)
    assert restored.level == pytest.approx(drift.level, abs=1e-3)
    assert drift.level < 1


def halves(data, name, rng):
    """A model of some of a set's calibration samples, and the others that it calls ``ok``."""
    if name == "corn":
        whole = corn.load(data, "m5").take(corn.TRAIN)
    else:
        whole = corpus.load(data, name).calibration
    first = whole.references[:, :1]
    groups = np.arange(len(first)) if whole.groups is None else whole.groups
    chosen = np.isin(groups, rng.permutation(np.unique(groups))[: 2 * len(set(groups)) // 3])
    rows = np.flatnonzero(chosen & np.isfinite(first[:, 0]))
    model = fit_model(MLPCR(12), Dataset(whole.spectra, first, ["y"]).take(rows), "nir")
    others = whole.spectra.values[~chosen]
    return model, others[np.array(model.evaluate(others).status) == "ok"]


@pytest.mark.study
def test_a_simulated_drift_of_real_spectra_is_caught_early(tmp_path, data, rng):
    sets = {name: halves(data, name, rng) for name in ["corn", *corpus.NAMES]}
    instruments = {}
    for name, (model, _) in sets.items():
        save_model(model, tmp_path / f"{name}.model")
        table = {"model": f"{name}.model", "profile": "nir", "max_repeats": 0}
        instruments |= {f"{name}-{shape}": table for shape in [*SHAPES, "none"]}
    found = {}
    with forked_monitor(tmp_path, instruments, keep_raw_days=0) as monitor:
        for name, (model, others) in sets.items():
            # The baseline is learnt from other samples than those that follow it.
            early, late = np.array_split(rng.permutation(others), 2)
            X = np.vstack([rng.choice(early, 50), rng.choice(late, 850)])
            monitor.deliver(f"{name}-none", X)
            assert not any("as by" in detail for detail in alarms(monitor, f"{name}-none"))
            for shape in SHAPES:
                drifted = drifting(model, X, shape, per_sd=100)
                key = f"{name}-{shape}"
                found[key] = bias_at_the_alarm(monitor, key, model, X, drifted)
    values = np.array(list(found.values()))
    late = {key: round(float(value), 2) for key, value in found.items() if value >= 3}
    print(f"median {np.median(values):.2f} sd of {len(values)} cases; late: {late}")
    assert np.median(values) < 1.5
    assert np.mean(values < 3) >= 0.9
