"""Keeps the status page open as the configuration says, across reloads."""

import time

from sigmaspec import Event, HttpServer, SigmaspecError

from .._config import StatusConfig
from .._plant import Plant
from .._status import serve_status
from .._text import log
from .alarms import STALL_SECONDS, STORAGE


class Page:
    """``storage_alarm`` is shown on the page while it can't be written to the database."""

    def __init__(self) -> None:
        self.storage_alarm: Event | None = None
        self._beat_at = time.monotonic()
        self._config: StatusConfig | None = None
        self._server: HttpServer | None = None

    def configure(self, plant: Plant) -> None:
        """Open, move or close the page, or raise and leave it closed."""
        if plant.config.status == self._config:
            return
        self.close()
        if config := plant.config.status:
            try:
                self._server = serve_status(plant.database, config, self._trouble)
            except SigmaspecError as error:
                raise SigmaspecError(f"{plant.path}: status: {error}") from error
            self._config = config
            log.info("status page: %s", self._server.url)

    def close(self) -> None:
        if self._server:
            self._server.close()
        self._config = self._server = None

    def beat(self) -> None:
        """Hear that the loop is alive."""
        self._beat_at = time.monotonic()

    def _trouble(self) -> Event | None:
        """Return the alarm ``storage``, also if the loop hangs on a disk and can't raise it."""
        if (seconds := time.monotonic() - self._beat_at) > STALL_SECONDS:
            detail = f"{STORAGE}: the monitor has stood still for {seconds:.0f} s"
            return Event(time.time() - seconds, None, "alarm", detail)
        return self.storage_alarm
