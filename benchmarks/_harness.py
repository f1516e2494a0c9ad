"""What every benchmark uses. A benchmark is a module whose ``run()`` yields ``Row``s."""

import time
from pathlib import Path
from typing import NamedTuple

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


class Row(NamedTuple):
    """One line of the table. ``met`` is None for a figure that has no target."""

    name: str
    figure: str
    target: str = ""
    met: bool | None = None


def best_time(function, repeats=5):
    """Return the least processor time of a call, which other work on the machine spoils least."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)
