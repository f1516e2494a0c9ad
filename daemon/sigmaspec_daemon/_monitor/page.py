"""Keeps the status page open as the configuration says, across reloads."""

from sigmaspec import Event, HttpServer, SigmaspecError

from .._plant import Plant
from .._status import StatusConfig, serve_status
from .._text import log


class Page:
    """``storage_alarm`` is shown on the page while it can't be written to the database."""

    def __init__(self) -> None:
        self.storage_alarm: Event | None = None
        self._config: StatusConfig | None = None
        self._server: HttpServer | None = None

    def configure(self, plant: Plant) -> None:
        """Open, move or close the page, or raise and leave it closed."""
        if plant.config.status == self._config:
            return
        self.close()
        if config := plant.config.status:
            try:
                self._server = serve_status(plant.database, config, lambda: self.storage_alarm)
            except SigmaspecError as error:
                raise SigmaspecError(f"{plant.path}: status: {error}") from error
            self._config = config
            log.info("status page: %s", self._server.url)

    def close(self) -> None:
        if self._server:
            self._server.close()
        self._config = self._server = None
