"""The read-only status page. ``docs/status-page.md`` describes it and its JSON API."""

from collections.abc import Callable
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from sigmaspec import Event, HttpServer, check_exposure


class StatusConfig(BaseModel):
    """The configuration's ``[status]`` table. Port 0 takes a free one."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=8750, ge=0, le=65535)
    allow_unauthenticated: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_exposure(
            self.host, authenticated=False, allow_unauthenticated=self.allow_unauthenticated
        )
        return self


def serve_status(
    database: Path, config: StatusConfig, storage_alarm: Callable[[], Event | None] = lambda: None
) -> HttpServer:
    """Serve the page of a monitor's database from a thread, until the server is closed.

    ``storage_alarm`` returns that alarm while it is active, since a full disk can't record it.
    """
    from .server import application

    return HttpServer(application(database, config.host, storage_alarm), config.host, config.port)
