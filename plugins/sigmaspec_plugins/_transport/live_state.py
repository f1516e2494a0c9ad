"""The present state of each instrument, for the sinks that serve it on request."""

from collections.abc import Mapping

from sigmaspec import LiveValue, Update

States = Mapping[str, LiveValue]

# From best to worst.
HEALTH = ("good", "maintenance-required", "function-check", "out-of-specification", "failure")
QUALITY = ("good", "uncertain", "bad")


def advance(states: States, update: Update) -> States:
    """Return the states after an update, in a mapping that other threads may read.

    The monitor decides them. They are worked out here only for an update made without ``live``.
    """
    if update.live is not None:
        return update.live
    fresh = {each.instrument: each for each in update.results if "superseded" not in each.flags}
    after = {}
    for name, health in update.health.items():
        before = states.get(name) or LiveValue(health)
        # What was measured before a failure doesn't become current again when that ends.
        current = (name in fresh or before.current) and health != "failure"
        result, count = fresh.get(name, before.result), before.count + (name in fresh)
        after[name] = LiveValue(health, result, current, count=count)
    return after
