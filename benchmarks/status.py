"""The status page's API with a million stored results, beside the same with a thousand."""

import tempfile
from functools import partial
from pathlib import Path

from sigmaspec_daemon._status import StatusConfig, serve_status
from tests.status.history import api, write_history

from ._harness import Row, best_time

REQUESTS = {
    "fleet": ("instruments", {}),
    "latest trend": ("trend", {"instrument": "nir1"}),
    "trend of everything": ("trend", {"instrument": "nir1", "seconds": 30 * 86400}),
    "spectrum": ("spectrum", {"instrument": "nir1"}),
    "alarms": ("alarms", {}),
    "one instrument's alarms": ("alarms", {"instrument": "nir1"}),
}


def response_times(count):
    """Return the processor time of each request, the client's share included."""
    with tempfile.TemporaryDirectory() as folder:
        write_history(database := Path(folder) / "results.db", count)
        with serve_status(database, StatusConfig(port=0)) as server:
            return {
                name: best_time(partial(api, server.url, route, **parameters), 10)
                for name, (route, parameters) in REQUESTS.items()
            }


def run():
    few, many = response_times(1000), response_times(1_000_000)
    for name in REQUESTS:
        ratio = many[name] / few[name]
        figure = f"{ratio:.1f}x ({1000 * many[name]:.1f} ms, {1000 * few[name]:.1f} ms)"
        title = f"Status page, {name}: a million simulated results against a thousand"
        yield Row(title, figure, "at most 3x", ratio <= 3)
