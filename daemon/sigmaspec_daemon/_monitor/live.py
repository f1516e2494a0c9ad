"""Decides which result is an instrument's live one, for the status page and every sink."""

import math
from dataclasses import dataclass

# No clock is further ahead than this by drift or by a mistaken time zone.
_WILD_SECONDS = 86_400


@dataclass(slots=True)
class Live:
    """The live result's place. Within a run ``seq`` gives the order, and between runs the time."""

    run: str | None = None
    seq: int = -1
    time: float = -math.inf

    def advance(self, run: str, seq: int, measured_at: float, received_at: float) -> bool:
        """Move on to a result, unless it is older. Return whether it is now the live one."""
        if seq < self.seq if run == self.run else measured_at < self.time:
            return False
        self.run, self.seq = run, seq
        # A time in the future would keep out everything that follows it.
        if measured_at <= received_at:
            self.time = measured_at
        elif measured_at < received_at + _WILD_SECONDS:
            self.time = received_at
        return True
