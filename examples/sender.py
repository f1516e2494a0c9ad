"""Send a plain table to a zeromq-acked source, with nothing but pyzmq.

python examples/sender.py tcp://127.0.0.1:5557 nir1 new_nir1.csv
"""

import csv
import json
import struct
import sys
import time
import uuid
from pathlib import Path

import zmq


def deliver(socket, instrument, run, seq, sample, values):
    """Send one spectrum, again and again until the monitor says that it is stored."""
    header = {"v": 1, "run": run, "seq": seq, "time": time.time(), "sample": sample}
    header |= {"dtype": "f8", "shape": [len(values)]}
    numbers = struct.pack(f"<{len(values)}d", *values)
    while True:
        socket.send_multipart([instrument.encode(), json.dumps(header).encode(), numbers])
        while socket.poll(2000):
            reply = socket.recv_json()
            if reply["run"] == run and seq in reply["seqs"]:
                return
            if reply["run"] == run and seq in reply.get("refused", []):
                raise ValueError(reply["reason"])


def main(address, instrument, path):
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        socket.linger = 0
        socket.connect(address)
        run = uuid.uuid4().hex
        _, *rows = csv.reader(Path(path).read_text("utf-8").splitlines())
        for seq, (sample, *cells) in enumerate(rows):
            deliver(socket, instrument, run, seq, sample, [float(c or "nan") for c in cells])
    print(f"{len(rows)} spectra are stored, as run {run}")


if __name__ == "__main__":
    main(*sys.argv[1:])
