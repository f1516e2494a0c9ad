"""What the ZeroMQ sources and sink share: their addresses, their keys and their socket."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, PrivateAttr, model_validator

from sigmaspec import check_exposure

from . import sockets
from .curve import Gate


def _checked(address: str) -> str:
    sockets.host_of(address)
    return address


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Addresses = Annotated[list[Annotated[str, AfterValidator(_checked)]], BeforeValidator(_listed)]


class ZeroMQEndpoint(BaseModel, strict=True):
    """With a ``secret_key`` it is the CURVE server, whichever side connects."""

    bind: Addresses = []
    connect: Addresses = []
    secret_key: str | None = None
    allowed_keys: Any = None
    allow_unauthenticated: bool = False

    _socket: sockets.Socket = PrivateAttr()
    _gate: Gate | None = None
    _is_open: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.bind and not self.connect:
            raise ValueError("it has no address; add bind or connect")
        if bool(self.secret_key) != bool(self.allowed_keys):
            raise ValueError("CURVE needs both secret_key and allowed_keys; add the other")
        for address in self.bind:
            check_exposure(
                sockets.host_of(address),
                authenticated=bool(self.secret_key),
                allow_unauthenticated=self.allow_unauthenticated,
            )
        return self

    def _create(self, kind: int) -> sockets.Socket:
        self._socket, self._is_open = sockets.new_socket(kind), True
        return self._socket

    def _attach(self, directory: Path, allowed: Collection[bytes]) -> list[str]:
        """Bind and connect, and return the addresses connected to."""
        if self.secret_key:
            self._gate = Gate(self._socket, directory / self.secret_key, allowed)
        for address in self.bind:
            sockets.bind(self._socket, address, directory)
        return [sockets.connect(self._socket, each, directory) for each in self.connect]

    def close(self) -> None:
        if not self._is_open:
            return
        self._is_open = False
        # The last acknowledgements or results get a moment to leave.
        self._socket.close(linger=500)
        if self._gate:
            self._gate.close()
        self._socket.context.destroy(linger=0)
