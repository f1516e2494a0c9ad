"""The client by itself, its command, and the monitor's side that reads what it forwards."""

import ast
import gzip
import random
import shutil
import signal
import subprocess
import sys
import time
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zmq

import sigmaspec_sender
from sigmaspec import InstrumentSetup, read_spectra
from sigmaspec_plugins import InstrumentClient
from sigmaspec_sender.arrivals import Sighting
from sigmaspec_sender.encoding import encode_file
from tests.support.monitor import forked_monitor, free_address, until
from tests.transport.bench import drop

CLIENT = Path(__file__).resolve().parents[2] / "client"
TABLE = b"sample,1100,1102,1104\na,1,2,3\nb,4,5,6\n"
COLUMN = b"nm,absorbance\n1100,0.1\n1102,0.2\n1104,0.3\n1106,0.4\n"


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """The command, in a new environment that has only pyzmq and a copy of the client's folder."""
    root = tmp_path_factory.mktemp("light")
    venv.create(root / "venv", symlinks=True)
    (packages,) = root.glob("venv/lib/python*/site-packages")
    for folder in Path(zmq.__file__).parents[1].glob("*zmq*"):
        (packages / folder.name).symlink_to(folder)
    copy = shutil.copytree(CLIENT, root / "client")
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel"]
    subprocess.run(build, cwd=copy, check=True, capture_output=True)
    (wheel,) = copy.glob("dist/*.whl")
    tops = {name.partition("/")[0] for name in zipfile.ZipFile(wheel).namelist()}
    assert {top for top in tops if "dist-info" not in top} == {"sigmaspec_client"}
    # With no index, this fails if it needs anything else.
    pip = [sys.executable, "-m", "pip", "--python", root / "venv" / "bin" / "python"]
    subprocess.run([*pip, "install", "--no-index", wheel], check=True, capture_output=True)
    return root / "venv" / "bin" / "sigmaspec-client"


@pytest.fixture
def send(source):
    """Forwards one file to a new source, and returns what that makes of it."""

    def sent(name, content, products=(), **settings):
        bench = source("zeromq-acked", bind=(address := free_address()), **settings)
        setup = InstrumentSetup(dict.fromkeys([None, *products], ()))
        bench.source.set_instruments({"nir1": setup}, Path())
        with InstrumentClient(address, "nir1", None) as client:
            client.send_file(name, content, time=1.7e9, product=next(iter(products), None))
            bench.until(lambda: not client.pending)
        return bench.measurements

    return sent


def vendor_file(k, axis, spectrum):
    """Return the name and content of a simulated export, of one of three kinds."""
    pairs = list(zip(axis.tolist(), spectrum.tolist(), strict=True))
    if k % 3 == 0:
        labels = f"TITLE=scan{k}", "JCAMP-DX=4.24", "XUNITS=NANOMETERS", f"NPOINTS={len(axis)}"
        lines = [*(f"##{each}" for each in labels), "##XYPOINTS=(XY..XY)"]
        lines += [*(f"{x}, {y}" for x, y in pairs), "##END="]
        return f"scan{k}.jdx", "\r\n".join(lines).encode() + b"\r\n"
    text = "nm;Abs\r\n" + "".join(f"{x};{y}\r\n".replace(".", ",") for x, y in pairs)
    if k % 3 == 1:
        return f"scan{k}.txt", text.encode("utf-16")
    return f"scan{k}.csv.gz", gzip.compress(text.encode())


@pytest.mark.study
def test_each_file_is_stored_once_though_both_sides_are_killed(command, tmp_path, grades):
    (folder := tmp_path / "spectra").mkdir()
    for name in ("monitor", "nir1"):
        subprocess.run([command, "keygen", tmp_path / name], check=True, capture_output=True)
    source = {"kind": "zeromq-acked", "bind": free_address(), "secret_key": "monitor.key_secret"}
    source["allowed_keys"] = {"nir1.key": ["nir1"]}
    line = [command, "forward", folder, "--instrument", "nir1", "--connect", source["bind"]]
    line += ["--spool", "spool", "--settle", "0.02"]
    line += ["--secret-key", "nir1.key_secret", "--server-key", "monitor.key"]
    amounts, chance = np.linspace(0.8, 1.2, 36), random.Random(1)
    stored = "SELECT sample, value FROM predictions WHERE property = 'c0'"

    with forked_monitor(tmp_path, {"nir1": {"model": grades.models["oats"]}}, [source]) as monitor:
        client = subprocess.Popen(line, cwd=tmp_path)
        try:
            for k, spectrum in enumerate(grades.spectra("oats", amounts)):
                name, content = vendor_file(k, grades.axis, spectrum)
                (folder / ".part").write_bytes(content)
                (folder / ".part").replace(folder / name)
                time.sleep(chance.uniform(0, 0.1))
                if k % 6 == 2:
                    # So that the kills fall among deliveries, however slowly the two start.
                    until(lambda: len(monitor.query(stored)) > k - 3)  # noqa: B023
                if k % 6 > 2 and chance.random() < 0.4:
                    client.kill()
                    client.wait()
                    if k % 2:
                        # As after a kill between the spool and the ledger, for every file.
                        for ledger in tmp_path.glob("spool.ledger*"):
                            ledger.unlink()
                    client = subprocess.Popen(line, cwd=tmp_path)
                elif k % 6 > 2 and chance.random() < 0.4:
                    monitor.stop(signal.SIGKILL)
                    monitor.start()
            until(lambda: len({row["sample"] for row in monitor.query(stored)}) == len(amounts))
        finally:
            client.terminate()
            assert client.wait(60) == 0
    found = {row["sample"]: row["value"] for row in monitor.query(stored)}
    assert found == pytest.approx({f"scan{k}": each for k, each in enumerate(amounts)}, abs=0.01)
    assert monitor.column("SELECT count(*) FROM results") == [len(amounts)]
    assert len(list(folder.iterdir())) == len(amounts)


@pytest.mark.study
def test_subfolders_name_products_and_a_file_too_large_holds_up_no_other(command, tmp_path, source):
    (folder := tmp_path / "spectra" / "oats").mkdir(parents=True)
    drop(folder / "big.csv", "1\n" * 100)
    drop(folder / "small.csv", COLUMN.decode())
    bench = source("zeromq-acked", bind=(address := free_address()))
    line = [command, "forward", "spectra", "--instrument", "nir1", "--connect", address]
    line += [
        "--spool",
        "spool",
        "--settle",
        "0",
        "--product-subfolders",
        "--max-message-bytes",
        "99",
    ]
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as client:
        try:
            (m,) = bench.take(1)
            assert any("oats/big.csv is not sent: it has 200 bytes" in e for e in client.stderr)
        finally:
            client.terminate()
    assert (m.product, m.sample) == ("oats", "small")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("absent --spool spool", "is not a folder"),
        (". --spool spool", "move it out"),
        ("in --spool spool --pattern ../*", "inside the folder"),
        ("in --spool no/spool", "can't use no/spool as a spool"),
    ],
)
def test_the_commands_mistakes_are_named(command, tmp_path, options, message):
    (tmp_path / "in").mkdir()
    line = [command, "forward", "--instrument", "nir1", "--connect", "ipc://x", *options.split()]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert message in done.stderr


def test_the_client_is_sigmaspecs_own_and_is_written_for_python_3_9():
    assert InstrumentClient is sigmaspec_sender.InstrumentClient
    for path in (CLIENT / "sigmaspec_sender").glob("*.py"):
        ast.parse(path.read_text(), feature_version=(3, 9))


@pytest.mark.parametrize(
    "name",
    ["jcamp/dupinc1.jdx", "text/jasco_PbSe_batch_1.txt", "spc/*", "opus/*"],
)
def test_a_real_file_reads_as_it_does_from_disk(data, send, name):
    path = min((data / "instrument-files").glob(name))
    spectra, found = read_spectra(path), send(path.name, path.read_bytes())
    assert [m.sample for m in found] == spectra.samples
    np.testing.assert_array_equal([m.values for m in found], spectra.values)
    np.testing.assert_array_equal(found[0].axis, spectra.axis)


@pytest.mark.parametrize("name", ["../day 1/scan.csv", "{tmp}/scan.csv", r"C:\data\scan.csv"])
def test_a_name_is_only_a_label(tmp_path, send, name):
    (m,) = send(name := name.format(tmp=tmp_path), COLUMN)
    assert (m.sample, m.run.partition("#")[0], m.time) == ("scan", name, 1.7e9)
    assert not list(tmp_path.iterdir())


def test_a_file_is_acknowledged_only_when_all_of_it_is_stored(source, context):
    bench, dealer = (
        source("zeromq-acked", bind=(address := free_address())),
        context.socket(zmq.DEALER),
    )
    dealer.connect(address)
    # The second is the same message again, as after a silence, and has no row of its own.
    for _ in range(2):
        dealer.send_multipart([b"nir1", *encode_file("a", 0, 1.7e9, "two.csv", TABLE)])
    first, second = (until(lambda: (b := bench.source.receive(2)).measurements and b) for _ in "ab")
    bench.source.stored(first)
    # Replies keep their order, so an early acknowledgement would come before this one's answer.
    dealer.send_multipart([b"nir1", b"limit?"])
    bench.until(lambda: dealer.poll(0))
    assert dealer.recv_json()["seqs"] == []
    bench.source.stored(second)
    for _ in range(2):
        bench.until(lambda: dealer.poll(0))
        assert dealer.recv_json()["seqs"] == [0]


def test_a_long_log_that_is_sent_again_is_a_fault_until_its_last_part(source, context):
    bench = source("zeromq-acked", bind=(address := free_address()))
    (dealer := context.socket(zmq.DEALER)).connect(address)
    settled = Sighting(1, True, True, False, False, False, None)
    # The second begins the log anew. It has no new row, but one may be in a later part.
    parts = (TABLE + b"c,7,8,9\n", True), (TABLE, True), (TABLE, False)
    for seq, (part, goes_on) in enumerate(parts):
        watch = {"seen": settled._replace(goes_on=goes_on)._asdict()}
        dealer.send_multipart([b"nir1", *encode_file("a", seq, 1.7e9, "log.csv", part, watch)])
        bench.until(lambda: dealer.poll(0))
        assert dealer.recv_json()["seqs"] == [seq]
        assert bool(bench.source.current_faults()) == goes_on


@pytest.mark.parametrize(
    ("content", "cause"),
    [(TABLE + b"c,1\n", "cut.csv"), (gzip.compress(TABLE * 1000), "once unpacked")],
)
def test_a_file_that_cannot_be_read_is_kept_whole_with_the_cause(send, content, cause):
    (m,) = send("cut.csv", content, max_message_bytes=1000)
    assert (m.values.tobytes(), m.sample) == (content, "cut.csv")
    assert cause in m.problem


def test_reading_options_and_a_product_column_apply(send):
    table = b"sample,grade,1100,1102,1104\na,rye,1,-999,3\nb,,4,5,6\n"
    options = {"nir1": {"read": {"missing": -999}, "product_column": "grade"}}
    found = send("two.csv", table, products=["oats", "rye"], files=options)
    assert [(m.product, np.isnan(m.values).sum()) for m in found] == [("rye", 1), ("oats", 0)]


def test_a_short_line_in_a_forwarded_log_holds_up_no_other_row(send):
    before, after = send("log.csv", TABLE), send("log.csv", TABLE + b"torn,1\nc,7,8,9\n")
    assert [m.sample for m in after] == ["a", "b", "c"]
    assert [m.run for m in after[:2]] == [m.run for m in before]
