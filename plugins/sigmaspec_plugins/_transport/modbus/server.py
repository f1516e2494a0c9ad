"""A pymodbus server that answers requests to read registers, and refuses all others."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from ..server_thread import Refresh, bare_host, cannot_listen
from .addresses import END

# Read Holding Registers, and Read Input Registers.
_READING = 3, 4


class _Refused(ExceptionResponse):
    """Takes the place of a request, such as a write or a diagnostic, and is its own answer."""

    async def datastore_update(self, context: Any, device_id: int) -> ModbusPDU:
        return self


def _only_reading(sending: bool, request: ModbusPDU) -> ModbusPDU:
    if sending or request.function_code in _READING:
        return request
    code = ExcCodes.ILLEGAL_FUNCTION
    return _Refused(request.function_code, code, request.dev_id, request.transaction_id)


@asynccontextmanager
async def serving(
    host: str, port: int, read: Callable[[int, int], list[int] | None]
) -> AsyncIterator[Refresh]:
    """Serve every unit identifier. ``read`` gives so many registers from an address, or None."""
    # It would log every request that it refuses, without limit.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

    async def fill(
        _code: int, _start: int, first: int, count: int, registers: list[int], _values: Any
    ) -> ExcCodes | None:
        if (words := read(first, count)) is None:
            return ExcCodes.ILLEGAL_ADDRESS
        registers[first : first + count] = words
        return None

    memory = SimData(0, count=END, datatype=DataType.REGISTERS, readonly=True)
    device, address = SimDevice(0, [memory], action=fill), (bare_host(host), port)
    try:
        # pymodbus doesn't say why it can't listen.
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        socket.create_server(address, family=family).close()
    except OSError as error:
        raise cannot_listen(f"{host}:{port}", error) from error
    server = ModbusTcpServer(device, address=address, trace_pdu=_only_reading)
    await server.serve_forever(background=True)
    try:
        yield partial(asyncio.sleep, 0.1)
    finally:
        await server.shutdown()
