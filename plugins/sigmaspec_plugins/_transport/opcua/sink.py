"""The OPC UA sink's configuration and thread. Only what it starts needs asyncua."""

import asyncio
import threading
from concurrent.futures import Future
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from sigmaspec import SigmaspecError, Sink, Update, check_exposure

from ..config_checks import claim, directory_to_check
from ..live_state import State, advance

_REFRESH_SECONDS = 0.1


class OpcUaSink(Sink, strict=True):
    """A read-only server of each instrument's newest result.

    With ``certificate`` and ``private_key`` it signs and encrypts, and admits only the clients
    in ``allowed_certificates``. ``properties`` get their nodes before any result has come.
    """

    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=4840, gt=0, lt=2**16)
    properties: list[str] = Field(default=[])
    certificate: str | None = None
    private_key: str | None = None
    allowed_certificates: list[str] = Field(default=[])
    allow_unauthenticated: bool = False

    _states: dict[str, State] = PrivateAttr()
    _stopping: threading.Event = PrivateAttr()
    _thread: threading.Thread | None = None
    _failure: Exception | None = None

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        if find_spec("asyncua") is None:
            raise ValueError("it needs asyncua; install it with: pip install 'sigmaspec[opcua]'")
        given = [bool(self.certificate), bool(self.private_key), bool(self.allowed_certificates)]
        if any(given) != all(given):
            raise ValueError(
                "security needs certificate, private_key and allowed_certificates; give all three"
            )
        allowed = self.allow_unauthenticated
        check_exposure(self.host, authenticated=all(given), allow_unauthenticated=allowed)
        claim(info, self.host, self.port)
        if all(given) and (directory := directory_to_check(info)):
            asyncio.run(self._certificates(directory))
        return self

    async def _certificates(self, directory: Path) -> tuple[list[Any], tuple[Any, Any] | None]:
        from .server import read_certificates

        names = self.allowed_certificates, self.certificate, self.private_key
        return await read_certificates(directory, *names)

    def open(self, directory: Path) -> None:
        self._states, self._stopping, self._failure = {}, threading.Event(), None
        started: Future[None] = Future()
        self._thread = threading.Thread(
            target=asyncio.run, args=[self._serve(directory, started)], name="opcua", daemon=True
        )
        self._thread.start()
        started.result()

    def publish(self, update: Update) -> None:
        # The server catches up at its own pace, so no rate of results can leave it behind.
        self._states = advance(self._states, update)
        if self._failure:
            raise SigmaspecError(f"the server stopped on {self._failure!r}; restart the monitor")

    def close(self) -> None:
        if self._thread:
            self._stopping.set()
            self._thread.join()
            self._thread = None

    async def _serve(self, directory: Path, started: Future[None]) -> None:
        try:
            from .nodes import Nodes
            from .server import start_server

            server = await start_server(self.host, self.port, *await self._certificates(directory))
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(None)
        try:
            nodes = Nodes(server, self.properties)
            while not self._stopping.is_set():
                await nodes.show(self._states)
                await asyncio.sleep(_REFRESH_SECONDS)
        except Exception as error:
            # No server is better than one whose values have frozen.
            self._failure = error
        finally:
            await server.stop()
