"""Finds an instrument's newest measurement, two senders under one name, and its usual pace.

The limits here are judgements, but for ``_OVERDUE_INTERVALS``.
"""

import math
from collections import deque
from dataclasses import dataclass, field

from .clock import SLIGHT_SECONDS

# No clock is further off than this by drift or by a mistaken time zone.
WILD_SECONDS = 86_400
# A sender that loses more than this many in a row is taken to have begun counting anew.
_LONGEST_SKIP = 1000
_SENDERS_REMEMBERED = 8
# Arrivals closer than this are one delivery, and say nothing of the pace.
_DELIVERY_SECONDS = 0.05
_FEWEST_INTERVALS = 5
# An instrument is overdue after this many times the upper quartile of its intervals. Even random
# (Poisson) arrivals pause that long only with a chance of (1/4)**5, once in a thousand.
_OVERDUE_INTERVALS = 5
# A network or a busy computer can hold any instrument up for a few seconds.
_OVERDUE_SECONDS = 5
_DOUBT = "measurements have come out of order, so it may not be the newest"


@dataclass(slots=True)
class Newest:
    """The place of the newest measurement: by ``seq`` within a run, and by time between runs.

    Two kinds of arrival leave the newest in doubt, until the next measurement that is surely newer.
    It is ``disputed`` after a lower ``seq`` with a later time: the sender may have restarted its
    count. It is ``doubted`` after a measurement with an earlier time that may begin a new run or
    count: the sender may have restarted with its clock set back.
    """

    run: str | None = None
    seq: int = -1
    measured_at: float = -math.inf
    received_at: float = -math.inf
    disputed: bool = False
    doubted: bool = False
    # If the run's seq has gone back: the time of its last measurement before that.
    _restarted_at: float = -math.inf
    # Where the count began. A seq between this and the newest was skipped, and is merely late.
    _first_seq: int = 0
    _runs: deque[str] = field(default_factory=lambda: deque(maxlen=_SENDERS_REMEMBERED))

    @property
    def doubt(self) -> str | None:
        """Why the newest measurement may not be the one that seems so."""
        return _DOUBT if self.disputed or self.doubted else None

    def advance(self, run: str, seq: int, measured_at: float, received_at: float) -> bool:
        """Move on to a measurement, unless it is older. Return whether it is now the newest."""
        if received_at < self.received_at - SLIGHT_SECONDS:
            # The monitor's clock has gone back, and the instrument's may have gone with it.
            self.measured_at = min(self.measured_at, received_at - SLIGHT_SECONDS)
        doubted = False
        if run != self.run:
            if unheard := run not in self._runs:
                self._runs.append(run)
            # The newest's time counts as no later than its arrival. Otherwise, once a fast clock is
            # put right, every new measurement would seem older.
            if measured_at < min(self.measured_at, self.received_at):
                self.doubted |= unheard
                return False
            # If this one is dated in the future too, the clock is still fast, and it may be old.
            doubted = received_at + SLIGHT_SECONDS < measured_at < self.measured_at
            self._restarted_at, self._first_seq = -math.inf, seq
        elif seq < self.seq:
            if measured_at <= self.measured_at:
                self.doubted |= seq < max(self._first_seq, self.seq - _LONGEST_SKIP)
                return False
            # A lower seq with a later time. If it was measured before the newest arrived, that
            # may be a garbled header, so it takes a second one to show a restart.
            if not self.disputed and measured_at < self.received_at:
                self.disputed = True
                return False
            self._restarted_at, self._first_seq = self.measured_at, seq
        elif seq > self.seq + 1 and measured_at <= self._restarted_at:
            # Its seq is high because it is from before the restart.
            self.doubted = True
            return False
        self.run, self.seq, self.received_at = run, seq, received_at
        self.disputed, self.doubted = False, doubted
        if measured_at < received_at + WILD_SECONDS:
            self.measured_at = measured_at
        return True


@dataclass(slots=True)
class _Sender:
    run: str
    seq: int
    measured_at: float
    received_at: float
    # The times at which its first message was measured and received.
    first: tuple[float, float]

    def keeps_time(self) -> bool:
        """Say whether its times advance as its arrivals do, within 25%. A backlog's run ahead."""
        measured, received = self.measured_at - self.first[0], self.received_at - self.first[1]
        return received > SLIGHT_SECONDS and abs(measured - received) < received / 4


@dataclass(slots=True)
class Senders:
    """Tells senders apart by their runs and counts, to find two that take turns under one name."""

    _recent: list[_Sender] = field(default_factory=list)
    _turns: int = 0
    _turned_at: float = -math.inf
    _pause: float = 0.0

    def shared(self, run: str, seq: int, measured_at: float, received_at: float) -> bool:
        """Take a measurement, and say whether two senders are taking turns."""
        last = sender = self._recent[-1] if self._recent else None
        if sender is None or run != sender.run or seq != sender.seq + 1:
            sender = self._find(run, seq, measured_at, received_at)
        pause = received_at - sender.received_at
        known = sender.seq != seq
        sender.seq, sender.measured_at, sender.received_at = seq, measured_at, received_at
        if last and sender is not last:
            # It is a turn only if that sender is measuring now, and isn't delivering a backlog.
            measuring = known and (measured_at > last.measured_at or sender.keeps_time())
            self._pause = max(pause, self._pause) if self._turns else pause
            self._turns, self._turned_at = self._turns + 1 if measuring else 0, received_at
        elif self._turns and not 0 <= received_at - self._turned_at <= 3 * self._pause:
            # The other sender has missed three turns.
            self._turns = 0
        return self._turns >= 2

    def _find(self, run: str, seq: int, measured_at: float, received_at: float) -> _Sender:
        known = [s for s in self._recent if s.run == run and 0 < seq - s.seq <= _LONGEST_SKIP]
        new = _Sender(run, seq, measured_at, received_at, (measured_at, received_at))
        sender = max(known, key=lambda each: each.seq, default=new)
        others = [each for each in self._recent if each is not sender]
        self._recent = [*others[1 - _SENDERS_REMEMBERED :], sender]
        return sender


class Pace:
    """Learns how often an instrument delivers. After ``allowance`` seconds it is long overdue."""

    def __init__(self, allowance: float | None = None) -> None:
        self.allowance = allowance
        self._delivered_at = -math.inf
        self._intervals: deque[float] = deque(maxlen=20)

    def interrupt(self) -> None:
        """Don't count the time until the next delivery as an interval."""
        self._delivered_at = -math.inf

    def deliver(self, now: float, step: float) -> None:
        """Take a delivery at ``now``, whose measurements are ``step`` seconds apart."""
        if (interval := now - self._delivered_at) < _DELIVERY_SECONDS:
            return
        self._delivered_at = now
        if math.isfinite(interval):
            # A backlog comes faster than it was measured.
            self._intervals.append(max(interval, step) if math.isfinite(step) else interval)
        if (count := len(self._intervals)) >= _FEWEST_INTERVALS:
            usual = sorted(self._intervals)[3 * count // 4]
            self.allowance = max(_OVERDUE_SECONDS, _OVERDUE_INTERVALS * usual)
