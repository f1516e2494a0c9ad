"""Starts an asyncua server, with each of its open defaults closed."""

import logging
import socket
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto import uacrypto
from asyncua.crypto.permission_rules import PermissionRuleset, User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from cryptography import x509

from sigmaspec import SigmaspecError

NAMESPACE = "urn:sigmaspec"
_ENCRYPTED = [
    ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    ua.SecurityPolicyType.Aes128Sha256RsaOaep_SignAndEncrypt,
    ua.SecurityPolicyType.Aes256Sha256RsaPss_SignAndEncrypt,
]
_READING = """Read Browse BrowseNext TranslateBrowsePathsToNodeIds RegisterNodes UnregisterNodes
    CreateSubscription ModifySubscription DeleteSubscriptions SetPublishingMode Publish Republish
    CreateMonitoredItems ModifyMonitoredItems DeleteMonitoredItems SetMonitoringMode
    CloseSecureChannel"""


class _ReadOnly(PermissionRuleset):
    def __init__(self) -> None:
        names = (f"{service}Request_Encoding_DefaultBinary" for service in _READING.split())
        self._allowed = {ua.NodeId(getattr(ObjectIds, name)) for name in names}

    def check_validity(self, user: User, action_type: ua.NodeId, body: Any) -> bool:
        return action_type in self._allowed


class _Users:
    """Admits the holders of ``allowed`` certificates, or with none listed anyone. None is admin."""

    def __init__(self, allowed: set[bytes]) -> None:
        self._allowed = allowed

    def get_user(self, _: Any, certificate: bytes | None = None, **__: Any) -> User | None:
        # A certificate may be followed by those of its issuers.
        known = any(certificate and certificate.startswith(each) for each in self._allowed)
        return User(role=UserRole.User) if known or not self._allowed else None


class _Services(InternalServer):
    def lookup_external_session(self, auth_token: ua.NodeId) -> None:
        """Keep a session to its connection, since the token that would move it is a counter."""

    def register_server(self, server: Any, conf: Any = None) -> None:
        """Refuse what asyncua grants without a session."""
        raise ServiceError(StatusCodes.BadServiceUnsupported)


async def start_server(
    host: str, port: int, clients: list[Any], own: tuple[Any, Any] | None
) -> Server:
    """Listen, admitting only ``clients`` if there are any. ``own`` is a certificate and key."""
    # It would log every request that it refuses, without limit.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    users: Any = _Users({uacrypto.der_from_x509(each) for each in clients})
    server, uri = Server(_Services(users)), f"urn:{socket.gethostname()}:sigmaspec"
    if own:
        server.iserver.certificate, server.iserver.private_key = own
        uri = _application_uri(own[0]) or uri
    policies = _ENCRYPTED if clients else [ua.SecurityPolicyType.NoSecurity]
    ruleset: Any = _ReadOnly()
    server.set_security_policy(policies, ruleset)
    server.set_identity_tokens([ua.AnonymousIdentityToken])
    server.allow_remote_admin(False)
    server.limits.max_message_size, server.limits.max_chunk_count = 4 * 1024**2, 512

    host = "127.0.0.1" if host == "localhost" else host.strip("[]")
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    server.set_endpoint(f"opc.tcp://{address}/")
    server.set_server_name("sigmaspec")
    await server.init()
    await server.set_application_uri(uri)
    await server.register_namespace(NAMESPACE)
    server.product_uri = NAMESPACE
    names = NAMESPACE, "sigmaspec", "sigmaspec"
    await server.set_build_info(*names, version("sigmaspec"), "", datetime.now(UTC))
    try:
        await server.start()
    except OSError as error:
        cause = str(error.strerror).rpartition(": ")[2]
        raise SigmaspecError(
            f"can't listen on {address}: {cause}; stop what uses it, or choose another host or port"
        ) from error
    return server


async def read_certificates(
    directory: Path, allowed: list[str], own: str | None, private_key: str | None
) -> tuple[list[Any], tuple[Any, Any] | None]:
    """Return the clients' certificates, and the server's own with its key if it has one."""
    clients = [await _load(directory / name) for name in allowed]
    if not (own and private_key):
        return clients, None
    certificate_path, key_path = directory / own, directory / private_key
    certificate, key = await _load(certificate_path), await _load(key_path, "private key")
    if key.public_key() != certificate.public_key():
        raise SigmaspecError(f"{key_path} is not the key of {certificate_path}; name that one")
    return clients, (certificate, key)


def _application_uri(certificate: x509.Certificate) -> str | None:
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            uris = extension.value.get_values_for_type(x509.UniformResourceIdentifier)
            return next(iter(uris), None)
    return None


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
