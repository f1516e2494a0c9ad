import asyncio
import gc
import socket
import sys
from contextlib import closing, suppress
from datetime import datetime

import pytest

from sigmaspec import SigmaspecError, Update, find_plugin, testing
from tests.support.monitor import forked_monitor
from tests.transport.bench import free_port, result
from tests.transport.opcua_client import asyncua, read, shows, ua, watch

WATER = "nir1/predictions/water"


@pytest.fixture(scope="module", autouse=True)
def _no_collections():
    """Collecting garbage is half of the time that asyncua takes to build its standard nodes."""
    gc.disable()
    yield
    gc.enable()


@pytest.fixture(scope="module")
def sink(tmp_path_factory):
    with closing(make(properties=["water"])) as sink:
        sink.open(tmp_path_factory.mktemp("opcua"))
        yield sink


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    from asyncua.crypto.cert_gen import setup_self_signed_certificate
    from cryptography.x509.oid import ExtendedKeyUsageOID as Usage

    folder = tmp_path_factory.mktemp("certificates")
    for name in ("monitor", "dcs", "stranger"):
        files = folder / f"{name}.pem", folder / f"{name}.der"
        uses = [Usage.CLIENT_AUTH, Usage.SERVER_AUTH]
        asyncio.run(setup_self_signed_certificate(*files, f"urn:{name}", "localhost", uses, {}))
    return folder


def make(**settings):
    return find_plugin("sinks", "opcua")(port=free_port(), **settings)


def connect(sink):
    return asyncua.Client(f"opc.tcp://127.0.0.1:{sink.port}/", timeout=60)


def test_the_sink_keeps_its_contract(tmp_path):
    testing.check_sink(make(), tmp_path)


def test_a_client_reads_a_value_and_its_quality(sink):
    story = [
        (None, "good", None, "BadWaitingForInitialData", "bad"),
        ("ok", "good", 1, "Good", "good"),
        ("outlier", "good", 2, "UncertainSensorNotAccurate", "uncertain"),
        ("rejected", "good", None, "BadNoData", "bad"),
        ("ok", "maintenance-required", 4, "Good", "good"),
        (None, "function-check", 4, "UncertainSensorNotAccurate", "uncertain"),
        (None, "failure", None, "BadDeviceFailure", "bad"),
        (None, "good", None, "BadNoData", "bad"),
        ("ok", "good", 8, "Good", "good"),
    ]

    async def follow():
        async with connect(sink) as client:
            for seq, (status, health, value, code, quality) in enumerate(story):
                predictions = {} if status == "rejected" else {"water": (seq + 0.0, seq / 8)}
                results = [result("nir1", seq, status, **predictions)] if status else []
                sink.publish(Update(results, [], {"nir1": health}))
                await shows(client, f"{WATER}/value", value, code)
                assert await read(client, f"{WATER}/sd") == (value and value / 8, code)
                assert await read(client, f"{WATER}/quality") == (quality, "Good")
                assert await read(client, "nir1/health") == (health, "Good")
            assert await client.get_namespace_index("urn:sigmaspec") == 2
            node = await client.nodes.objects.get_child(
                [f"2:{p}" for p in f"{WATER}/value".split("/")]
            )
            assert (await node.read_data_value()).SourceTimestamp.timestamp() == 1766000008

            sink.publish(Update([result("a/b", **{"fat %": (3.0, 1.0)})], [], {"a/b": "good"}))
            await shows(client, "a%2Fb/predictions/fat %25/value", 3, "Good")
            assert await read(client, f"{WATER}/value") == (None, "BadDeviceFailure")

    asyncio.run(follow())


def test_a_subscription_hears_of_a_new_value(sink):
    async def subscribe():
        values = asyncio.Queue()

        class Handler:
            def datachange_notification(self, _node, value, _data):
                values.put_nowait(value)

        async with connect(sink) as client:
            sink.publish(Update([], [], {"nir2": "good"}))
            await shows(client, "nir2/predictions/water/quality", "bad", "Good")
            subscription = await client.create_subscription(20, Handler())
            await subscription.subscribe_data_change(
                client.get_node("ns=2;s=nir2/predictions/water/value")
            )
            sink.publish(Update([result("nir2", water=(7.5, 1))], [], {"nir2": "good"}))
            return [await asyncio.wait_for(values.get(), 60) for _ in range(2)]

    assert asyncio.run(subscribe()) == [None, 7.5]


def test_no_client_can_change_anything(sink):
    async def attempt():
        sink.publish(Update([result("nir3", water=(1.5, 1))], [], {"nir3": "good"}))
        async with connect(sink) as client:
            await shows(client, path := "nir3/predictions/water/value", 1.5, "Good")
            node = client.get_node(f"ns=2;s={path}")
            for change in (node.write_value(9.0), node.delete(), node.add_variable(2, "x", 1)):
                with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                    await change
            assert await node.read_value() == 1.5
        admin = connect(sink)
        admin.set_user("admin")
        admin.set_password("admin")
        with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
            await admin.connect()

    asyncio.run(attempt())


def test_with_certificates_only_an_allowed_client_gets_in(certificates):
    settings = {"certificate": "monitor.der", "private_key": "monitor.pem"}

    async def visit(name):
        client = connect(sink)
        if name:
            client.application_uri = f"urn:{name}"
            files = f"{certificates / name}.der,{certificates / name}.pem"
            await client.set_security_string(f"Basic256Sha256,SignAndEncrypt,{files}")
        async with client:
            await shows(client, f"{WATER}/value", 1.5, "Good")
            return {endpoint.SecurityMode for endpoint in await client.get_endpoints()}

    with closing(make(**settings, allowed_certificates=["dcs.der"])) as sink:
        sink.open(certificates)
        sink.publish(Update([result(water=(1.5, 1))], [], {"nir1": "good"}))
        assert asyncio.run(visit("dcs")) == {ua.MessageSecurityMode.SignAndEncrypt}
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            asyncio.run(visit("stranger"))
        with pytest.raises(ua.UaError):
            asyncio.run(visit(None))


@pytest.mark.parametrize(
    ("key", "message"),
    [("dcs.pem", "is not the key of"), ("dcs.der", "holds no private key"), ("x", "No such file")],
)
def test_a_wrong_private_key_is_named(certificates, key, message):
    sink = make(certificate="monitor.der", private_key=key, allowed_certificates=["dcs.der"])
    with closing(sink), pytest.raises(SigmaspecError, match=message):
        sink.open(certificates)
    checking = {"claim": lambda *_: None, "directory": certificates}
    with pytest.raises(ValueError, match=message):
        sink.model_validate(sink.model_dump(), context=checking)


def test_a_port_that_is_taken_is_named(tmp_path):
    with (
        closing(make()) as sink,
        socket.create_server(("127.0.0.1", sink.port)),
        pytest.raises(SigmaspecError, match=f"can't listen on 127.0.0.1:{sink.port}"),
    ):
        sink.open(tmp_path)


def test_without_the_extra_the_configuration_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "asyncua", None)
    with pytest.raises(ValueError, match=r"pip install 'sigmaspec\[opcua\]'"):
        make()


@pytest.mark.parametrize(
    ("trigger", "band", "heard"),
    [
        ("StatusValue", 0.5, [10, 10.6, 11.2, 11.3, None, 11.3]),
        ("StatusValueTimestamp", 0.5, [10, 10.6, 11.2, 11.3, None, 11.3]),
        ("StatusValueTimestamp", 0, [10, 10, 10.3, 10.6, 10.9, 11.2, 11.3, None, 11.3]),
        ("Status", 0.5, [10, 11.3, None, 11.3]),
    ],
)
@pytest.mark.study
def test_a_deadband_is_measured_from_the_last_report_and_hides_no_status(
    sink, trigger, band, heard
):
    name = f"{trigger}{band}"
    story = [("ok", value) for value in (10, 10, 10.3, 10.6, 10.9, 11.2)]
    story += [("outlier", 11.3), ("rejected", 0), ("ok", 11.3)]

    async def follow():
        async with connect(sink) as client:
            for seq, (status, value) in enumerate(story):
                sink.publish(
                    Update([result(name, seq, status, water=(value + 0.0, 1))], [], {name: "good"})
                )
                await shows(client, f"{name}/result_count", seq + 1, "Good")
                if not seq:
                    changes = await watch(client, f"{name}/predictions/water/value", trigger, band)
            return [(await asyncio.wait_for(changes.get(), 60))[0] for _ in heard]

    assert asyncio.run(follow()) == heard


@pytest.fixture(scope="module")
def expired(certificates):
    """Adds old.der, an expired certificate for the key of dcs."""
    from asyncua.crypto import cert_gen, uacrypto
    from cryptography import x509

    key = asyncio.run(uacrypto.load_private_key(certificates / "dcs.pem"))
    uri = x509.UniformResourceIdentifier("urn:dcs")
    expired = cert_gen.generate_self_signed_app_certificate(key, "old", {}, [uri], [], days=0)
    (certificates / "old.der").write_bytes(uacrypto.der_from_x509(expired))


@pytest.mark.study
def test_the_monitor_refuses_and_logs_an_expired_certificate(certificates, expired, grades):
    async def visit(name):
        client = asyncua.Client(f"opc.tcp://127.0.0.1:{sink['port']}/", timeout=60)
        client.application_uri = "urn:dcs"
        files = f"{certificates / name}.der,{certificates / 'dcs.pem'}"
        await client.set_security_string(f"Basic256Sha256,SignAndEncrypt,{files}")
        async with client:
            return await read(client, "nir1/health")

    sink = {"kind": "opcua", "port": free_port(), "allowed_certificates": ["old.der", "dcs.der"]}
    sink |= {"certificate": "monitor.der", "private_key": "monitor.pem"}
    instruments = {"nir1": {"model": grades.models["oats"]}}
    with forked_monitor(certificates, instruments, sinks=[sink]) as monitor:
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            asyncio.run(visit("old"))
        monitor.wait_for(lambda: "old.der is valid only" in " ".join(monitor.events("sink-error")))
        monitor.wait_for(lambda: asyncio.run(visit("dcs")) == ("good", "Good"))


@pytest.mark.study
def test_an_expired_certificate_is_refused_and_so_is_one_that_expires_in_a_session(
    certificates, expired, caplog, monkeypatch
):
    from sigmaspec_plugins._transport.opcua import certificates as admission

    class NextCentury(datetime):
        @classmethod
        def now(cls, zone):
            return datetime(2126, 1, 1, tzinfo=zone)

    async def visit(name):
        client = connect(sink)
        client.application_uri = "urn:dcs"
        files = f"{certificates / name}.der,{certificates / 'dcs.pem'}"
        await client.set_security_string(f"Basic256Sha256,SignAndEncrypt,{files}")
        await client.connect()
        try:
            reads.append(await read(client, "sigmaspec/heartbeat"))
            monkeypatch.setattr(admission, "datetime", NextCentury)
            await read(client, "sigmaspec/heartbeat")
        finally:
            with suppress(ua.UaError):
                await client.disconnect()

    settings, reads = {"certificate": "monitor.der", "private_key": "monitor.pem"}, []
    with closing(make(**settings, allowed_certificates=["old.der", "dcs.der"])) as sink:
        sink.open(certificates)
        assert "old.der is valid only from" in caplog.text
        for name, readings in (("old", 0), ("dcs", 1)):
            with pytest.raises(ua.uaerrors.BadUserAccessDenied):
                asyncio.run(visit(name))
            assert len(reads) == readings
            with pytest.raises(SigmaspecError, match=f"refused, since {name}.der is valid only"):
                sink.publish(Update([], [], {}))
