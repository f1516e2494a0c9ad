import json
import runpy
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from sigmaspec import find_plugin, testing
from sigmaspec_plugins._transport.zeromq.decoding import Unreadable, decode
from sigmaspec_sender.encoding import encode
from tests.support.cli import write_table
from tests.support.monitor import frames, free_address

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=5),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
)
KEYS = st.sampled_from(["v", "run", "seq", "time", "dtype", "shape", "sample", "batch", "check"])


@st.composite
def spoilt_messages(draw):
    message = frames("nir1", 7, np.ones(3), 0.1)
    header = json.loads(message[1]) | draw(st.dictionaries(KEYS, JSON, max_size=2))
    for key in draw(st.sets(KEYS, max_size=1)):
        header.pop(key, None)
    message[1] = json.dumps(header).encode()
    for place in draw(st.sets(st.integers(0, 3), max_size=1)):
        message[place] = message[place][: draw(st.integers(0, 30))] + draw(st.binary(max_size=9))
    return [*message, b"more"][: draw(st.sampled_from([4, 4, 4, 3, 1, 2, 5]))]


@pytest.fixture
def acked(source, context):
    """An acked source with a small limit, and a sender that is connected to it."""
    bench = source("zeromq-acked", bind=(address := free_address()), max_message_bytes=1000)
    dealer = context.socket(zmq.DEALER)
    dealer.connect(address)
    return bench, dealer


@pytest.mark.parametrize(("kind", "peer"), [("zeromq", zmq.XPUB), ("zeromq-acked", zmq.DEALER)])
def test_the_sources_keep_their_contract(tmp_path, context, kind, peer):
    socket = context.socket(peer)
    socket.bind(address := free_address())

    def send():
        if peer == zmq.XPUB:
            socket.recv()
        for seq in range(5):
            socket.send_multipart(frames("nir1", seq, np.ones(3)))
        return 5

    testing.check_source(find_plugin("sources", kind)(connect=[address]), tmp_path, send)


def test_a_message_written_by_hand_is_read_as_the_protocol_says(acked):
    bench, dealer = acked
    header = b"""{"v": 1, "run": "a1", "seq": 4, "time": 1766000000, "dtype": "f4",
        "shape": [2, 3], "sample": "corn04", "operator": [null]}"""
    values, sd = struct.pack("<6f", 1, 2, 3, 4, float("nan"), 6), struct.pack("<6f", *[0.5] * 6)
    dealer.send_multipart(["nïr1".encode(), header, values, sd])
    (m,) = bench.take(1)
    assert (m.instrument, m.run, m.seq, m.time) == ("nïr1", "a1", 4, 1766000000)
    assert (m.sample, m.problem) == ("corn04", None)
    np.testing.assert_array_equal(m.values, [[1, 2, 3], [4, np.nan, 6]])
    np.testing.assert_array_equal(m.sd, np.full((2, 3), 0.5))
    assert dealer.recv_json() == {"instrument": "nïr1", "run": "a1", "seqs": [4]}


def assert_no_reply(bench, dealer):
    """Replies keep their order, so any that had been sent would come before this answer."""
    dealer.send_multipart([b"nir1", b"limit?"])
    bench.until(lambda: dealer.poll(0), store=False)
    reply = dealer.recv_json()
    assert (reply["run"], reply["seqs"]) == ("", [])


def test_each_measurement_is_acknowledged_once_and_only_when_stored(acked):
    bench, dealer = acked
    for seq in (0, 1):
        dealer.send_multipart(frames("nir1", seq, np.ones(3)))
    batches = []
    while len(bench.measurements) < 2:
        assert bench.source.pollables()[0].poll(60_000)
        batches.append(bench.step(store=False))
    assert_no_reply(bench, dealer)
    bench.source.partly_stored(batches[-1], [len(batches[-1].measurements) - 1])
    assert dealer.recv_json()["seqs"] == [1]
    for batch in batches:
        bench.source.stored(batch)
    assert dealer.recv_json()["seqs"] == [0]
    assert_no_reply(bench, dealer)


@given(
    arrays.arrays(st.sampled_from(["<f4", "<f8", ">f8"]), arrays.array_shapes(max_dims=2)),
    st.none() | st.text(max_size=9),
)
def test_what_is_encoded_is_decoded_unchanged(values, sample):
    m = decode([b"nir1", *encode("a", 3, 1.5, values.T, 2, sample)], 10**6)
    assert (m.problem, m.sample, m.values.itemsize) == (None, sample, values.itemsize)
    np.testing.assert_array_equal(m.values, values.T, strict=False)
    np.testing.assert_array_equal(m.sd, np.full(values.T.shape, 2))


@settings(max_examples=250)
@given(message=spoilt_messages() | st.lists(st.binary(max_size=20), min_size=1, max_size=5))
def test_a_malformed_message_is_accounted_for_and_harms_no_other(acked, message):
    bench, dealer = acked
    bench.measurements, bench.events = [], []
    dealer.send_multipart(message)
    dealer.send_multipart(frames("next", 0, [1.0, 2.0]))
    while len(bench.measurements) + len(bench.events) < 2:
        assert bench.source.pollables()[0].poll(60_000)
        bench.step()
    *first, after = bench.measurements
    assert (after.instrument, after.values.tolist(), after.problem) == ("next", [1, 2], None)
    assert [event.kind for event in bench.events] == ["unreadable"] * (1 - len(first))
    for m in first:
        assert (type(m.seq), type(m.run)) == (int, str)
        assert np.isfinite(m.time)
        assert m.problem or m.values.tobytes() == message[2]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"shape": [4]}, "24 bytes, but shape [4] of f8 needs 32"),
        ({"shape": [2**30, 2**30]}, "24 bytes"),
        ({"dtype": "i8"}, "'dtype' is 'i8'"),
        ({"time": 1.766e12}, "must be Unix seconds"),
        ({"sample": [12]}, "'sample' is [12]"),
    ],
)
def test_a_message_that_can_be_identified_is_rejected_with_its_reason(acked, change, reason):
    bench, dealer = acked
    dealer.send_multipart(frames("nir1", 2, np.ones(3), **change))
    assert reason in bench.take(1)[0].problem
    assert dealer.recv_json()["seqs"] == [2]


@pytest.mark.parametrize("sample", ["12", "12.10"])
def test_numbers_are_taken_as_the_whole_numbers_or_the_name_that_they_spell(sample):
    header = '{"v": 1.0, "run": "a", "seq": 4.0, "time": 5, "dtype": "f8", "shape": [1.0, 2.0], '
    m = decode([b"nir1", f'{header}"sample": {sample}}}'.encode(), bytes(16)], 1000)
    assert (repr(m.seq), m.sample, m.values.shape, m.problem) == ("4", sample, (1, 2), None)
    with pytest.raises(Unreadable, match=r"'seq' is 4\.5"):
        decode(frames("nir1", 4.5, [1.0]), 1000)


def test_a_newer_version_is_not_guessed_at_or_acknowledged(acked):
    bench, dealer = acked
    dealer.send_multipart(frames("nir1", 0, np.ones(3), v=2))
    assert bench.event("unreadable", "'v' is 2").instrument == "nir1"
    assert not bench.measurements
    assert_no_reply(bench, dealer)


def test_an_oversized_message_is_rejected_and_not_kept(acked):
    bench, dealer = acked
    dealer.send_multipart(frames("nir1", 0, np.ones(125)))
    dealer.send_multipart(frames("nir1", 1, np.ones(63), sd=1))
    fits, over = bench.take(2)
    assert fits.problem is None
    assert "over the limit of 1000 bytes" in over.problem
    assert not over.values.size


def test_a_publisher_that_was_cut_off_for_a_huge_frame_is_heard_again(source, context):
    publisher = context.socket(zmq.XPUB)
    publisher.bind(address := free_address())
    bench = source("zeromq", connect=address, max_message_bytes=1000)
    assert publisher.recv() == b"\1"
    publisher.send_multipart(frames("nir1", 0, np.ones(100_000)))
    bench.event("unreadable", "cut off")
    bench.until(lambda: publisher.send_multipart(frames("nir1", 1, [1.0])) or bench.measurements)
    assert bench.measurements[0].seq == 1


def test_a_source_that_is_not_read_holds_its_sender_back(source, context):
    source("zeromq-acked", bind=(address := free_address()), queue_length=4)
    dealer = context.socket(zmq.DEALER)
    dealer.sndhwm, dealer.sndtimeo = 4, 300
    dealer.connect(address)
    with pytest.raises(zmq.Again):
        for seq in range(200):
            dealer.send_multipart(frames("nir1", seq, np.ones(2**17)))


def test_the_example_sender_delivers_a_table(tmp_path, source, rng):
    X = rng.normal(size=(3, 5))
    path = write_table(tmp_path / "new.csv", X, range(5))
    bench = source("zeromq-acked", bind=(address := free_address()))
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "sender.py")
    with ThreadPoolExecutor() as pool:
        job = pool.submit(example["main"], address, "nir1", path)
        bench.until(job.done)
    job.result()
    np.testing.assert_array_equal(list({m.seq: m.values for m in bench.measurements}.values()), X)


def test_an_oversized_message_is_refused_and_never_acknowledged(acked):
    bench, dealer = acked
    dealer.send_multipart(frames("nir1", 5, np.ones(126)))
    bench.take(1)
    reply = dealer.recv_json()
    assert (reply["seqs"], reply["refused"], reply["max_message_bytes"]) == ([], [5], 1000)
    assert_no_reply(bench, dealer)


@pytest.mark.parametrize(
    ("given", "product", "rejected"),
    [("oats", "oats", False), (95, "95", False), ("", None, False), (["a"], '''"['a']"''', True)],
)
def test_a_product_is_a_name_and_a_bad_one_is_not_taken_for_none(given, product, rejected):
    m = decode(frames("nir1", 0, [1.0], product=given), 1000)
    assert (m.product, bool(m.problem)) == (product, rejected)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"batch": 417, "check": "tile"}, ("417", "tile", False)),
        ({"batch": "", "check": None}, (None, None, False)),
        ({"batch": {"id": 4}, "check": False, "set": {"state": "idle"}}, (None, None, False)),
        ({"check": True}, (None, None, True)),
    ],
)
def test_only_a_key_that_may_mark_a_check_sample_can_reject_a_message(keys, expected):
    m = decode(frames("nir1", 0, np.ones(3), **keys), 1000)
    assert (m.batch, m.check, bool(m.problem)) == expected


@pytest.mark.parametrize("change", ["idle", {"status": "idle"}, {"state": 2}])
def test_a_malformed_change_of_state_is_declined(acked, change):
    bench, dealer = acked
    dealer.send_multipart(
        [b"nir1", json.dumps({"v": 1, "run": "a", "seq": 0, "set": change}).encode()]
    )
    bench.event("state-refused", "the header's 'set")
    assert dealer.recv_json().keys() == {"instrument", "run", "seqs", "declined"}


def test_a_time_in_milliseconds_loses_neither_the_values_nor_the_time():
    m = decode(frames("nir1", 0, [1.5, 2.5], 0.1, time=1.7e12), 1000)
    assert (m.values.tolist(), m.sd.tolist(), m.time) == ([1.5, 2.5], [0.1, 0.1], 1.7e9)


@pytest.mark.parametrize(("kind", "peer"), [("zeromq", zmq.XPUB), ("zeromq-acked", zmq.DEALER)])
def test_the_queue_is_bounded_in_bytes(source, context, kind, peer):
    limits = {"max_message_bytes": 2**20, "queue_bytes": 2**22}
    bench = source(kind, bind=(address := free_address()), **limits)
    socket = context.socket(peer)
    socket.sndhwm, socket.sndtimeo = 2, 500
    socket.connect(address)
    if peer == zmq.XPUB:
        socket.xpub_nodrop = 1
        socket.recv()
    # The system's own buffers hold some tens of megabytes at most.
    with pytest.raises(zmq.Again):
        for seq in range(100):
            socket.send_multipart(frames("nir1", seq, np.ones(2**17)))
    assert [m.seq for m in bench.take(seq)] == list(range(seq))
