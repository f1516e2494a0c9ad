"""The time of a fit with ``auto`` on both corpora, beside that of another release.

``BENCHMARK_RELEASE`` names that release's Python. Each release fits as ``sigmaspec fit`` does,
with the set's replicates, and with its batches if the release can name them.
"""

import os
import pickle
import subprocess
import sys

from tests.support import corpus, process

from ._harness import DATA, Row

NEEDS_DATA = True
REPEATS = 3

# This runs in both releases, so it takes plain arrays and uses only names that 1.2 has.
FIT = """
import pickle, sys, time, warnings
from sigmaspec import Dataset, fit_model
from sigmaspec_plugins import AutoRegressor, ReplicateError

warnings.simplefilter("ignore")
X, Y, settings, repeats = pickle.load(sys.stdin.buffer)
known = {key: value for key, value in settings.items() if key != "batches" or hasattr(Dataset, key)}
data, times = Dataset.from_arrays(X, Y, **known), []
for _ in range(repeats):
    start = time.process_time()
    fit_model(AutoRegressor(), data, error_model=None if data.groups is None else ReplicateError())
    times.append(time.process_time() - start)
print(min(times))
"""


def seconds(python, data):
    """Return the least processor time of a fit in that Python."""
    settings = {"axis": data.spectra.axis, "groups": data.groups, "batches": data.batches}
    sent = pickle.dumps((data.spectra.values, data.references, settings, REPEATS))
    return float(subprocess.check_output([python, "-c", FIT], input=sent))


def run():
    if not (release := os.environ.get("BENCHMARK_RELEASE")):
        yield Row("Time of a fit, beside a release", "skipped: it needs BENCHMARK_RELEASE")
        return
    ratios = []
    for split in (each.load(DATA, name) for each in (corpus, process) for name in each.NAMES):
        ours, theirs = (seconds(python, split.calibration) for python in (sys.executable, release))
        ratios.append(ratio := ours / theirs)
        name = f"{split.name}: time of a fit, over the release's"
        yield Row(name, f"{ratio:.2f} ({ours:.1f} s)", "at most 1.5", ratio <= 1.5)
    yield Row("The geometric mean of those ratios", f"{corpus.geometric_mean(ratios):.2f}")
