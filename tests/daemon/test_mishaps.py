"""Whatever befalls an instrument or its files, the live value keeps to its rule.

A value is good only if it is the newest measurement of the process, made while measuring, by the
calibration in force. And nothing that was acknowledged is lost.
"""

import os
import signal
import time
from collections import Counter

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from sigmaspec_plugins import InstrumentClient
from tests.support import cli
from tests.support.monitor import forked_monitor

SILENCE = 0.3
NEWEST = "SELECT data FROM instruments JOIN spectra ON result = last_result WHERE instrument = ?"
LIVE = f"{NEWEST} AND quality = 'good'"


class Plant(RuleBasedStateMachine):
    """Talks to a real monitor, and knows the truth: which spectrum, if any, may be good."""

    def __init__(self, monitor, sim, name, seen):
        super().__init__()
        self.monitor, self.sim, self.name, self.seen = monitor, sim, name, seen
        self.rng = np.random.default_rng(int(name))
        self.state, self.newest, self.stands = "measuring", None, False

    def measured(self, values):
        if self.state == "measuring":
            self.newest, self.stands = values, True

    def good(self):
        found = self.monitor.column(LIVE, self.name)
        self.seen["good" if found else "not good"] += 1
        return found

    def affords(self, what):
        """A start or a reload takes as long as many other steps."""
        if allowed := self.seen[what] < self.seen["good"] / 75:
            self.seen[what] += 1
        return allowed

    @rule(state=st.sampled_from(["measuring", "idle", "maintenance"]))
    def change_state(self, state):
        with InstrumentClient(self.monitor.address, self.name, None, timeout=60) as client:
            client.set_state(state)
        self.state, self.stands = state, self.stands and state == "measuring"

    @precondition(lambda self: self.state != "measuring")
    @rule()
    def resume(self):
        self.change_state("measuring")

    @rule()
    def load_another_model(self):
        if self.affords("reloads"):
            own = self.monitor.config["instruments"][self.name]
            own["model"] = self.sim.other_path if own["model"] == self.sim.path else self.sim.path
            self.monitor.reload(self.monitor.configure)
            self.stands = False

    @rule()
    def kill_the_monitor(self):
        if self.affords("kills"):
            self.monitor.restart(signal.SIGKILL)


class Sender(Plant):
    """A simulated instrument that sends messages."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.run, self.seq, self.clock_error = 0, 0, 0
        self.sent, self.held, self.late, self.of_pauses = [], [], [], []
        self.repeats = 0

    def message(self, values=None, seq=None):
        values = self.sim.steady(self.rng, 1) if values is None else values
        if seq is None:
            seq, self.seq = self.seq, self.seq + 1
        return values, {"run": str(self.run), "seqs": [seq], "time": time.time() + self.clock_error}

    def deliver(self, message):
        self.monitor.deliver(self.name, message[0], **message[1])
        self.sent.append(message)

    @initialize(seq=st.sampled_from([0, 5000]))
    def start(self, seq):
        self.seq = seq
        self.measure()

    @rule()
    def measure(self, seq=None):
        self.deliver(message := self.message(seq=seq))
        self.measured(message[0])
        self.repeats *= self.state != "measuring"

    @rule()
    def scan_the_check_sample(self):
        values, header = self.message()
        self.deliver((values, header | {"check": "tile"}))

    @rule()
    def measure_and_hold_one_back(self):
        self.held.append(self.message())
        if self.state != "measuring":
            self.of_pauses.append(self.held[-1][0].tobytes())
        self.measure()

    @precondition(lambda self: self.held)
    @rule()
    def deliver_late(self):
        self.deliver(message := self.held.pop(0))
        self.late.append(message[0].tobytes())

    @rule(which=st.integers(0, 100))
    def send_again(self, which):
        self.deliver(self.sent[which % len(self.sent)])

    @rule(count=st.integers(1, 7))
    def repeat_the_spectrum(self, count):
        for _ in range(count):
            self.deliver(self.message(self.newest))
        self.measured(self.newest)
        self.repeats += count * (self.state == "measuring")

    @rule(new_run=st.booleans())
    def restart(self, new_run):
        self.run, self.seq = self.run + new_run, 0
        self.measure()

    @rule(seq=st.integers(10**6, 10**12))
    def garble_one_seq(self, seq):
        self.measure(seq)

    @rule(error=st.sampled_from([0, 0, 90, -90, -7 * 86400, 365 * 86400]))
    def set_the_clock(self, error):
        self.clock_error = error
        self.measure()

    @precondition(lambda self: self.state == "measuring")
    @rule()
    def fall_silent(self):
        self.monitor.wait_for(lambda: "silent" in self.monitor.state(self.name))
        assert self.monitor.state(self.name)[0] == "bad"

    @invariant()
    def a_good_value_is_the_newest_real_measurement(self):
        good = self.good()
        assert not good or (self.state == "measuring" and good[0] not in self.of_pauses)
        if good and (good != [self.newest.tobytes()] or self.repeats > 5 or not self.stands):
            # One that was held back, and is dated after the newest, can't be told from a new one.
            assert good[0] in self.late
            times = [header["time"] for values, header in self.sent if values.tobytes() in good]
            last = next(header for values, header in self.sent if values is self.newest)
            assert last["time"] < times[0]
            self.fall_silent()

    @invariant()
    def all_that_was_acknowledged_is_stored_once(self):
        sql = "SELECT seq, data FROM results JOIN spectra ON result = id WHERE instrument = ?"
        stored = [tuple(row.values()) for row in self.monitor.query(sql, self.name)]
        sent = {(header["run"], header["seqs"][0], x.tobytes()) for x, header in self.sent}
        assert sorted(stored) == sorted(key[1:] for key in sent)


class Writer(Plant):
    """A simulated instrument that writes files in several ways, among people who tidy and edit.

    ``files`` has the numbers of each file's ``rows``, oldest first.
    """

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.folder = self.monitor.path.with_name(self.name)
        self.files, self.names = {}, (f"{k}.csv" for k in range(1000))
        self.rows, self.samples, self.on_top = [], [], {"top.csv"}

    def row(self, values=None, sample=None):
        self.rows.append(self.sim.steady(self.rng, 1)[0] if values is None else values)
        self.samples.append(sample or f"row {len(self.rows)}")
        return len(self.rows) - 1

    def write(self, name, rows):
        rows = rows[::-1] if name in self.on_top else rows
        X, samples = np.array(self.rows)[rows], [self.samples[k] for k in rows]
        draft = cli.write_table(self.folder.with_name("draft.csv"), X, self.sim.axis, samples)
        path = self.folder / name
        # An edit far up in a log is noticed only if it changes the log's length.
        if path.exists() and path.stat().st_size == draft.stat().st_size:
            draft.write_text(f"# edited\n{draft.read_text()}")
        # The file system's clock lags by up to a tick.
        os.utime(draft, (time.time(),) * 2)
        draft.replace(path)

    def settle(self):
        """Scan the check sample. Files are read in order, so all before it have then been."""
        self.write(f"tile {next(self.names)}", [self.row()])
        self.monitor.wait_for(lambda: self.rows[-1].tobytes() in self.stored())

    def stored(self, condition="true"):
        sql = "SELECT data FROM results JOIN spectra ON result = id WHERE instrument = ?"
        return self.monitor.column(f"{sql} AND {condition}", self.name)

    def some_file(self, which):
        return sorted(self.files)[which % len(self.files)]

    @initialize()
    def start(self):
        self.measure(3, "log.csv")

    @rule(count=st.integers(1, 3), name=st.sampled_from(["log.csv", "top.csv", "now.csv", None]))
    def measure(self, count, name):
        """Add to a log at its bottom or its top, overwrite a file, or write a new one."""
        kept = [] if name == "now.csv" else self.files.get(name, [])
        self.files[file := name or next(self.names)] = kept + [self.row() for _ in range(count)]
        self.write(file, self.files[file])
        self.measured(self.rows[-1])
        self.settle()
        if self.state == "measuring" and (name is None or (name == "log.csv" and kept)):
            assert self.monitor.column(NEWEST, self.name) == [self.newest.tobytes()]

    @rule(
        which=st.integers(0, 100),
        places=st.sampled_from([slice(1), slice(-1, None), slice(None)]),
        edit=st.sampled_from(["one value", "many values", "rescale", "replace"]),
        stopped=st.booleans(),
    )
    def edit(self, which, places, edit, stopped):
        rows = self.files[name := self.some_file(which)]
        if edit == "replace" and len(rows[places]) == len(rows):
            # A file with nothing but new noise in it is, as far as anyone can tell, a new scan.
            return
        channels = np.arange(len(self.sim.axis))
        change = {
            "one value": lambda x: x + 1e-4 * (channels == 7),
            "many values": lambda x: x + 1e-2 * (channels % 9 == 0),
            "rescale": lambda x: np.round(1.001 * x, 6),
            "replace": lambda x: None,
        }[edit]
        rows[places] = [self.row(change(self.rows[k]), self.samples[k]) for k in rows[places]]
        if stopped := stopped and self.affords("kills"):
            self.monitor.stop(signal.SIGKILL)
        self.write(name, rows)
        if stopped:
            self.monitor.start()
        self.settle()

    def twin(self, old):
        self.files[new := next(self.names)] = list(self.files[old])
        self.on_top |= {new} if old in self.on_top else set()
        return new

    @rule(which=st.integers(0, 100))
    def rename_or_rotate(self, which):
        old, count = self.some_file(which), len(self.stored())
        (self.folder / old).rename(self.folder / self.twin(old))
        del self.files[old]
        self.settle()
        assert len(self.stored()) == count + 1

    @rule(which=st.integers(0, 100))
    def copy_under_the_next_name(self, which):
        old = self.some_file(which)
        self.write(self.twin(old), self.files[old])
        self.settle()

    @invariant()
    def a_good_value_is_the_newest_row_and_each_row_is_stored_and_counts_once(self):
        assert self.good() in ([], [self.newest.tobytes()] * self.stands)
        assert set(self.stored()) == {row.tobytes() for row in self.rows}
        counted = self.stored("flags IS NOT 'repeated superseded'")
        assert len(counted) == len(set(counted))
        assert self.monitor.state(self.name)[1] in (
            "good",
            "function-check",
            "out-of-specification",
        )


@pytest.mark.parametrize(
    ("machine", "examples"),
    [
        (Sender, 8),
        pytest.param(Sender, 40, marks=pytest.mark.study),
        pytest.param(Writer, 12, marks=pytest.mark.study),
    ],
)
def test_restarts_reloads_states_checks_clocks_and_files(tmp_path, sim, machine, examples):
    names, seen, sources = [str(k) for k in range(2 * examples)], Counter(), []
    # Five copies of the newest file in a row would rightly pass for a frozen instrument.
    own = {"silence": SILENCE} if machine is Sender else {"max_repeats": 0}
    # The tile is scanned hundreds of times, and by default chance would then raise its alarm.
    checks = {"tile": {"pattern": "tile *", "tolerances": {"c0": 0.1, "c1": 0.1, "c2": 0.1}}}
    instruments = {name: sim.instrument(checks=checks, **own) for name in names}
    for name in names * (machine is Writer):
        (tmp_path / name).mkdir()
        sources.append({"kind": "folder", "path": name, "instrument": name, "settle_seconds": 0})
    seeded = settings(
        max_examples=examples,
        stateful_step_count=20,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    with forked_monitor(tmp_path, instruments, sources) as monitor:
        run_state_machine_as_test(lambda: machine(monitor, sim, names.pop(), seen), settings=seeded)
    assert min(seen["good"], seen["not good"]) > examples
