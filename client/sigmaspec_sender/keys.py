"""CURVE's key files, and the sender's side of an encrypted, authenticated connection."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import NamedTuple

import zmq

from .errors import SigmaspecError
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


def write_keys(name: Path) -> str:
    """Make a new pair, and return a text that says what to do with its two files."""
    paths = Path(f"{name}.key"), Path(f"{name}.key_secret")
    for path in paths:
        if os.path.lexists(path):
            raise SigmaspecError(f"{path} exists, and its key would be lost; choose another name")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'curve\n    public-key = "{public}"\n'
    contents = text, f'{text}    secret-key = "{secret}"\n'
    for path, content, mode in zip(paths, contents, (0o644, 0o600)):
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "w") as file:
            file.write(content)
    return (
        f"{paths[0]}: the public key, for the other side\n"
        f"{paths[1]}: the secret key, which stays on this machine"
    )


class ClientKeys(NamedTuple):
    """A sender's secret key, and the public key of the only server that it trusts."""

    secret: bytes
    server: bytes

    @classmethod
    def read(
        cls, secret_key: str | os.PathLike[str] | None, server_key: str | os.PathLike[str] | None
    ) -> ClientKeys | None:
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
