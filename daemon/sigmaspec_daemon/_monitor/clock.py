"""Says when something was measured by the monitor's clock, given the instrument's time for it.

Changes of state are dated by the monitor's clock, so a wrong instrument clock would put a scan on
the wrong side of one. Nothing arrives before it is measured, so each arrival shows the instrument's
clock to be ahead by at least

    lead = time - arrival

A sender that says how long a message has waited is taken to have delivered it that much earlier, so
an outage hides nothing. A message with less lead than is known is late, or the clock has been set
back. Only a lead that stays the same from one arrival to the next can be the clock's.
"""

import math
from typing import NamedTuple

# A clock that is no further out than this counts as right. It covers a message's way to the
# monitor, and the whole seconds in which many instruments give their times.
SLIGHT_SECONDS = 1
# A backlog is soon over: the client sends again after this long. Old times that keep coming for
# longer may be from a clock that is wrong.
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
        self._jumped_at = self._last_moment = -math.inf

    def date(self, time: float, arrived: float, changed_at: float = math.inf) -> When:
        """Take a time by the instrument's clock, and its arrival by the monitor's.

        ``changed_at`` is the last change of state. Leave it out to date a change itself.
        """
        lead = time - arrived
        if not abs(lead - self._shown) <= SLIGHT_SECONDS:
            self._shown, self._shown_since = lead, arrived
        steady = arrived - self._shown_since > BACKLOG_SECONDS
        if lead > self.lead + SLIGHT_SECONDS:
            self.lead, self._jumped_at = lead, arrived
        elif steady and lead < self.lead - SLIGHT_SECONDS:
            self.lead = lead if lead > SLIGHT_SECONDS else 0.0
        if changed_at > self._jumped_at or arrived > self._jumped_at + BACKLOG_SECONDS:
            self._jumped_at = -math.inf
        likeliest = earliest = latest = time - self.lead
        if lead < self.lead - SLIGHT_SECONDS:
            likeliest = min(time, arrived)
            latest = arrived if steady and lead < -BACKLOG_SECONDS else likeliest
            if abs(lead) <= SLIGHT_SECONDS:
                # The clock seems to have been put right.
                earliest = max(earliest, min(self._last_moment, likeliest))
        elif self._jumped_at > -math.inf:
            # The message that showed the jump may itself be late, and the lead greater still.
            return When(likeliest, min(self._last_moment, likeliest), latest)
        if changed_at < math.inf:
            self._last_moment = earliest
        return When(likeliest, earliest, latest)
