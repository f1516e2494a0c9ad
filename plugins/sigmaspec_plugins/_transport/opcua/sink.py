"""The OPC UA sink's configuration and thread. Only what it starts needs asyncua."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import Field, PrivateAttr, ValidationInfo, model_validator

from sigmaspec import InstrumentSetup, SigmaspecError, Sink, Update, check_exposure

from ..config_checks import claim, directory_to_check
from ..inputs import Submit
from ..live_state import States, advance
from ..server_thread import Refresh, ServerThread

_REFRESH_SECONDS, _SLOWEST_REFRESH_SECONDS = 0.1, 1.0
# A large and busy fleet is refreshed less often, so as to take no more of the processor than this.
_SHARE = 0.03
# A living client renews its secure channel sooner: the usual lifetime is an hour.
_IDLE_SECONDS = 3600


class OpcUaSink(Sink, strict=True):
    """A server of each instrument's live value. Only ``inputs`` allows any write.

    With ``certificate`` and ``private_key`` it signs and encrypts, and admits only the clients
    in ``allowed_certificates``. ``properties`` get nodes even while no model has them.
    """

    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=4840, gt=0, lt=2**16)
    properties: list[str] = Field(default=[])
    certificate: str | None = None
    private_key: str | None = None
    allowed_certificates: list[str] = Field(default=[])
    inputs: bool = False
    allow_unauthenticated: bool = False

    wants_heartbeats: ClassVar[bool] = True
    _instruments: Mapping[str, InstrumentSetup] = PrivateAttr(default_factory=dict)
    _present: tuple[States, int] = PrivateAttr()
    _certificates: Any = PrivateAttr()
    _submit: Submit | None = None
    _server: ServerThread | None = None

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
            asyncio.run(self._read_certificates(directory))
        return self

    def set_instruments(self, instruments: Mapping[str, InstrumentSetup], directory: Path) -> None:
        self._instruments = instruments

    def set_inputs(self, submit: Submit) -> None:
        self._submit = submit

    def open(self, directory: Path) -> None:
        self._present = {}, 0
        self._server = ServerThread("OPC UA", self._serving(directory), _IDLE_SECONDS)

    def publish(self, update: Update) -> None:
        # The server catches up at its own pace, so no rate of results can leave it behind.
        self._present = advance(self._present[0], update), update.heartbeat
        if self._server:
            self._server.check()
        # Raising is a sink's only way to write to the event log.
        if refusal := self._certificates.refusal:
            self._certificates.refusal = None
            raise SigmaspecError(refusal)

    def close(self) -> None:
        if self._server:
            self._server.stop()
            self._server = None

    async def _read_certificates(self, directory: Path) -> Any:
        from .certificates import read_certificates

        names = self.allowed_certificates, self.certificate, self.private_key
        return await read_certificates(directory, *names)

    @asynccontextmanager
    async def _serving(self, directory: Path) -> AsyncIterator[Refresh]:
        from .inputs import Inputs
        from .nodes import Nodes
        from .server import listen, make_server

        self._certificates = await self._read_certificates(directory)
        inputs = Inputs(self._submit) if self.inputs else None
        server = await make_server(self.host, self.port, self._certificates, inputs)
        nodes = Nodes(server, self.properties, inputs)

        async def refresh() -> None:
            began = time.thread_time()
            await nodes.declare(self._instruments)
            await nodes.show(*self._present)
            pause = (time.thread_time() - began) / _SHARE
            await asyncio.sleep(min(max(pause, _REFRESH_SECONDS), _SLOWEST_REFRESH_SECONDS))

        await nodes.declare(self._instruments)
        await nodes.show(*self._present)
        await listen(server)
        try:
            yield refresh
        finally:
            await server.stop()
