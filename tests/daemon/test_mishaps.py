"""Whatever befalls an instrument, a good value is its newest, and nothing acknowledged is lost."""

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

from tests.support.monitor import forked_monitor

SILENCE = 0.3
LIVE = """
    SELECT data FROM instruments JOIN spectra ON result = last_result
    WHERE instrument = ? AND quality = 'good'
"""


class Instrument(RuleBasedStateMachine):
    """A simulated instrument that talks to a real monitor, and knows the truth."""

    def __init__(self, monitor, sim, name, seen):
        super().__init__()
        self.monitor, self.sim, self.name, self.seen = monitor, sim, name, seen
        self.rng = np.random.default_rng(int(name))
        self.run, self.seq, self.clock_error = 0, 0, 0
        self.sent, self.held, self.late = [], [], []
        self.newest, self.repeats = None, 0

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
        self.newest, self.repeats = message[0], 0

    @rule()
    def measure_and_hold_one_back(self):
        self.held.append(self.message())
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
        self.repeats += count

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

    @rule()
    def fall_silent(self):
        self.monitor.wait_for(lambda: "silent" in self.monitor.state(self.name))
        assert self.monitor.state(self.name)[0] == "bad"

    @rule()
    def kill_the_monitor(self):
        # A start takes as long as a hundred other steps.
        if self.seen["kills"] >= self.seen["good"] / 100:
            return
        self.seen["kills"] += 1
        self.monitor.stop(signal.SIGKILL)
        self.monitor.start()
        self.monitor.redial()

    @invariant()
    def a_good_value_is_the_newest_real_measurement(self):
        good = self.monitor.column(LIVE, self.name)
        self.seen["good" if good else "not good"] += 1
        if good and (good != [self.newest.tobytes()] or self.repeats > 5):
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


@pytest.mark.parametrize("examples", [8, pytest.param(60, marks=pytest.mark.study)])
def test_restarts_repeats_clock_jumps_and_silences(tmp_path, sim, examples):
    names, seen = [str(k) for k in range(2 * examples)], Counter()
    instruments = dict.fromkeys(names, sim.instrument(silence=SILENCE))
    seeded = settings(
        max_examples=examples,
        stateful_step_count=20,
        derandomize=True,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    with forked_monitor(tmp_path, instruments) as monitor:
        run_state_machine_as_test(
            lambda: Instrument(monitor, sim, names.pop(), seen), settings=seeded
        )
    assert min(seen["good"], seen["not good"]) > examples
