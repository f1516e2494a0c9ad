"""The present state of each instrument, for the sinks that serve it on request."""

from typing import NamedTuple

from sigmaspec import Result, Update


class State(NamedTuple):
    """``result`` is the newest. Its predictions are not to be used unless it is ``current``."""

    health: str
    result: Result | None = None
    current: bool = False


def advance(states: dict[str, State], update: Update) -> dict[str, State]:
    """Return the states after an update, in a new dictionary that other threads may read."""
    fresh = {each.instrument: each for each in update.results if "superseded" not in each.flags}
    after = {}
    for name, health in update.health.items():
        _, shown, current = states.get(name, State(""))
        if name in fresh:
            shown, current = fresh[name], fresh[name].status != "rejected"
        # What was measured before a failure doesn't become current again when that ends.
        after[name] = State(health, shown, current and health != "failure")
    return after
