"""Reads the OPC UA server's certificates, and admits the clients that hold valid ones."""

import logging
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from asyncua.crypto import uacrypto
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509

from sigmaspec import SigmaspecError

log = logging.getLogger("sigmaspec")


@dataclass
class Certificates:
    """Those of the ``clients`` by file name, and the server's ``own`` with its key, if any.

    It is asyncua's user manager. ``refusal`` says why a listed client was last turned away.
    """

    clients: dict[str, x509.Certificate] = field(default_factory=dict)
    own: tuple[Any, Any] | None = None
    refusal: str | None = None

    def get_user(self, _: Any, certificate: bytes | None = None, **__: Any) -> User | None:
        """Admit a listed certificate's holder, or anyone if none is listed, but never as admin."""
        for name, listed in self.clients.items():
            # A certificate may be followed by those of its issuers.
            if certificate and certificate.startswith(uacrypto.der_from_x509(listed)):
                user = User(UserRole.User, name)
                return user if self.admits(user) else None
        return None if self.clients else User(UserRole.User)

    def admits(self, user: User) -> bool:
        """Say whether a user's certificate is valid now. A session may outlast it."""
        if user.name and (lapse := _lapse(self.clients[user.name])):
            self.refusal = f"a client was refused, since {user.name} {lapse}"
            return False
        return True

    @property
    def application_uri(self) -> str | None:
        for extension in self.own[0].extensions if self.own else ():
            if isinstance(extension.value, x509.SubjectAlternativeName):
                uris = extension.value.get_values_for_type(x509.UniformResourceIdentifier)
                return next(iter(uris), None)
        return None


async def read_certificates(
    directory: Path, allowed: list[str], own: str | None, private_key: str | None
) -> Certificates:
    clients = {name: await _load(directory / name) for name in allowed}
    if not (own and private_key):
        return Certificates(clients)
    certificate_path, key_path = directory / own, directory / private_key
    certificate, key = await _load(certificate_path), await _load(key_path, "private key")
    if key.public_key() != certificate.public_key():
        raise SigmaspecError(f"{key_path} is not the key of {certificate_path}; name that one")
    # A certificate that is out of date only warns. It is no reason to stop the monitor, or to shut
    # out the other clients.
    for name, each in (clients | {own: certificate}).items():
        if lapse := _lapse(each):
            log.warning("warning: %s %s", directory / name, lapse)
    return Certificates(clients, (certificate, key))


def _lapse(certificate: x509.Certificate) -> str | None:
    first, last = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if first <= datetime.now(UTC) <= last:
        return None
    return f"is valid only from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC; renew it"


async def _load(path: Path, kind: str = "certificate") -> Any:
    try:
        content = path.read_bytes()
        form = "pem" if b"-----BEGIN" in content else "der"
        if kind == "certificate":
            return await uacrypto.load_certificate(content, form)
        return await uacrypto.load_private_key(content, None, form)
    except (OSError, ValueError, TypeError) as error:
        cause = getattr(error, "strerror", f"it holds no {kind}")
        raise SigmaspecError(
            f"{path}: {cause}; name a {kind} in PEM or DER, with no password"
        ) from error
