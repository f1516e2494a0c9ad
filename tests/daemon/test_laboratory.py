"""Laboratory values by time, the alarm on a bias, and the spectra that an update learns from."""

import shutil
import sqlite3
import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from sigmaspec import add_instrument, read_references, read_spectra, save_model
from sigmaspec_daemon._monitor.bias import estimate_bias
from tests.support import cli
from tests.support.monitor import forked_monitor

NOON = 1772366400  # 2026-03-01T12:00:00Z


@pytest.fixture(scope="module")
def spectra(sim):
    """A simulated ramp in c0, of 0.01 a minute. The spectrum of minute 12 has a spike."""
    X = sim.spectra(np.random.default_rng(0), np.c_[0.8 + np.arange(40) / 100, np.ones((40, 2))])
    X[12, 60] += 0.5
    return X


@pytest.fixture(scope="module")
def stored(tmp_path_factory, sim, spectra):
    """Instrument a has measured the ramp from noon on, and b the same backwards."""
    instruments = {name: sim.instrument() for name in "ab"}
    with forked_monitor(tmp_path_factory.mktemp("lab"), instruments) as monitor:
        for name, X in {"a": spectra, "b": spectra[::-1]}.items():
            for k, x in enumerate(X):
                keys = monitor.send(name, [x], 0.002, time=NOON + 60 * k)
        monitor.wait(keys)
    return monitor.database


@pytest.fixture
def database(stored, tmp_path):
    return shutil.copy(stored, tmp_path / "results.db")


def lab(database, text, *options, run=cli.run):
    database.with_name("lab.csv").write_text(text)
    return run("lab", database, database.with_name("lab.csv"), *options)


@pytest.mark.parametrize(
    "text",
    [
        "time,instrument,c0\n2026-03-01T12:10Z,a,0.9\n2026-03-01 13:20+01:00,a,1.0\n",
        f"Sample;Instrument;Time;C0\n7;a;{NOON + 600};0,9\n8;a;{NOON + 1200};1,0\n",
        f"time,c0\n{NOON + 600},0.9\n{NOON + 1200},1.0\n",
    ],
)
def test_values_match_the_mean_of_the_window_after_the_delay(database, text):
    done = lab(database, text, "--window=5m", "--delay=2m", "--instrument=a")
    (row,) = cli.rows(done.stdout)
    assert (row["instrument"], row["samples"], row["results"]) == ("a", "2", "10")
    # Two minutes of the ramp. Single results scatter by more than this about their mean.
    assert [float(row[key]) for key in ("bias", "rmse")] == pytest.approx([0.02] * 2, abs=0.001)
    assert "warning" not in done.stderr
    (row,) = cli.rows(cli.run("lab", database, "--delay=-1m", "--window=90").stdout)
    assert (row["results"], float(row["bias"])) == ("2", pytest.approx(-0.01, abs=0.002))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("time,c0\n2026-03-01T12:10Z,1\n", ["--window=5m"], "which instrument"),
        ("time,instrument,c0\n2026-03-01T12:10Z,A,1\n", ["--window=5m"], "no instrument 'A'"),
        ("when,instrument,c0\n2026-03-01T12:10Z,a,1\n", ["--window=5m"], "--time-column"),
        ("time,instrument,c0\n1/3/26 12:10,a,1\n", ["--window=5m"], "sample 1 is '1/3/26 12:10'"),
        ("time,instrument,c0\n2026-03-01,a,1\n", ["--window=5m"], "sample 1 is '2026-03-01'"),
        ("time,instrument,c0\n2026-03-01T12:10Z,a,1\n", ["--delay=5m"], "needs a window"),
        ("time,instrument,c0\n2026-03-01T12:10Z,a,1\n", ["--window=5 min"], "--window is '5 min'"),
    ],
)
def test_a_time_or_an_instrument_is_never_guessed(database, text, options, words):
    assert words in lab(database, text, *options, run=cli.refusal)


def test_a_window_of_two_products_says_so_and_counts_once_when_told_which(database):
    with closing(sqlite3.connect(database)) as db, db:
        db.execute("UPDATE results SET product = iif(seq > 10, 'rye', 'oats')")
    text = f"time,instrument,c0\n{NOON + 600},a,0.9\n{NOON + 300},a,0.85\n"
    notes = lab(database, text, "--window=3m").stderr
    assert "1 laboratory samples have two products" in notes and "no result" not in notes
    done = lab(database, text, "--window=3m", "--product=oats")
    assert [row["samples"] for row in cli.rows(done.stdout)] == ["2"]
    assert "note" not in done.stderr


def test_times_in_a_local_form_are_read_as_stated(database):
    form = "--time-format=%d/%m/%Y %H:%M%z"
    done = lab(database, "time,instrument,c0\n01/03/2026 13:10+0100,a,0.9\n", "--window=1m", form)
    assert float(cli.rows(done.stdout)[0]["bias"]) == pytest.approx(0, abs=0.002)


def test_an_update_reads_each_windows_mean_spectrum_with_its_values(database, sim, spectra):
    with pytest.raises(ValueError, match="import some with 'sigmaspec lab'"):
        read_references(database)
    rows = [
        f"{NOON + 60 * minute},{name},{minute}" for name, minute in [("a", 30), ("b", 5), ("a", 12)]
    ]
    lab(database, "\n".join(["time,instrument,C1", *rows]), "--window=3m")

    table, means = read_references(database), read_spectra(database, instrument="a")
    assert (table.properties, table.values.tolist()) == (["c1"], [[5], [12], [30]])
    assert (table.labels["instrument"], table.labels["profile"]) == ([*"baa"], ["nir"] * 3)
    assert (
        means.samples == table.samples[1:] == ["a 2026-03-01T12:12:00Z", "a 2026-03-01T12:30:00Z"]
    )
    np.testing.assert_allclose(means.values, [spectra[[11, 13]].mean(0), spectra[29:32].mean(0)])
    np.testing.assert_allclose(means.sd[:, 0], 0.002 / np.sqrt([2, 3]))
    np.testing.assert_array_equal(means.axis, sim.axis)
    alone = read_spectra(database, instrument="a", window="1m")
    assert np.flatnonzero(np.isnan(alone.values)).tolist() == [60]

    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute("DELETE FROM spectra")
    with pytest.raises(ValueError, match="expired"):
        read_references(database)


@pytest.mark.study
def test_a_real_bias_raises_an_alarm_until_another_model_is_loaded(tmp_path, sim, rng):
    X, Y = sim.draw(rng, 8)
    names, model = [f"lot {k}" for k in range(8)], shutil.copy(sim.path, tmp_path / "live.model")
    Y[:, 1] -= 0.01
    Y[3, 2] *= 10
    with forked_monitor(
        tmp_path, {"nir": {"model": model}, "witness": sim.instrument()}
    ) as monitor:
        monitor.deliver("nir", X[:4], samples=names[:4])
        path = cli.write_table(tmp_path / "lab.csv", Y, ["c0", "c1", "c2"], names)
        cli.run("lab", monitor.database, path)
        sim.await_the_laboratory(monitor, rng, "c0")
        assert monitor.state("nir")[1:] == ["good"]
        # These arrive after their laboratory values.
        monitor.deliver("nir", X[4:], samples=names[4:])
        biased = ["uncertain", "maintenance-required", "bias:c1"]
        monitor.wait_for(lambda: monitor.state("nir") == biased)
        assert "c1 is off by +0.0" in monitor.events("alarm")[-1]

        monitor.stop()
        monitor.start()
        monitor.redial()
        assert "bias:c1" in monitor.state("nir")
        shutil.copy(sim.other_path, model)
        monitor.wait_for(lambda: monitor.state("nir")[1:] == ["good"])
        sim.await_the_laboratory(monitor, rng, "c1")
    assert (
        len(monitor.query("SELECT 1 FROM events WHERE kind = 'alarm' AND instrument = 'nir'")) == 1
    )


def with_second_instrument(sim, rng, gain):
    """Return a fleet's model, given standards that 'second' measured with a gain of 1.02."""
    standards = sim.model.template().take(range(10))
    second = replace(standards, values=1.02 * standards.values + 0.002 * rng.normal(size=(10, 120)))
    primary = replace(standards, values=gain * standards.values)
    return add_instrument(sim.model, "second", primary, second, "response")


@pytest.mark.parametrize("mistake", ["another's profile", "wrong standards"])
def test_a_bias_ends_with_the_calibration_that_had_it(tmp_path, sim, rng, mistake):
    def serve(gain, **settings):
        save_model(with_second_instrument(sim, np.random.default_rng(0), gain), tmp_path / "new")
        (tmp_path / "new").replace(tmp_path / "fleet.model")
        return {"second": {"model": "fleet.model"} | settings, "witness": sim.instrument()}

    wrong = serve(1.02) if mistake == "wrong standards" else serve(1, profile="nir")
    (X, Y), names = sim.draw(rng, 8), [f"lot {k}" for k in range(8)]
    with forked_monitor(tmp_path, wrong) as monitor:
        monitor.deliver("second", 1.02 * X, samples=names)
        table = cli.write_table(tmp_path / "lab.csv", Y[:, :1], ["c0"], names)
        cli.run("lab", monitor.database, table)
        monitor.wait_for(lambda: "bias:c0" in monitor.state("second"))
        monitor.reload(lambda: monitor.configure(instruments=serve(1)))
        sim.await_the_laboratory(monitor, rng, "c1")
        assert "bias:c0" not in monitor.state("second")


@pytest.mark.parametrize(
    ("bias", "count", "least", "most"), [(0, 5, 0, 0.02), (0, 20, 0, 0.02), (1.5, 20, 0.98, 1)]
)
def test_the_bias_test_has_its_size_and_power_despite_one_wrong_value(
    rng, bias, count, least, most
):
    errors = rng.normal(bias, 1, (1000, count))
    errors[::2, 0] = -50
    share = np.mean([estimate_bias(each, np.ones(count)).level > 1 for each in errors])
    assert least <= share <= most


# Tables as laboratory systems export them.
WINDOW = "--window=1m", "--instrument=a"


@pytest.fixture
def berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Berlin")
        time.tzset()
        yield
    time.tzset()


def sql(database, statement):
    with closing(sqlite3.connect(database)) as db, db:
        return db.execute(statement).fetchall()


@pytest.mark.parametrize("name", ["lab-date-and-time-apart.csv", "lab-excel-serial.csv"])
def test_the_shared_exports_give_their_known_times(data, database, berlin, name):
    text = (data.parent / "ordinary-files" / name).read_text()

    lab(database, text.replace("nir1", "a").replace("water", "c0"), *WINDOW)

    expected = [datetime(2026, 3, 1, 5, 30, tzinfo=UTC), datetime(2026, 3, 5, 7, 30, tzinfo=UTC)]
    found = sql(database, "SELECT sampled_at, value FROM laboratory ORDER BY 1")
    assert found == [(expected[0].timestamp(), 10.1), (expected[1].timestamp(), 10.7)]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Date,Time,C0 (%)\n2026-03-01,1:10 PM,0.9\n", []),
        ("Date,Time,c0\n2026-03-01,13:10,0.9\n", ["--time-format=%H:%M"]),
        ("Datum;Uhrzeit;c0\n01.03.2026;13:10;0,9\n", ["--time-format=%d.%m.%Y %H:%M"]),
        ("Sample date,Sample time,c0\n1/3/26,13:10:00,0.9\n", ["--time-format=%d/%m/%y"]),
        ("Date,Time,c0\n46082,0.5486111,0.9\n", []),
        ("Sampled;c0\n46082,5486111;0,9\n", []),
        ("d,h,c0\n2026-03-01 00:00:00,07:10,0.9\n", ["--time-column=d+h", "--time-zone=-05:00"]),
        ("time,c0\n2026-03-01 21:10,0.9\n", ["--time-zone=Asia/Tokyo"]),
        (
            "Sample,Date,Time,Test,Result\nline 1,2026-03-01,13:10,c0,0.9\n"
            "line 1,2026-03-01,13:30,ash,4.5\n",
            [],
        ),
    ],
)
def test_a_time_is_read_however_it_is_exported(database, berlin, text, options):
    (row,) = cli.rows(lab(database, text, *WINDOW, *options).stdout)

    assert sql(database, "SELECT sampled_at FROM laboratory") == [(NOON + 600,)]
    assert float(row["bias"]) == pytest.approx(0, abs=0.002)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("time,c0\n2026-10-25 02:30,1\n", [], "(+02:00 for the first, +01:00 for the second)"),
        ("time,c0\n2026-11-01 01:30,1\n", ["--time-zone=America/New_York"], "occurs twice"),
        ("time,c0\n2026-03-29 02:30,1\n", [], "the clocks skipped"),
        ("time,c0\n06:30,1\n", ["--time-format=%H:%M"], "only times of day"),
        ("time,c0\n1.3. 06:30,1\n", ["--time-format=%d.%m. %H:%M"], "has no year"),
        ("time,c0\n46082,1\n", [], "a day with no time of day"),
        ("time,c0\n2026-03-01 06:30,1\n", ["--time-zone=Mars"], "--time-zone is 'Mars'"),
    ],
)  # fmt: skip
def test_a_time_that_is_in_doubt_is_refused(database, berlin, text, options, words):
    assert words in lab(database, text, *WINDOW, *options, run=cli.refusal)
    assert not sql(database, "SELECT * FROM laboratory")


def test_a_zone_settles_a_time_that_occurs_twice(database, berlin):
    lab(database, "time,c0\n2026-10-25 02:30,1\n", *WINDOW, "--time-zone=+01:00")

    expected = datetime(2026, 10, 25, 1, 30, tzinfo=UTC).timestamp()
    assert sql(database, "SELECT sampled_at FROM laboratory") == [(expected,)]


def test_text_among_the_numbers_matters_only_in_a_monitored_property(database):
    lab(database, "sample,c0,lead\nx,1,0.3\ny,2,<0.1\nz,3,0.2\n")

    assert sql(database, "SELECT value FROM laboratory ORDER BY 1") == [(1,), (2,), (3,)]
    assert "<0.1" in lab(database, "sample,c0\nx,1\ny,<0.1\nz,3\n", run=cli.refusal)


def test_values_in_another_unit_than_the_models_are_refused(database):
    sql(database, "INSERT INTO units SELECT DISTINCT model, 'c0', '%' FROM models")

    assert "c0 in g/kg, where % is" in lab(database, "sample,c0 (g/kg)\nx,9\n", run=cli.refusal)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("time,c0\n2026-03-01 09:00Z,1\n", WINDOW, "is at 2026-03-01T12:00:00Z, 3 hours later"),
        ("time,c0\n2026-03-01 12:10Z,1\n", [*WINDOW, "--since=2026-04-01"], "options select"),
        ("sample,c0\nlot101,1\n", [], "like 'lot101', and the results' sample names like 'jar'"),
    ],
)
def test_an_import_that_matches_nothing_says_why(database, text, options, words):
    sql(database, "UPDATE results SET sample = 'jar'")

    assert words in lab(database, text, *options).stderr
