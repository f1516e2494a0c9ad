"""The ``bias`` alarm: compares predictions with laboratory values, in a thread of its own.

For each property, the errors (predicted minus laboratory) of the latest n samples have a mean and a
standard error. With t the two-sided 99% point of Student's t for n - 1 degrees of freedom, and sd
the median standard deviation that was reported with the predictions,

    level = |mean| / max(t standard error, sd / 2)

The alarm rises at a level above 1: the bias is then both significant and large enough to matter.
"""

import math
import threading
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from sigmaspec import Array, SigmaspecError, wrong_references

from .._history.laboratory import Comparisons, compare
from .._history.matching import Matcher
from .._history.selection import Selection
from .._schema import opened
from .._text import log

# The test takes the latest samples, so that a new bias isn't diluted by old agreement. Twenty find
# a bias of 1.5 sd nearly always; tests/daemon/test_laboratory.py measures that, and false alarms.
_FEWEST, _LATEST = 5, 20
_CONFIDENCE = 0.99
# A bias of half a standard deviation still leaves 92% of the values within their 95% intervals.
_NEGLIGIBLE = 0.5
_POLL_SECONDS = 0.5
# New results may match laboratory values that were imported before them. Matching again for that
# reason is given this share of one processor's time.
_SHARE = 0.01


class Bias(NamedTuple):
    """The mean of predicted minus laboratory. It is real once ``level`` is above 1."""

    mean: float
    standard_error: float
    samples: int
    level: float

    def describe(self, name: str) -> str:
        return (
            f"{name} is off by {self.mean:+.3g} (standard error {self.standard_error:.2g}) over "
            f"{self.samples} laboratory samples; see 'sigmaspec update'"
        )


Serving = dict[tuple[str, str | None], tuple[str, list[str | None]]]
"""By instrument and product: its profile, and the models of its calibration, oldest first."""
Biases = dict[tuple[str, str | None, str | None, str], dict[str, Bias]]
"""By instrument, product, the last of those models and the profile; and then by property."""


def estimate_bias(errors: Array, sd: Array) -> Bias | None:
    """Test the latest samples' errors by Student's t, and against their predictions' ``sd``."""
    if len(errors) < _FEWEST:
        return None
    errors, usual = errors[-_LATEST:], float(np.median(sd[-_LATEST:]))
    errors = errors[~wrong_references(errors - np.median(errors), usual or None)]
    count, mean = len(errors), float(errors.mean())
    standard_error = float(errors.std(ddof=1)) / math.sqrt(count)
    limit = max(stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * standard_error, _NEGLIGIBLE * usual)
    return Bias(mean, standard_error, count, abs(mean) / limit if limit else 0)


class BiasWatch:
    """Looks again after each import or reload, and now and then as results arrive."""

    def __init__(self, database: Path) -> None:
        self._database = database
        self._serving: Serving = {}
        self._found: list[Biases] = []
        self._matcher = Matcher()
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="bias", daemon=True)
        self._thread.start()

    def configure(self, serving: Serving) -> None:
        self._serving = serving

    def take(self) -> Biases | None:
        """Return the next finding, if there is one."""
        return self._found.pop(0) if self._found else None

    def close(self) -> None:
        # Only the last connection to close folds the write-ahead log into the database.
        self._stopped.set()
        self._thread.join(timeout=10)

    def _watch(self) -> None:
        sql = "SELECT max(time), (SELECT max(id) FROM results) FROM events WHERE kind = 'lab'"
        seen, newest_seen, due = None, None, 0.0
        while not self._stopped.wait(_POLL_SECONDS):
            serving, began = self._serving, time.thread_time()
            try:
                with opened(self._database) as db:
                    imported, newest = db.execute(sql).fetchone()
                    arrived = newest != newest_seen and time.monotonic() > due
                    if imported is None or not (arrived or seen != (imported, serving)):
                        continue
                    seen, newest_seen = (imported, serving), newest
                    matches = self._matcher.matches(db, Selection())
                    for match in matches:
                        # The same model under another profile was another calibration.
                        profile, _ = serving.get((match.instrument, match.product), (None, []))
                        match.results = [r for r in match.results if r["profile"] == profile]
                    compared = compare(db, matches)
            except SigmaspecError as error:
                log.debug("laboratory values can't be read now: %s", error)
                continue
            self._found.append(_biases(compared, serving))
            due = time.monotonic() + (time.thread_time() - began) / _SHARE


def _biases(compared: Comparisons, serving: Serving) -> Biases:
    found: Biases = {}
    for whose, (profile, models) in serving.items():
        pooled: dict[str, list[tuple[float, float]]] = defaultdict(list)
        keys = [key for key in compared if key[:2] == whose and key[2] in models]
        for key in sorted(keys, key=lambda key: models.index(key[2])):
            pooled[key[3]] += [(s.errors.mean(), s.sd.mean()) for s in compared[key]]
        biases = {name: estimate_bias(*np.array(pairs).T) for name, pairs in pooled.items()}
        found[*whose, models[-1], profile] = {name: bias for name, bias in biases.items() if bias}
    return found
