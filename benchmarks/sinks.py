"""The stream benchmark with every sink on, each with a client, against none. Linux only.

The subscriber takes every result, the OPC UA client subscribes to a value of each instrument, the
Modbus client reads ten times a second, and Prometheus scrapes every five seconds.
"""

import asyncio
import logging
import multiprocessing
import socket
import urllib.request
from itertools import count

import numpy as np
import zmq

from ._harness import Row
from .stream import NAMES, payloads, receiver

KINDS = "zeromq", "opcua", "modbus", "prometheus"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


async def listen(ports, ready, results):
    from asyncua import Client
    from pymodbus.client import ModbusTcpClient

    class Handler:
        def datachange_notification(self, *_):
            pass

    subscriber = zmq.Context().socket(zmq.SUB)
    subscriber.rcvhwm = 0
    subscriber.subscribe(b"result/")
    subscriber.connect(f"tcp://127.0.0.1:{ports['zeromq']}")
    modbus = ModbusTcpClient("127.0.0.1", port=ports["modbus"], timeout=60)
    async with Client(f"opc.tcp://127.0.0.1:{ports['opcua']}/", timeout=60) as client:
        nodes = [client.get_node(f"ns=2;s={name}/predictions/a/value") for name in NAMES]
        await (await client.create_subscription(100, Handler())).subscribe_data_change(nodes)
        for turn in count():
            assert not modbus.read_holding_registers(100, count=50).isError()
            if turn % 50 == 0:
                urllib.request.urlopen(f"http://127.0.0.1:{ports['prometheus']}/metrics").read()
            while subscriber.poll(0):
                subscriber.recv(), subscriber.recv()
                results.value += 1
            ready.set()
            await asyncio.sleep(0.1)


def clients(*arguments):
    logging.getLogger("asyncua").setLevel(logging.ERROR)
    asyncio.run(listen(*arguments))


def run(spectra=15_000, rounds=3):
    ports, frames = {kind: free_port() for kind in KINDS}, payloads()
    tables = [f'{{ kind = "{kind}", port = {ports[kind]} }}' for kind in KINDS[1:]]
    tables.append(f'{{ kind = "zeromq", bind = "tcp://127.0.0.1:{ports["zeromq"]}" }}')
    spawn = multiprocessing.get_context("spawn")
    ready, results = spawn.Event(), spawn.RawValue("q")
    process = spawn.Process(target=clients, args=(ports, ready, results))
    with (
        receiver("monitor") as none,
        receiver("monitor", f"sinks = [{', '.join(tables)}]") as every,
    ):
        process.start()
        try:
            assert ready.wait(120), "the clients didn't connect"
            turns = [(each, names) for names in (NAMES[:1], NAMES) for each in (every, none)]
            rates = [
                [each.flood(spectra, frames, names) for each, names in turns] for _ in range(rounds)
            ]
            assert process.is_alive(), "a client failed"
        finally:
            process.kill()
    one, one_alone, fleet, fleet_alone = np.median(rates, axis=0)
    for name, rate, alone in [
        ("one instrument", one, one_alone),
        ("100 instruments", fleet, fleet_alone),
    ]:
        ratio, by_cpu = rate / alone
        figure = f"{ratio:.2f} ({by_cpu:.2f} by CPU time)"
        yield Row(
            f"monitor's rate with every sink over none, {name}",
            figure,
            "at least 0.8",
            ratio >= 0.8,
        )
    share = results.value / (2 * rounds * spectra)
    yield Row("share of those results that the subscriber got", f"{share:.2f}")
