"""What changes when a constant that has no derivation is halved, and when it is doubled.

``python -m benchmarks.constants WORD ...`` runs only the constants whose study or full name holds
one of the words.

A study is a seeded simulation of hard cases, which returns a few named figures. The studies are in
``_constants``, where each module's ``STUDIES`` maps a study to the constants that it exercises. A
study's first row has its figures as the code stands, and each further row those that change. This
shows how much rests on a value. It doesn't show that the value is the best one, nor that a
constant which changes nothing is needless: the study may lack the case that it guards against.
"""

import importlib
import pkgutil
import sys
import time
import warnings
from contextlib import ExitStack
from unittest.mock import patch

from . import _constants
from ._harness import Row


def measure(study):
    """Return a study's figures as text, and its processor time."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        figures = {name: f"{value:.3g}" for name, value in study().items()}
    return figures, time.process_time() - start


def measure_scaled(study, constant, factor):
    """Run a study with a constant scaled, also in the modules that import it by name."""
    path, _, name = constant.rpartition(".")
    home = importlib.import_module(path)
    value = getattr(home, name)
    scaled = max(round(value * factor), 1) if isinstance(value, int) else value * factor
    ours = [module for key, module in sys.modules.items() if key.startswith("sigmaspec")]
    with ExitStack() as stack:
        for module in [home] if name.startswith("_") else ours:
            if vars(module).get(name) is value:
                stack.enter_context(patch.object(module, name, scaled))
        return scaled, *measure(study)


def rows(study, constants):
    usual, usual_time = measure(study)
    yield Row(f"Simulated {study.__name__}", ", ".join(f"{k} {v}" for k, v in usual.items()))
    for constant in constants:
        parts = []
        for factor in (0.5, 2):
            value, figures, seconds = measure_scaled(study, constant, factor)
            changes = [f"{k} {v}" for k, v in figures.items() if v != usual.get(k)]
            if not 2 / 3 < seconds / usual_time < 3 / 2:
                changes.append(f"{seconds / usual_time:.1f} times the time")
            parts.append(f"at {value:g}: {', '.join(changes) or 'no change'}")
        yield Row(f"... {constant.partition('.')[2]}", "; ".join(parts))


def run(words=("",)):
    for module in pkgutil.iter_modules(_constants.__path__):
        studies = importlib.import_module(f"{_constants.__name__}.{module.name}").STUDIES
        for study, table in studies.items():
            names = [f"{path}.{name}" for path, listed in table.items() for name in listed.split()]
            if chosen := [n for n in names if any(w in f"{study.__name__} {n}" for w in words)]:
                yield from rows(study, chosen)


if __name__ == "__main__":
    for row in run(sys.argv[1:] or [""]):
        print(f"{row.name}: {row.figure}", flush=True)
