"""What is stored for good measurements and bad ones. Each test has an instrument of its own."""

import json
import sqlite3
import time
from contextlib import closing

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from tests.support import cli
from tests.support.monitor import forked_monitor, frames, free_address

NAMES = """plain single bad twice holes gapped faulty stuck quantised fuzzed sub nir1 odd torn
milliseconds reused together"""


@pytest.fixture(scope="module")
def monitor(tmp_path_factory, sim):
    instruments = {name: sim.instrument() for name in NAMES.split()}
    sources = [{"kind": "zeromq", "bind": [free_address()]}]
    with forked_monitor(tmp_path_factory.mktemp("stream"), instruments, sources) as monitor:
        yield monitor


def results(monitor, name):
    return monitor.query("SELECT * FROM results WHERE instrument = ? ORDER BY seq", name)


def predictions(monitor, name):
    sql = "SELECT value, sd FROM predictions WHERE instrument = ? ORDER BY seq, property"
    return np.array([[r["value"], r["sd"]] for r in monitor.query(sql, name)]).reshape(-1, 3, 2).T


def events(monitor, name, kind):
    return monitor.column("SELECT detail FROM events WHERE instrument = ? AND kind = ?", name, kind)


def test_tables_begin_with_the_promised_columns(monitor):
    promised = {
        "results": "instrument run seq sample measured_at received_at model status missing "
        "t2 t2_limit q q_limit",
        "predictions": "instrument run seq sample property value sd",
        "events": "time instrument kind detail",
    }
    for table, columns in promised.items():
        found = monitor.column("SELECT name FROM pragma_table_info(?)", table)
        assert found[: len(columns.split())] == columns.split()
    assert monitor.column("PRAGMA journal_mode") == ["wal"]


def test_spectra_with_and_without_errors_equal_the_model_in_one_stream(monitor, sim, rng):
    X, Y = sim.draw(rng, 40)
    sds = [rng.uniform(0.002, 0.003, 120) if row % 2 else None for row in range(40)]
    keys = [monitor.send("plain", [x], sd, time=17.5) for x, sd in zip(X, sds, strict=True)]
    monitor.wait(set().union(*keys))

    alone = [sim.model.evaluate([x], sd) for x, sd in zip(X, sds, strict=True)]
    values, errors = predictions(monitor, "plain")
    np.testing.assert_allclose(values.T, [e.values[0] for e in alone], rtol=1e-9)
    np.testing.assert_allclose(errors.T, [e.sd[0] for e in alone], rtol=1e-9)
    np.testing.assert_allclose(values.T, Y, atol=0.02)
    for row, expected in zip(results(monitor, "plain"), alone, strict=True):
        for name in ("t2", "t2_limit", "q", "q_limit"):
            assert row[name] == pytest.approx(getattr(expected, name)[0], rel=1e-9)
        assert (row["model"], row["measured_at"]) == (sim.model.hash, 17.5)


def test_raw_values_are_stored_as_sent(monitor, sim, rng):
    X, sd = sim.steady(rng, 1).astype("f4"), np.full(120, 0.002, "f4")
    X[0, 5] = np.inf
    monitor.deliver("single", X, sd, samples=["x'); DROP TABLE results; --"])
    (row,) = monitor.query("SELECT * FROM results JOIN spectra ON result = id WHERE dtype = 'f4'")
    assert (row["data"], row["sd"], row["shape"]) == (X.tobytes(), sd.tobytes(), "[120]")
    assert (row["missing"], row["sample"]) == (1, "x'); DROP TABLE results; --")


def test_a_bad_measurement_is_rejected_with_its_reason_and_changes_no_other(monitor, sim, rng):
    x = sim.steady(rng, 1)[0]
    sparse, zero = np.where(np.arange(120) < 2, x, np.nan), np.r_[0.0, np.full(119, 0.002)]
    cases = {
        "shape [119]": (x[1:], None),
        "shape [2, 60]": (x.reshape(2, 60), None),
        "must be positive": (x, zero),
        "every channel is missing": (x * np.nan, None),
        "channels": (sparse, None),
        "not finite": (x * 1e300, None),
    }
    keys = set()
    for values, sd in cases.values():
        keys |= monitor.send("bad", [values], sd) | monitor.send("bad", [x])
    monitor.wait(keys)

    stored = results(monitor, "bad")
    for row, reason in zip(stored[::2], cases, strict=True):
        assert row["status"] == "rejected" and reason in row["reason"]
    expected = np.repeat(sim.model.predict([x]), len(cases), axis=0)
    np.testing.assert_allclose(predictions(monitor, "bad")[0].T, expected, rtol=1e-9)


def test_a_faulty_message_is_kept_whole_and_reprocessed_only_if_its_values_are_sound(
    monitor, sim, rng
):
    x, sd = sim.steady(rng, 1)[0], np.full(120, 0.002)
    monitor.deliver("torn", [x], sd, dtype="i8")
    monitor.deliver("torn", [x], sd, shape=[119])
    monitor.deliver("torn", [x], sd, time="noon")
    monitor.deliver("torn", [x.reshape(2, 60)], 0.002, time="noon")
    sql = "SELECT * FROM results JOIN spectra ON result = id WHERE instrument = 'torn' ORDER BY id"
    stored = monitor.query(sql)
    assert {(row["data"], row["sd"]) for row in stored} == {(x.tobytes(), sd.tobytes())}
    forms = [row["dtype"] + row["shape"] for row in stored]
    assert forms == ["u1[960]", "u1[960]", "f8[120]", "f8[2, 60]"]

    again = cli.rows(cli.run("reprocess", monitor.database, sim.path, "--instrument=torn").stdout)
    assert [row["status"] for row in again] == ["rejected", "rejected", "ok", "rejected"]
    assert [row["reason"] for row in again[:2]] == [row["reason"] for row in stored[:2]]
    assert float(again[2]["c0"]) == pytest.approx(sim.model.predict([x], sd)[0, 0])
    shown = cli.run("results", monitor.database, "--show=spectra", "--instrument=torn")
    assert len(cli.rows(shown.stdout)) == 1 and "left out 3" in shown.stderr


@pytest.mark.parametrize("case", ["milliseconds", "reused"])
def test_what_is_acknowledged_can_be_exported_and_reprocessed(monitor, sim, rng, case):
    X = sim.draw(rng, 3)[0]
    for row, x in enumerate(X):
        header = {"seqs": [0]} if case == "reused" else {"time": 1000 * time.time()}
        monitor.deliver(case, [x], samples=[f"s{row}"], **header)
    shown = cli.run("results", monitor.database, "--show=spectra", f"--instrument={case}")
    assert [[*map(float, list(row.values())[1:])] for row in cli.rows(shown.stdout)] == X.tolist()
    again = cli.rows(cli.run("reprocess", monitor.database, sim.path, "--instrument", case).stdout)
    assert [float(row["c1"]) for row in again] == pytest.approx(sim.model.predict(X)[:, 1])


def test_a_repeat_is_acknowledged_and_stored_once_and_a_changed_one_is_kept_too(monitor, sim, rng):
    X = sim.steady(rng, 3)
    monitor.deliver("twice", X[[0, 0, 1, 1]], seqs=[0, 0, 1, 1])
    monitor.deliver("twice", X[:2], seqs=[0, 1])
    assert not events(monitor, "twice", "conflict")
    monitor.deliver("twice", X[[2, 2]], seqs=[0, 0])
    monitor.deliver("twice", X[2:], seqs=[0])
    monitor.deliver("twice", X[2:], seqs=[0], run="b")

    assert len(events(monitor, "twice", "conflict")) == 1
    sql = "SELECT data FROM results JOIN spectra ON result = id WHERE instrument = 'twice'"
    assert monitor.column(sql + " ORDER BY id") == [x.tobytes() for x in X[[0, 1, 2, 2]]]
    (kept,) = cli.rows(
        cli.run("results", monitor.database, "--show=conflicts", "--instrument=twice").stdout
    )
    assert (kept["run"][:2], kept["seq"], kept["status"]) == ("a~", "0", "ok")
    usual = cli.run("results", monitor.database, "--instrument=twice")
    assert len(cli.rows(usual.stdout)) == 3 and "--show conflicts" in usual.stderr


def test_gaps_say_exactly_what_is_missing_as_late_ones_arrive(monitor, sim, rng):
    def missing():
        table = cli.run("results", monitor.database, "--show", "gaps", "--instrument", "holes")
        return [(int(row["first_seq"]), int(row["last_seq"])) for row in cli.rows(table.stdout)]

    monitor.deliver("holes", sim.steady(rng, 4), seqs=[0, 1, 3, 10])
    assert events(monitor, "holes", "gap") == [
        "run 'a': missed seq 2",
        "run 'a': missed seq 4 to 9 (6)",
    ]
    assert missing() == [(2, 2), (4, 9)]
    monitor.deliver("holes", sim.steady(rng, 4), seqs=[2, 6, 9, 11])
    assert missing() == [(4, 5), (7, 8)]
    monitor.deliver("holes", sim.steady(rng, 2), run="b")
    monitor.deliver("holes", sim.steady(rng, 1), run="c", seqs=[7])
    assert len(events(monitor, "holes", "gap")) == 2
    assert events(monitor, "holes", "late-start") == ["run 'c': missed seq 0 to 6 (7)"]


def test_a_gap_within_a_runs_first_commit_is_logged_at_once(monitor, sim, rng):
    with closing(sqlite3.connect(monitor.database, timeout=60)) as other:
        # The model's first batch is held at its commit, and so the rest are evaluated together.
        other.execute("BEGIN IMMEDIATE")
        keys = monitor.send("together", sim.steady(rng, 1), run="before")
        time.sleep(0.1)
        keys |= monitor.send("together", sim.steady(rng, 3), seqs=[0, 1, 3])
        time.sleep(0.1)
    monitor.wait(keys)
    assert events(monitor, "together", "gap") == ["run 'a': missed seq 2"]


def test_imputed_channels_can_be_read_back_with_their_uncertainty(monitor, sim, rng):
    whole = sim.steady(rng, 3)
    X = whole.copy()
    X[0, 50:60] = X[2, 119] = np.nan
    monitor.deliver("gapped", X)

    table = cli.run("results", monitor.database, "--show", "imputed", "--instrument", "gapped")
    rows = cli.rows(table.stdout)
    cells = [(int(row["seq"]), int(row["channel"])) for row in rows]
    assert cells == [*((0, j) for j in range(50, 60)), (2, 119)]
    for row, cell in zip(rows, cells, strict=True):
        assert float(row["axis"]) == sim.axis[cell[1]]
        assert abs(float(row["value"]) - whole[cell]) < 4 * float(row["sd"]) < 0.02

    table = cli.run(*table.args[1:], "--last", 2)
    assert cli.rows(table.stdout) == rows

    sql = "SELECT l.* FROM latest_spectra AS l JOIN instruments ON result = last_result"
    (latest,) = monitor.wait_for(lambda: monitor.query(sql + " WHERE l.instrument = 'gapped'"))
    np.testing.assert_array_equal(np.frombuffer(latest["data"]), X[2])
    assert np.flatnonzero(np.frombuffer(latest["imputed_sd"])).tolist() == [119]


def test_faults_flags_and_the_channels_behind_an_outlier_are_recorded(monitor, sim, rng):
    X = sim.spectra(rng, np.array([[1, 1, 1], [1, 1, 1], [1, 1, 3]]))
    X[0, 60] += 0.5
    X[1] += sim.interferent()
    monitor.deliver("faulty", X)

    spiked, contaminated, concentrated = results(monitor, "faulty")
    assert (spiked["faults"], spiked["missing"]) == ("spike@1120", 1)
    assert (contaminated["status"], contaminated["faults"]) == ("outlier", None)
    assert sorted(map(int, contaminated["worst_channels"].split())) == [*range(1026, 1035, 2)]
    assert concentrated["flags"] == "out-of-range:c2"


def test_a_channel_that_stops_changing_is_found_from_its_history(monitor, sim, rng):
    Y = np.linspace(0.7, 1.3, 12)[:, None] * np.ones(3)
    X = sim.spectra(rng, Y)
    X[:, 40] = X[0, 40]
    monitor.deliver("stuck", X)
    assert {row["faults"] for row in results(monitor, "stuck")[4:]} == {"stuck@1080"}
    np.testing.assert_allclose(predictions(monitor, "stuck")[0].T[4:], Y[4:], atol=0.004)


def test_coarse_rounding_and_repeated_spectra_are_not_taken_for_stuck_channels(monitor, sim, rng):
    X = sim.steady(rng, 300)
    # A real band, in which single channels often repeat by chance.
    X[30:] += 0.05 * np.exp(-0.5 * ((sim.axis - 1030) / 2) ** 2)
    X = (X / 0.004).round() * 0.004
    X = np.r_[X, np.repeat(X[-1:], 10, axis=0)]
    monitor.deliver("quantised", X, 0.0023)
    stored = results(monitor, "quantised")
    alone = sim.model.evaluate(X, 0.0023)
    assert [row["missing"] for row in stored] == alone.missing.tolist()
    assert [row["status"] for row in stored] == alone.status
    assert alone.status[30:].count("outlier") > 270


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda X: X[[0] * 20], id="identical"),
        pytest.param(lambda X: X.astype("f4"), id="f4"),
        pytest.param(lambda X: X.round(2), id="rounded"),
        pytest.param(lambda X: np.where(np.arange(120) < 8, 0, X), id="zeroed edge"),
        pytest.param(lambda X: X.clip(max=1.1), id="saturated"),
        pytest.param(lambda X: X * 0, id="dark"),
        pytest.param(lambda X: X * np.logspace(-9, 9, 20)[:, None], id="scaled"),
        pytest.param(lambda X: np.where(np.eye(20, 120), -np.inf, X), id="infinite"),
        pytest.param(lambda X: X[0] + np.eye(20, 120, 50), id="wandering spike"),
    ],
)
def test_odd_spectra_get_the_results_that_predict_prints(monitor, sim, rng, tmp_path, change):
    X = change(sim.draw(rng, 20)[0])
    monitor.deliver("odd", X, run=tmp_path.name)
    path = cli.write_table(tmp_path / "odd.csv", X, sim.axis)
    printed = cli.rows(cli.run("predict", sim.path, path, "--details").stdout)
    stored = cli.rows(cli.run("results", monitor.database, "--instrument=odd", "--last=20").stdout)
    for ours, theirs in zip(stored, printed, strict=True):
        for key in theirs.keys() - {"sample"}:
            if ours[key] != theirs[key]:
                assert float(ours[key]) == pytest.approx(float(theirs[key]), rel=1e-9), key


def test_an_unknown_instrument_is_kept_if_acknowledged_and_names_match_whole(monitor, sim, rng):
    monitor.deliver("nir10", sim.steady(rng, 1))
    (row,) = results(monitor, "nir10")
    assert (row["status"], row["model"]) == ("rejected", None)
    assert events(monitor, "nir10", "unknown-instrument")
    assert not results(monitor, "nir1")


def test_a_subscriber_logs_what_it_missed_and_passes_over_other_instruments(monitor, sim, rng):
    with monitor.context.socket(zmq.XPUB) as publisher:
        publisher.connect(monitor.config["sources"][1]["bind"][0])
        assert publisher.poll(60_000)
        for name, seq in ("sub", 0), ("sub2", 0), ("sub", 4):
            publisher.send_multipart(frames(name, seq, sim.steady(rng, 1)[0]))
        monitor.wait_for(lambda: len(results(monitor, "sub")) == 2)
    assert events(monitor, "sub", "gap") == ["run 'a': missed seq 1 to 3 (3)"]
    assert not results(monitor, "sub2")


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=3,
)
KEYS = st.sampled_from(["v", "run", "seq", "time", "dtype", "shape", "sample"])


@given(
    changes=st.dictionaries(KEYS, JSON, max_size=2),
    damage=st.dictionaries(st.integers(0, 4), st.binary(max_size=20), max_size=1),
    count=st.integers(1, 5),
)
def test_generated_malformed_messages_never_stop_the_stream(monitor, sim, changes, damage, count):
    x = np.ones(3) @ sim.pure
    message = [*frames("fuzzed", 0, x, 0.002, run="generated"), b""]
    message[1] = json.dumps(json.loads(message[1]) | changes).encode()
    message = [damage.get(place, frame) for place, frame in enumerate(message)]
    monitor.dealer.send_multipart(message)
    monitor.dealer.send_multipart(message[:count])
    monitor.dealer.send_multipart(message[:3])
    monitor.deliver("fuzzed", [x], run="sound")
    sql = "SELECT DISTINCT status FROM results WHERE instrument = 'fuzzed' AND run = 'sound'"
    assert monitor.column(sql) == ["ok"]


def test_the_event_log_is_append_only_and_records_each_model(monitor, sim):
    assert sim.model.hash in events(monitor, "nir1", "model")[0]
    with closing(sqlite3.connect(monitor.database)) as connection:
        for statement in ("DELETE FROM events", "UPDATE events SET detail = ''"):
            with pytest.raises(sqlite3.IntegrityError, match="append-only"):
                connection.execute(statement)
            connection.rollback()


def test_a_second_monitor_on_the_same_database_is_refused(monitor, sim, tmp_path):
    second = forked_monitor(tmp_path, {"nir": sim.instrument()}, database=monitor.database)
    with pytest.raises(AssertionError, match="in use by another monitor"), second:
        pass
    assert (second.process.poll(), len(second.log.splitlines())) == (1, 1)


def test_a_flood_is_counted_and_doesnt_fill_the_log_or_the_terminal(tmp_path, sim, rng):
    with forked_monitor(tmp_path, {"nir": sim.instrument()}) as monitor:
        for k in range(2000):
            monitor.dealer.send_multipart([b"junk"])
            monitor.send(f"\x1b[2J{k}", [[1.0]])
        monitor.deliver("nir", sim.steady(rng, 2), seqs=[0, 2])
    assert monitor.column("SELECT count(*) FROM events")[0] < 250
    assert "1900 more events of kind unknown-instrument" in monitor.events("suppressed")
    assert monitor.events("gap") and "\x1b" not in monitor.log
