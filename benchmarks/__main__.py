"""``python -m benchmarks [NAME ...]`` runs benchmarks on one BLAS thread, and prints the table."""

import importlib
import multiprocessing
import os
import pkgutil
import sys
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", NUMBA_NUM_THREADS="1")


def show(name):
    module = importlib.import_module(f"benchmarks.{name}")
    if getattr(module, "NEEDS_DATA", False) and not module.DATA.is_dir():
        print(f"| {name} | skipped: it needs the data sets in ../shared/data | | |")
        return
    for row in module.run():
        met = "" if row.met is None else "yes" if row.met else "NO"
        print(f"| {row.name} | {row.figure} | {row.target} | {met} |", flush=True)


found = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
print("| Benchmark | Figure | Target | Met |\n| --- | --- | --- | --- |", flush=True)
for name in sys.argv[1:] or [name for name in found if not name.startswith("_")]:
    # Each has a process of its own, since a command inherits its parent's peak of memory.
    (process := multiprocessing.get_context("fork").Process(target=show, args=[name])).start()
    process.join()
    if process.exitcode:
        sys.exit(f"{name} failed")
