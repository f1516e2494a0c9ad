"""CURVE: key files, and the two sides of an encrypted, authenticated connection."""

import os
import re
from collections import deque
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple, Self

import zmq

from sigmaspec import SigmaspecError

from .sockets import Socket

_Z85 = rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def read_key(path: Path, kind: str) -> bytes:
    """Return the ``"public"`` or ``"secret"`` key in a ZeroMQ certificate file, as Z85."""
    try:
        with path.open("rb") as file:
            text = file.read(1 << 16)
    except OSError as error:
        raise SigmaspecError(f"{path}: {error.strerror}; 'sigmaspec keygen' makes keys") from error
    if match := re.search(rb"""%b-key\s*=\s*["'](%b)["']""" % (kind.encode(), _Z85), text):
        return match[1]
    suffix = ".key_secret" if kind == "secret" else ".key"
    raise SigmaspecError(f"{path} holds no {kind} key; name a {suffix} file of 'sigmaspec keygen'")


def write_keys(name: Path) -> tuple[Path, Path]:
    """Make a new pair, and return the files of its public and its secret key."""
    paths = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in paths:
        if os.path.lexists(path):
            raise SigmaspecError(f"{path} exists, and its key would be lost; choose another name")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'curve\n    public-key = "{public}"\n'
    contents = text, f'{text}    secret-key = "{secret}"\n'
    for path, content, mode in zip(paths, contents, (0o644, 0o600), strict=True):
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(content)
    return paths


class ClientKeys(NamedTuple):
    """A sender's secret key, and the public key of the only server that it trusts."""

    secret: bytes
    server: bytes

    @classmethod
    def read(
        cls, secret_key: str | os.PathLike[str] | None, server_key: str | os.PathLike[str] | None
    ) -> Self | None:
        """Read both files, or return None if neither is named."""
        if secret_key is None and server_key is None:
            return None
        if secret_key is None or server_key is None:
            raise SigmaspecError(
                "CURVE needs the sender's secret key and the monitor's public key; give both"
            )
        return cls(read_key(Path(secret_key), "secret"), read_key(Path(server_key), "public"))

    def apply(self, socket: Socket) -> None:
        socket.curve_secretkey, socket.curve_publickey = self.secret, zmq.curve_public(self.secret)
        socket.curve_serverkey = self.server


class CurveServer:
    """Makes a socket a CURVE server that admits only ``allowed`` public keys.

    ``refused`` holds the latest keys that were turned away. Each frame that comes in has its
    sender's key as the property ``User-Id``.
    """

    def __init__(self, socket: Socket, secret_key: Path, allowed: Collection[bytes]) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        self.refused: deque[str] = deque(maxlen=100)
        self._allowed = allowed
        socket.curve_secretkey = read_key(secret_key, "secret")
        socket.curve_server = True
        # By default a socket that finds no authenticator admits every key.
        socket.zap_domain, socket.zap_enforce_domain = b"sigmaspec", 1
        self._authenticator = ThreadAuthenticator(socket.context)
        self._authenticator.configure_curve_callback("sigmaspec", self)
        self._authenticator.start()

    def callback(self, _domain: str, key: bytes) -> bool:
        """Answer the authenticator, in its thread."""
        if key not in self._allowed:
            self.refused.append(key.decode())
        return key in self._allowed

    def close(self) -> None:
        self._authenticator.stop()
