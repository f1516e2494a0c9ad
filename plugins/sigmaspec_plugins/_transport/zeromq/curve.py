"""The monitor's side of CURVE, which encrypts a connection and proves each side to the other."""

import threading
from collections import deque
from collections.abc import Collection
from pathlib import Path

import zmq
from zmq.utils import z85

from sigmaspec_sender.keys import read_key
from sigmaspec_sender.sockets import Socket


class CurveServer:
    """Makes a socket a CURVE server that admits only ``allowed`` public keys.

    ``refused`` holds the latest keys that were turned away. Each frame that comes in has its
    sender's key as the property ``User-Id``.

    It answers ZeroMQ's authentication protocol (RFC 27) itself. pyzmq's authenticator needs an
    event loop that can watch sockets, which Windows' default one can't.
    """

    def __init__(self, socket: Socket, secret_key: Path, allowed: Collection[bytes]) -> None:
        self.refused: deque[str] = deque(maxlen=100)
        self._allowed = allowed
        socket.curve_secretkey = read_key(secret_key, "secret")
        socket.curve_server = True
        # By default a socket that finds no authenticator admits every key.
        socket.zap_domain, socket.zap_enforce_domain = b"sigmaspec", 1
        self._requests = socket.context.socket(zmq.REP)
        self._requests.bind("inproc://zeromq.zap.01")
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._answer, name="curve", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._requests.close(linger=0)

    def _answer(self) -> None:
        while not self._stopping.is_set():
            if self._requests.poll(100):
                version, request, *_, mechanism, public = self._requests.recv_multipart()
                key = z85.encode(public) if mechanism == b"CURVE" else b""
                if key not in self._allowed:
                    self.refused.append(key.decode())
                status = b"200" if key in self._allowed else b"400"
                self._requests.send_multipart([version, request, status, b"", key, b""])
