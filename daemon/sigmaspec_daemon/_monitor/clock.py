"""Says when something was measured by the monitor's clock, given the instrument's time for it.

Changes of state are dated by the monitor's clock, so a wrong instrument clock would put a scan on
the wrong side of one. Nothing arrives before it is measured, so each arrival shows the instrument's
clock to be ahead by at least

    lead = time - arrival

If a sender says how long a message has waited, that wait is taken off its arrival, so a fast clock
shows even after an outage. A message with less lead than the clock is known to have is either late,
or from a clock that has been set back. Delays vary, so the clock is taken to have been set back
only if the smaller lead stays the same for longer than a backlog lasts.
"""

import math
from typing import NamedTuple

# A clock that is no further out than this counts as right. It covers a message's way to the
# monitor, and the whole seconds in which many instruments give their times.
SLIGHT_SECONDS = 1
# The time within which a backlog is taken to be delivered: the client sends unacknowledged messages
# again after this long. Old times that keep coming for longer may be from a clock that is wrong.
BACKLOG_SECONDS = 10


class When(NamedTuple):
    """The likeliest moment of a measurement, and its bounds."""

    likeliest: float
    earliest: float
    latest: float


class InstrumentClock:
    """``lead`` is how far the clock is known to be ahead. It is never negative.

    A slow clock can't be told from an instrument that takes its time, so it is never corrected for.
    """

    def __init__(self, lead: float = 0.0) -> None:
        self.lead = lead
        # The lead that the latest arrivals have all shown, and the first of those arrivals.
        self._shown, self._shown_since = math.inf, math.inf
        # The lead of the clock that dates the changes of state, which may be another computer's.
        self._lead_of_changes = 0.0
        # When the clock was seen to jump ahead, and the earliest moment of the last measurement.
        self._jumped_at = self._last_moment = -math.inf

    def date_change(self, time: float, arrived: float) -> float:
        """Return the moment of a change of state.

        A known lead is used again if the message nearly agrees with it. Changes and measurements
        from one clock are then all corrected by the same amount, and keep their order.
        """
        lead = time - arrived
        if _agree(lead, self.lead):
            return time - self.lead
        if not _agree(lead, self._lead_of_changes):
            self._lead_of_changes = max(lead, 0)
        return time - self._lead_of_changes

    def date(self, time: float, arrived: float, changed_at: float) -> When:
        """Return when a measurement was made. The state last changed at ``changed_at``."""
        lead = time - arrived
        steady = self._is_steady(lead, arrived)
        if lead > self.lead + SLIGHT_SECONDS:
            if _agree(lead, self._lead_of_changes):
                self.lead = self._lead_of_changes
            else:
                self.lead, self._jumped_at = lead, arrived
        elif steady and lead < self.lead - SLIGHT_SECONDS:
            self.lead = lead if lead > SLIGHT_SECONDS else 0.0
        likeliest = earliest = latest = time - self.lead
        # The message is late, or the clock is now less fast, or slow. If it has long been far
        # behind, the measurement may be as recent as its arrival.
        if lead < self.lead - SLIGHT_SECONDS:
            likeliest = min(time, arrived)
            latest = arrived if steady and lead < -BACKLOG_SECONDS else likeliest
            if _agree(lead, 0):
                # The clock seems to have been put right.
                earliest = max(earliest, min(self._last_moment, likeliest))
        elif changed_at <= self._jumped_at > arrived - BACKLOG_SECONDS:
            # The message that showed the jump may itself be late, and the lead greater still.
            earliest = min(self._last_moment, likeliest)
        self._last_moment = earliest
        return When(likeliest, earliest, latest)

    def _is_steady(self, lead: float, arrived: float) -> bool:
        """Say whether the arrivals have shown this lead for longer than a backlog lasts."""
        if not _agree(lead, self._shown):
            self._shown, self._shown_since = lead, arrived
        return arrived - self._shown_since > BACKLOG_SECONDS


def _agree(lead: float, other: float) -> bool:
    return abs(lead - other) <= SLIGHT_SECONDS
