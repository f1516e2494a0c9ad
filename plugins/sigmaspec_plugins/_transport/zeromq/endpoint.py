"""What the ZeroMQ sources and sink share: their addresses, their keys and their socket."""

import time
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    PrivateAttr,
    ValidationInfo,
    model_validator,
)

from sigmaspec import Event, InstrumentSetup, check_exposure
from sigmaspec_sender import sockets
from sigmaspec_sender.keys import read_key

from ..config_checks import check_writable, claim, directory_to_check
from .accepted import AcceptedConnections
from .curve import CurveServer
from .reconnection import ConnectionWatcher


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
    # A source and a sink each give this its type.
    allowed_keys: Any = None
    allow_unauthenticated: bool = False

    _socket: sockets.Socket = PrivateAttr()
    _watcher: ConnectionWatcher = PrivateAttr()
    _accepted: AcceptedConnections = PrivateAttr()
    _instruments: Mapping[str, InstrumentSetup] = PrivateAttr(default_factory=dict)
    _curve: CurveServer | None = None
    _is_open: bool = False

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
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
            if address.startswith("tcp://"):
                claim(info, sockets.host_of(address), int(address.rpartition(":")[2]))
            else:
                claim(info, address)
        if directory := directory_to_check(info):
            self._check_files(directory)
        return self

    def _check_files(self, directory: Path) -> None:
        for address in self.bind:
            if path := sockets.file_of(address, directory):
                check_writable(path, "the socket")
        if self.secret_key:
            read_key(directory / self.secret_key, "secret")
            for name in self.allowed_keys:
                read_key(directory / name, "public")

    def set_instruments(self, instruments: Mapping[str, InstrumentSetup], directory: Path) -> None:
        self._instruments = instruments
        if self._is_open:
            # Each instrument may have a second connection while its first is still timing out.
            self._accepted.limit.extra = 2 * len(instruments)

    def _create(self, kind: int) -> sockets.Socket:
        self._socket, self._is_open = sockets.new_socket(kind), True
        self._accepted = AcceptedConnections(self._socket)
        self._accepted.limit.extra = 2 * len(self._instruments)
        return self._socket

    def _attach(self, directory: Path, allowed: Collection[bytes]) -> None:
        """Bind and connect."""
        self._watcher = ConnectionWatcher(self._socket, self._accepted.reports)
        if self.secret_key:
            self._curve = CurveServer(self._socket, directory / self.secret_key, allowed)
        for address in self.bind:
            self._watcher.bind(address, directory)
        self._watcher.dialled = [
            sockets.connect(self._socket, address, directory) for address in self.connect
        ]

    @property
    def _fault(self) -> str | None:
        """Why nobody can reach one of the addresses that it listens on."""
        return self._watcher.fault if self._is_open else None

    def _check_connections(self) -> list[Event]:
        """Mend the connections, and say what has gone wrong with them."""
        events = self._watcher.check()
        while self._curve and self._curve.refused:
            detail = f"the key {self._curve.refused.popleft()} is not in allowed_keys"
            events.append(Event(time.time(), None, "refused", detail))
        return events

    def close(self) -> None:
        if not self._is_open:
            return
        self._is_open = False
        if self._curve:
            self._curve.close()
        self._accepted.stop()
        # The last acknowledgements or results get a moment to leave.
        sockets.close(self._socket, linger=0.5)
