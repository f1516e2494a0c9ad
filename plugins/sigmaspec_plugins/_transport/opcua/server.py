"""Makes an asyncua server, with each of its open defaults closed."""

import logging
import socket
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import PermissionRuleset, User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.server import Server
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from ..server_thread import bare_host, cannot_listen
from .certificates import Certificates
from .deadband import Subscriptions
from .inputs import Inputs, InputSession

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


class _Permissions(PermissionRuleset):
    def __init__(self, certificates: Certificates, may_write: bool) -> None:
        self._certificates = certificates
        services = _READING.split() + ["Write"] * may_write
        names = (f"{service}Request_Encoding_DefaultBinary" for service in services)
        self._allowed = {ua.NodeId(getattr(ObjectIds, name)) for name in names}

    def check_validity(self, user: User, action_type: ua.NodeId, body: Any) -> bool:
        return action_type in self._allowed and self._certificates.admits(user)


class _Services(InternalServer):
    def __init__(self, users: Any, inputs: Inputs | None) -> None:
        super().__init__(users)
        self._inputs = inputs
        self.subscription_service = Subscriptions(self.aspace, iserver=self)
        self.isession.subscription_service = self.subscription_service

    def create_session(self, name: str, user: Any = None, external: bool = False) -> Any:
        user = user or User(UserRole.Anonymous)
        if not (external and self._inputs):
            return super().create_session(name, user, external)
        session = InputSession(self, self.aspace, self.subscription_service, name, user, external)
        session.inputs = self._inputs
        return session

    def lookup_external_session(self, auth_token: ua.NodeId) -> None:
        """Never move a session to another connection, since asyncua's tokens can be guessed."""

    def register_server(self, server: Any, conf: Any = None) -> None:
        """Refuse RegisterServer, which asyncua would grant without a session."""
        raise ServiceError(StatusCodes.BadServiceUnsupported)


async def make_server(
    host: str, port: int, certificates: Certificates, inputs: Inputs | None
) -> Server:
    # It would log every request that it refuses, without limit.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    server = Server(_Services(certificates, inputs))
    if certificates.own:
        server.iserver.certificate, server.iserver.private_key = certificates.own
    uri = certificates.application_uri or f"urn:{socket.gethostname()}:sigmaspec"
    policies = _ENCRYPTED if certificates.clients else [ua.SecurityPolicyType.NoSecurity]
    ruleset: Any = _Permissions(certificates, may_write=inputs is not None)
    server.set_security_policy(policies, ruleset)
    server.set_identity_tokens([ua.AnonymousIdentityToken])
    server.allow_remote_admin(False)
    server.limits.max_message_size, server.limits.max_chunk_count = 4 * 1024**2, 512

    host = bare_host(host)
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    server.set_endpoint(f"opc.tcp://{address}/")
    server.set_server_name("sigmaspec")
    await server.init()
    await server.set_application_uri(uri)
    await server.register_namespace(NAMESPACE)
    server.product_uri = NAMESPACE
    names = NAMESPACE, "sigmaspec", "sigmaspec"
    await server.set_build_info(*names, version("sigmaspec"), "", datetime.now(UTC))
    return server


async def listen(server: Server) -> None:
    try:
        await server.start()
    except OSError as error:
        raise cannot_listen(server.endpoint.netloc, error) from error
