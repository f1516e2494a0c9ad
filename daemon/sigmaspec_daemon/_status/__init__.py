"""The read-only status page. ``docs/status-page.md`` describes it and its JSON API."""

from collections.abc import Callable
from pathlib import Path

from sigmaspec import Event, HttpServer

from .._config import StatusConfig


def serve_status(
    database: Path, config: StatusConfig, storage_alarm: Callable[[], Event | None] = lambda: None
) -> HttpServer:
    """Serve the page of a monitor's database from a thread, until the server is closed.

    ``storage_alarm`` returns that alarm while it is active, since a full disk can't record it.
    """
    from .server import application

    return HttpServer(application(database, config.host, storage_alarm), config.host, config.port)
