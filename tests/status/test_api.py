"""The JSON API gives what is stored, and refuses what it can't answer with the cause."""

import json
import sqlite3
from contextlib import closing, contextmanager

import numpy as np
import pytest
from pydantic import ValidationError

from sigmaspec import Event
from sigmaspec_daemon._schema import opened
from sigmaspec_daemon._status import StatusConfig, queries, serve_status

from .history import START, api, request, write_history

COUNT = 20_000
ODD = "../a b&c=d/ü#"


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    write_history(path := tmp_path_factory.mktemp("status") / "results.db", COUNT, ["nir1", ODD])
    return path


@pytest.fixture(scope="module")
def url(history):
    with serve_status(history, StatusConfig(port=0)) as server:
        yield server.url


@contextmanager
def edited(folder, *statements, **options):
    """Serve a history of ten results, after some statements with their parameters."""
    write_history(path := folder / "results.db", 10, channels=3)
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        for sql, *parameters in statements:
            connection.execute(sql, parameters)
    with serve_status(path, StatusConfig(port=0), **options) as server:
        yield server.url


def numbers(trend):
    return [result["seq"] for result in trend["results"]]


def test_each_instrument_comes_with_its_latest_result(url):
    odd, nir1 = api(url, "instruments")["instruments"]
    assert (odd["instrument"], odd["latest"]["seq"]) == (ODD, COUNT - 1)
    assert (nir1["health"], nir1["alarms"], nir1["latest"]["sample"]) == ("good", [], f"s{COUNT}")
    assert nir1["properties"] == ["water", "protein", "fat"]
    assert nir1["latest"]["predictions"]["fat"] == {"value": 12 + COUNT % 13 / 99, "sd": 0.03}


@pytest.mark.parametrize(("span", "count"), [({}, 120), ({"seconds": 1999}, 1000)])
def test_a_short_trend_has_every_result_of_its_instrument_and_span(url, span, count):
    trend = api(url, "trend", instrument=ODD, **span)
    assert trend["interval"] is None
    assert numbers(trend) == list(range(1, COUNT, 2))[-count:]


@pytest.mark.parametrize("seconds", [2000, 9999, 1e300])
def test_a_long_trend_keeps_the_last_result_outlier_and_rejection_of_each_interval(url, seconds):
    trend = api(url, "trend", instrument="nir1", seconds=seconds)
    within = [n for n in range(2, COUNT + 1, 2) if n >= COUNT - seconds]
    rejected = [n for n in within if n % 1009 == 0]
    outliers = [n for n in within if n % 97 == 0]
    expected = set()
    for kind in (within, outliers, rejected):
        expected.update({-(-(START + n) // trend["interval"]): n for n in kind}.values())
    assert numbers(trend) == sorted(expected)
    assert 250 <= (within[-1] - within[0]) / trend["interval"] <= 500


def test_one_wild_time_stamp_does_not_take_the_trend_with_it(tmp_path):
    with edited(tmp_path, ["UPDATE results SET measured_at = 4e9 WHERE seq = 3"]) as url:
        assert numbers(api(url, "trend", instrument="nir1", seconds=4)) == [6, 7, 8, 9, 10]


def test_no_answer_takes_more_steps_as_the_database_grows(tmp_path, history):
    def steps(path, query, *arguments):
        ticks = []
        with opened(path) as db:
            db.conn.set_progress_handler(lambda: ticks.append(1), 100)
            query(db, *arguments)
        return len(ticks)

    write_history(small := tmp_path / "small.db", COUNT // 8, ["nir1", ODD])
    for question in [
        (queries.instruments, None),
        (queries.trend, "nir1", None),
        (queries.trend, "nir1", 1e9),
        (queries.spectrum, "nir1"),
        (queries.alarms, None, 50),
        (queries.alarms, ODD, 50),
    ]:
        assert steps(history, *question) <= 1.5 * steps(small, *question) + 1, question


def test_alarms_come_newest_first_and_the_monitors_own_concern_every_instrument(tmp_path):
    events = (
        "INSERT INTO events (time, instrument, kind, detail) "
        f"VALUES ({START + 20}, NULL, 'alarm', 'storage: disk: full'), "
        f"({START + 30}, 'nir2', 'alarm', 'silent: x'), ({START + 40}, 'nir1', 'gap', 'y'), "
        f"({START + 20}, 'nir1', 'alarm-cleared', 'drift:fat: it is back')"
    )
    with edited(tmp_path, [events]) as url:
        fleet = api(url, "alarms", limit=2)["events"]
        own = api(url, "alarms", instrument="nir1")["events"]
    assert [event["alarm"] for event in fleet] == ["silent", "drift:fat"]
    assert [(event["instrument"], event["alarm"], event["detail"]) for event in own] == [
        ("nir1", "drift:fat", "it is back"),
        (None, "storage", "disk: full"),
        ("nir1", "outliers", "at 10"),
    ]


def test_a_storage_alarm_shows_though_the_database_could_not_record_it(tmp_path):
    alarm = Event(5.0, None, "alarm", "storage: the disk is full")
    with edited(tmp_path, storage_alarm=lambda: alarm) as url:
        (nir1,) = api(url, "instruments")["instruments"]
    assert nir1["health"] == "failure"
    assert nir1["alarms"] == [{"alarm": "storage", "since": 5, "detail": "the disk is full"}]


def test_a_spectrum_gives_imputed_values_only_where_they_were_imputed(tmp_path):
    parts = [1e-7, np.nan, np.inf], [1e-7, 2e-7, 3e-7], [0, 1e-9, 2e-9]
    update = "UPDATE latest_spectra SET data = ?, imputed = ?, imputed_sd = ?, contributions = NULL"
    infinite = "UPDATE results SET q = 9e999"
    with edited(tmp_path, [update, *(np.array(p).tobytes() for p in parts)], [infinite]) as url:
        found = api(url, "spectrum", instrument="nir1")["spectrum"]
    assert found["measured"] == [[1e-7, None, None]]
    assert (found["imputed"], found["imputed_sd"]) == ([[None, 2e-7, 3e-7]], [[None, 1e-9, 2e-9]])
    assert found["contributions"] is found["result"]["q"] is None


def test_a_matrix_gives_some_rows_and_the_contributions_of_all(tmp_path):
    matrix = np.arange(47 * 3.0).reshape(47, 3)
    update = ["UPDATE latest_spectra SET data = ?1, contributions = ?1", matrix.tobytes()]
    with edited(tmp_path, update, ["UPDATE models SET shape = '[47, 3]'"]) as url:
        found = api(url, "spectrum", instrument="nir1")["spectrum"]
    assert (found["rows"], found["measured"]) == (list(range(0, 47, 2)), matrix[::2].tolist())
    assert found["contributions"] == matrix.sum(axis=0).tolist()


def test_an_instrument_without_results_gives_empty_answers(tmp_path):
    with edited(tmp_path, ["DELETE FROM results"]) as url:
        assert api(url, "instruments")["instruments"][0]["latest"] is None
        assert api(url, "trend", instrument="nir1", seconds=60)["results"] == []
        assert api(url, "spectrum", instrument="nir1") == {"spectrum": None}


def test_a_writer_does_not_hold_up_an_answer_and_no_reader_is_left_to_pin_the_log(url, history):
    with closing(sqlite3.connect(history, isolation_level=None, timeout=0)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        writer.execute("INSERT INTO events (time, kind) VALUES (0, 'start')")
        assert api(url, "trend", instrument="nir1")["results"]
        assert request(f"{url}/api/trend?instrument=nir9")[0] == 404
        writer.execute("COMMIT")
        assert writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone() == (0, 0, 0)


@pytest.mark.parametrize(
    ("path", "options", "status", "cause"),
    [
        ("/api/trend", {}, 400, "instrument is missing"),
        ("/api/trend?instrument=nir1&seconds=0", {}, 400, "seconds is '0', but it should be"),
        ("/api/trend?instrument=nir1&seconds=nan", {}, 400, "finite"),
        ("/api/trend?instrumnet=nir1", {}, 400, "this route takes instrument, seconds"),
        ("/api/alarms?limit=1001", {}, 400, "1000"),
        ("/api/spectrum?instrument=x'%20OR%20'1", {}, 404, "no instrument 'x' OR '1'"),
        ("/api/alarms?instrument=%ff%00", {}, 404, "no instrument"),
        ("/../server.py", {}, 404, "choose from"),
        ("/api/alarms", {"method": "DELETE"}, 405, "read-only"),
        ("/", {"headers": {"Host": "plant.example"}}, 403, "Host"),
        ("/", {"headers": {"Host": "127.0.0.1.example:80"}}, 403, "Host"),
        ("/", {"headers": {"Host": "[::1"}}, 403, "Host"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(url, path, options, status, cause):
    code, _, body = request(url + path, **options)
    assert code == status
    assert cause in json.loads(body)["error"]


@pytest.mark.parametrize("host", ["localhost:8750", "LOCALHOST", "127.0.0.1", "[::1]:8750"])
def test_the_page_is_served_to_loopback_names_under_a_strict_policy(url, host):
    status, headers, _ = request(url, headers={"Host": host})
    assert (status, headers.get_content_type()) == (200, "text/html")
    assert "default-src 'none'" in headers["Content-Security-Policy"]
    assert "unsafe" not in headers["Content-Security-Policy"]


def test_a_database_that_is_gone_is_reported_and_not_created(tmp_path):
    with serve_status(tmp_path / "gone.db", StatusConfig(port=0)) as server:
        status, _, body = request(f"{server.url}/api/instruments")
    assert (status, list(tmp_path.iterdir())) == (503, [])
    assert "gone.db" in json.loads(body)["error"]


def test_listening_beyond_loopback_must_be_asked_for():
    with pytest.raises(ValidationError, match="allow_unauthenticated"):
        StatusConfig(host="0.0.0.0")
    assert StatusConfig(host="0.0.0.0", allow_unauthenticated=True).host == "0.0.0.0"
