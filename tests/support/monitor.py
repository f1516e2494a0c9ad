"""Runs the real monitor as a process, and talks to it with nothing but pyzmq and sqlite3.

with Monitor(tmp_path, {"nir1": {"model": "nir1.model"}}) as monitor:
    monitor.deliver("nir1", X)
    rows = monitor.query("SELECT * FROM predictions")
"""

import json
import signal
import socket
import sqlite3
import subprocess
import time
from collections import Counter
from contextlib import closing
from functools import partial

import numpy as np
import zmq

from .cli import COMMAND, run
from .forked import Forked

PATIENCE = 60


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def until(condition, what="the condition"):
    """Poll until ``condition()`` is true, and return its value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def frames(instrument, seq, values, sd=None, run="a", **header):
    """Return one message, as the protocol describes it."""
    values = np.asarray(values)
    dtype = "f4" if values.dtype == np.float32 else "f8"
    usual = {"v": 1, "run": run, "seq": seq, "time": time.time(), "dtype": dtype}
    header = json.dumps(usual | {"shape": values.shape} | header)
    arrays = [values] if sd is None else [values, np.broadcast_to(sd, values.shape)]
    return [
        instrument.encode(),
        header.encode(),
        *(a.astype("<" + dtype).tobytes() for a in arrays),
    ]


def toml(value):
    """Spell a value in TOML, with tables inline."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value if isinstance(value, int | float) else str(value))


class Monitor:
    """A monitor in ``folder``, with an acked source at ``address`` and any further ``sources``.

    Other keywords are top-level keys of the configuration. ``command`` starts sigmaspec, and
    ``process`` goes to ``Popen``. With ``command=None`` it is ``Forked``, which is much quicker.
    """

    def __init__(self, folder, instruments, sources=(), process=None, command=COMMAND, **settings):
        self.address = free_address()
        self.path, self.database = folder / "plant.toml", folder / "results.db"
        sources = [{"kind": "zeromq-acked", "bind": [self.address]}, *sources]
        self.config = {"database": "results.db", "sources": sources, "instruments": instruments}
        self.configure(**settings)
        self.acknowledged = set()
        self._log, self._options = folder / "monitor.log", process or {}
        self._command = command
        self._sent = Counter()
        self.process = self.dealer = None

    def __enter__(self):
        self.context = zmq.Context()
        self.context.linger = self.context.sndhwm = self.context.rcvhwm = 0
        self.redial()
        try:
            self.start()
        except BaseException as error:
            self.__exit__(type(error))
            raise
        return self

    def __exit__(self, kind, *_):
        try:
            if self.process.poll() is None and kind is None:
                assert self.stop() == 0, self.log
        finally:
            self.process.kill()
            self.process.wait()
            self.context.destroy()
            self.database.with_name("results.db-reserve").unlink(missing_ok=True)

    def configure(self, **settings):
        """Write the configuration, with these keys changed. A running monitor reloads it."""
        self.config |= settings
        self.path.write_text("".join(f"{k} = {toml(v)}\n" for k, v in self.config.items()))

    def start(self):
        """Start the process, again if need be, and wait until it is ready."""
        arguments = ["monitor", str(self.path)]
        with self._log.open("wb") as log:
            if self._command is None:
                self.process = Forked(arguments, self._log, **self._options)
            else:
                command = [*self._command, *arguments]
                self.process = subprocess.Popen(command, stderr=log, **self._options)
        self.wait_for(lambda: "ready: " in self.log, "ready")

    def redial(self):
        """Connect anew. A connection to a monitor that was killed may swallow a message."""
        if self.dealer:
            self.dealer.close()
        self.dealer = self.context.socket(zmq.DEALER)
        self.dealer.connect(self.address)

    def stop(self, number=signal.SIGTERM):
        """Send a signal, and return the exit status."""
        self.process.send_signal(number)
        return self.process.wait(PATIENCE)

    @property
    def log(self):
        """What the process has written to standard error since it last started."""
        return self._log.read_text(errors="replace")

    def wait_for(self, condition, what="the condition"):
        """Like ``until``, but fail at once, with the log, if the process ends."""

        def check():
            running = self.process.poll() is None
            value = condition()
            assert value or running, self.log
            return value

        return until(check, what)

    def send(self, instrument, X, sd=None, samples=None, run="a", seqs=None, **header):
        """Send each row of ``X``, numbered on from the last, and return their keys."""
        first = self._sent[instrument, run]
        seqs = list(range(first, first + len(X)) if seqs is None else seqs)
        self._sent[instrument, run] = max(first, max(seqs) + 1)
        for row, seq in enumerate(seqs):
            errors = None if sd is None else np.broadcast_to(sd, np.shape(X))[row]
            named = {} if samples is None else {"sample": samples[row]}
            self.dealer.send_multipart(
                frames(instrument, seq, X[row], errors, run, **header, **named)
            )
        keys = {(instrument, run, seq) for seq in seqs}
        self.acknowledged -= keys
        return keys

    def acknowledgements(self):
        """Return the keys of everything acknowledged so far."""
        while self.dealer.poll(0):
            reply = self.dealer.recv_json()
            self.acknowledged.update((reply["instrument"], reply["run"], s) for s in reply["seqs"])
        return self.acknowledged

    def wait(self, keys):
        """Wait until all of ``keys`` are acknowledged."""
        # Waiting on the socket spares most calls the pause between two polls.
        if not keys <= self.acknowledgements():
            self.dealer.poll(100)
        self.wait_for(lambda: keys <= self.acknowledgements(), "acknowledgements")

    def deliver(self, *arguments, **options):
        """Send, and wait for the acknowledgements."""
        self.wait(self.send(*arguments, **options))

    def tell(self, instrument, *arguments):
        """Run ``sigmaspec state``."""
        return run("state", instrument, *arguments, "--connect", self.address, "--timeout=60")

    def reload(self, action):
        """Do something that makes the monitor reload, and wait until it has."""
        before = len(self.events("reload"))
        action()
        self.wait_for(lambda: len(self.events("reload")) > before, "a reload")

    def restart(self, number=signal.SIGKILL):
        self.stop(number)
        self.start()
        self.redial()

    def live(self, instrument):
        """Return an instrument's quality, and its live result's first value to two decimals."""
        (row,) = self.query(
            "SELECT quality, round(value, 2) AS value FROM instruments LEFT JOIN estimates "
            "ON result = last_result AND position = 0 WHERE instrument = ?",
            instrument,
        )
        return row["quality"], row["value"]

    def query(self, sql, *parameters):
        """Return a dictionary for each row."""
        with closing(sqlite3.connect(self.database, timeout=PATIENCE)) as connection:
            connection.row_factory = sqlite3.Row
            return [dict(row) for row in connection.execute(sql, parameters)]

    def column(self, sql, *parameters):
        """Return the first column of a query."""
        return [next(iter(row.values())) for row in self.query(sql, *parameters)]

    def events(self, kind):
        """Return the details of the events of one kind, oldest first."""
        return self.column("SELECT detail FROM events WHERE kind = ? ORDER BY rowid", kind)

    def state(self, instrument):
        """Return an instrument's quality and health, and then its active alarms."""
        rows = self.query(
            "SELECT quality, health, alarm FROM instruments LEFT JOIN alarms USING (instrument) "
            "WHERE instrument = ? ORDER BY alarm",
            instrument,
        )
        return [rows[0]["quality"], rows[0]["health"], *filter(None, (r["alarm"] for r in rows))]

    def set_clock(self, seconds):
        """Make the calendar clock wrong by so much. This needs the awkward plugin."""
        self.path.with_name("clock.tmp").write_text(str(seconds))
        self.path.with_name("clock.tmp").replace(self.path.with_name("clock"))


forked_monitor = partial(Monitor, command=None)
