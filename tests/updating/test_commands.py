"""``sigmaspec update``: from files, and in the whole loop with a real monitor."""

import subprocess

import numpy as np
import pytest

from sigmaspec import load_model, save_model
from tests.support.cli import COMMAND, refusal, rows, run, write_table
from tests.support.monitor import forked_monitor
from tests.transfer.instruments import SMALL
from tests.updating.conftest import SECOND

UPDATE = ("update", "fleet.model", "new.csv", "--reference", "lab.csv")


@pytest.fixture
def folder(works, tmp_path):
    save_model(works.with_second("response"), tmp_path / "fleet.model")
    new = works.sample(8, SECOND, bias=0.01)
    new.spectra.samples[0] = "<b>"
    write_table(tmp_path / "new.csv", new.spectra.values, SMALL, new.spectra.samples)
    write_table(tmp_path / "lab.csv", new.references, new.properties, new.spectra.samples)
    return tmp_path


def test_it_prints_the_errors_and_the_report_shows_the_lineage(folder):
    printed = run(*UPDATE, "--instrument", "second", "-o", "new.model", cwd=folder).stdout
    table = [line.split() for line in printed.splitlines()[-6:]]
    assert [row[:2] for row in table] == [[i, p] for i in ("first", "second") for p in "abc"]
    assert all(row[2] == row[3] and row[4:] == ["left", "alone"] for row in table[:3])
    assert all(float(row[2]) == pytest.approx(0.01, rel=0.1) for row in table[3:])
    assert all(float(row[3]) < 0.001 for row in table[3:])
    run("report", "new.model", "-o", "report.html", cwd=folder)
    page = (folder / "report.html").read_text()
    assert load_model(folder / "fleet.model").hash in page
    assert "8 (&lt;b&gt;, n1, n2" in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*UPDATE, "-o", "./fleet.model"), "is an input"),
        ((*UPDATE[:3], "-o", "x"), "pass --reference"),
        ((*UPDATE[:2], "-o", "x"), "or --database"),
        ((*UPDATE, "--since", "1h", "-o", "x"), "pass --database"),
        ((*UPDATE[:2], "--database", "lab.csv", "-o", "x"), "isn't a monitor's database"),
    ],
)
def test_a_wrong_command_is_refused_and_writes_nothing(folder, arguments, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in refusal(*arguments, cwd=folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.study
def test_the_whole_loop_removes_a_drift_and_loses_no_measurement(works, folder):
    instruments = {name: {"model": "fleet.model"} for name in ("first", "second")}
    truth, sent = {}, set()

    def stream(count, **drift):
        data = works.sample(count, SECOND, **drift)
        truth.update(zip(data.spectra.samples, data.references, strict=True))
        sent.update(monitor.send("second", data.spectra.values, samples=data.spectra.samples))
        return data.spectra.samples

    def outcome(names):
        monitor.wait(sent)
        found = [
            row for row in rows(run("results", monitor.database).stdout) if row["sample"] in names
        ]
        assert len(found) == len(names)
        errors = [[float(row[p]) for p in "abc"] - truth[row["sample"]] for row in found]
        return np.abs(np.mean(errors, axis=0)).max(), np.mean([r["status"] == "ok" for r in found])

    def command(*arguments):
        subprocess.run([*COMMAND, *arguments], cwd=folder, check=True, capture_output=True)

    def alarms():
        return monitor.query("SELECT 1 FROM alarms WHERE alarm LIKE 'bias:%'")

    with forked_monitor(folder, instruments) as monitor:
        steady, drifted = stream(30), stream(30, offset=0.04)
        assert outcome(steady)[0] < 3e-4
        assert outcome(drifted)[0] > 3e-3
        assayed = steady[::6] + drifted[::3]
        write_table(folder / "lab.csv", [truth[name] for name in assayed], list("abc"), assayed)
        command("lab", "results.db", "lab.csv")
        monitor.wait_for(alarms, "the bias alarm")

        stream(20, offset=0.04)
        command("update", "fleet.model", "--database", "results.db", "-o", "updated.model")
        updated = load_model(folder / "updated.model")
        (folder / "updated.model").replace(folder / "fleet.model")

        def reloaded():
            stream(1, offset=0.04)
            return monitor.query("SELECT 1 FROM results WHERE model = ?", updated.hash)

        monitor.wait_for(reloaded, "the reload")
        bias, ok = outcome(stream(60, offset=0.04))
        assert bias < 3e-4
        assert ok > 0.9
        monitor.wait_for(lambda: not alarms(), "the alarm to clear")
        assert sorted(monitor.column("SELECT sample FROM results")) == sorted(truth)
    assert len(updated.lineage[0].samples["second"]) == len(assayed)
