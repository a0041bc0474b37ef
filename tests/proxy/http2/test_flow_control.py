import random
import tracemalloc
from collections import Counter

import pytest

from proxy.http2.wire import ErrorCode as Code
from proxy.stream.stream import Reset
from tests.proxy.http2.rig import ENGINES, RESPONSE, TRAILERS, Rig
from tests.support import frames as f
from tests.support.frames import data, window_update


def body(rig):
    return b"".join(sent.payload for sent in rig.sent(f.DATA))


def test_data_and_trailers_wait_for_the_streams_window(make_rig):
    rig = make_rig(peer={"initial_window_size": 3})
    rig.establish()
    assert not rig.send_data(1, b"abcde")
    assert not rig.send_data(1, b"f")
    rig.send_headers(1, TRAILERS, end=True)
    assert [sent.payload for sent in rig.sent()] == [b"abc"] and rig.engine.queued_bytes == 3
    assert rig.feed(data(1, end=True), window_update(1, 2))[1:] == []
    assert body(rig) == b"de" and 1 in rig.engine.streams
    assert rig.feed(window_update(1, 1)) == [("writable", 1)]
    last, trailers = rig.sent()
    assert (last.payload, last.end, trailers.headers, trailers.end) == (b"f", False, dict(TRAILERS), True)
    assert (rig.engine.queued_bytes, rig.engine.streams) == (0, {})


def test_a_window_can_go_negative(make_rig):
    rig = make_rig(peer={"initial_window_size": 10})
    rig.establish()
    rig.send_data(1, bytes(10))
    rig.feed(f.settings(initial_window_size=4))
    rig.sent()
    assert not rig.send_data(1, b"abc")
    rig.feed(window_update(1, 6))
    assert body(rig) == b""
    rig.feed(f.settings(initial_window_size=6))
    assert body(rig) == b"ab"


def test_a_bare_end_needs_no_window(make_rig):
    rig = make_rig(peer={"initial_window_size": 5})
    rig.establish()
    rig.send_data(1, bytes(5))
    rig.feed(f.settings(initial_window_size=0))
    assert rig.send_data(1, b"", end=True)
    assert rig.sent(f.DATA)[-1].end


def test_a_bare_end_rides_on_the_last_queued_byte(make_rig):
    rig = make_rig(peer={"initial_window_size": 0})
    rig.establish()
    rig.send_data(1, b"abc"), rig.send_data(1, b"", end=True)
    rig.feed(window_update(1, 3))
    assert [(sent.payload, sent.end) for sent in rig.sent()] == [(b"abc", True)]


def test_blocked_streams_share_the_connections_window(make_rig):
    rig = make_rig(peer={"initial_window_size": 1 << 24})
    ids = [rig.establish() for _ in range(4)]
    rig.send_data(1, bytes(65535))
    rig.sent()
    # The first stream sends more whenever it may.
    rig.react = lambda event: event == ("writable", 1) and rig.send_data(1, bytes(16384))
    for stream_id in ids:
        rig.send_data(stream_id, bytes(16384 if stream_id == 1 else 1 << 20))
    shares = Counter()
    for _ in range(40):
        rig.feed(window_update(0, 16384))
        for sent in rig.sent(f.DATA):
            shares[sent.stream_id] += len(sent.payload)
    assert shares == dict.fromkeys(ids, 10 * 16384)


def test_a_stalled_stream_does_not_hold_up_another(make_rig):
    rig = make_rig(peer={"initial_window_size": 10})
    rig.establish(), rig.establish()
    assert not rig.send_data(1, bytes(100))
    assert rig.send_data(3, b"free")
    assert rig.sent(f.DATA)[-1].payload == b"free"


def test_paused_output_queues_data(rig):
    rig.establish(), rig.establish()
    rig.engine.pause_output()
    assert not rig.send_data(1, b"kept") and not rig.send_data(3, b"dropped")
    assert rig.feed(window_update(0, 5)) == rig.sent() == []
    assert [rig.call("queued_on", stream_id) for stream_id in (1, 3)] == [4, 7]
    rig.call("reset", 3, Reset.CANCELLED)
    assert rig.engine.queued_bytes == 4
    rig.engine.resume_output()
    assert rig.events() == [("writable", 1)] and body(rig) == b"kept"


def test_tiny_chunks_cost_about_their_bytes(make_rig):
    rig = make_rig(peer={"initial_window_size": 0})
    rig.establish()
    tracemalloc.start()
    for number in range(10_000):
        rig.send_data(1, number.to_bytes(2))
    used = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert used < 40_000
    rig.feed(window_update(1, 7))
    rig.send_data(1, b"!")
    rig.feed(window_update(1, 30_000))
    assert body(rig) == b"".join(number.to_bytes(2) for number in range(10_000)) + b"!"


def test_a_paused_reader_withholds_only_its_streams_credit(make_rig):
    rig = make_rig(stream_window=65535, connection_window=65535)
    rig.establish()
    rig.call("pause_reading", 1)
    rig.feed(data(1, bytes(65535)))
    assert {sent.stream_id for sent in rig.sent(f.WINDOW_UPDATE)} == {0}
    rig.call("resume_reading", 1)
    assert [(sent.stream_id, sent.number) for sent in rig.sent()] == [(1, 65535)]


@pytest.mark.parametrize("size", [100, 16384])
def test_data_beyond_the_window_is_fatal(make_rig, size):
    rig = make_rig(stream_window=65535)
    rig.establish()
    rig.call("pause_reading", 1)
    events = rig.feed(data(1, bytes(size)) * (65535 // size + 1))
    assert sum(len(event[2]) for event in events if event[0] == "data") == 65535 // size * size
    assert rig.failure == Code.FLOW_CONTROL_ERROR


def test_padding_earns_credit(make_rig):
    rig = make_rig(stream_window=65535, connection_window=65535)
    rig.establish()
    rig.feed(f.frame(f.DATA, f.PADDED, 1, b"\xfex" + bytes(254)) * 128)
    assert {(sent.stream_id, sent.number) for sent in rig.sent()} == {(0, 32768), (1, 32768)}


def test_a_streams_window_may_not_overflow(rig):
    rig.establish()
    assert rig.feed(window_update(1, (1 << 31) - 1)) == [("reset", 1, Code.FLOW_CONTROL_ERROR)]
    assert rig.refusals() == [(1, Code.FLOW_CONTROL_ERROR)]


@pytest.mark.parametrize("other", ENGINES)
def test_two_engines_echo_large_bodies(engine, other):
    rng = random.Random(1)
    client = Rig(engine, client=True, greet=False, stream_window=65535, connection_window=100_000)
    server = Rig(other, client=False, greet=False)
    for rig, peer in ((client, server), (server, client)):
        opening = b"".join(f.frame(x.kind, x.flags, x.stream_id, x.payload) for x in rig.opening)
        peer.feed(f.PREFACE * rig.client, opening)
    server.react = lambda event: (
        server.send_headers(event[1], RESPONSE)
        if event[0] == "headers"
        else event[0] == "data" and server.send_data(*event[1:])
    )
    bodies = {client.open(): rng.randbytes(size) for size in (1, 16384, 16385, 3 << 20, 1 << 20)}
    for stream_id, sent in bodies.items():
        client.send_data(stream_id, sent, end=True)
    echoed = {stream_id: bytearray() for stream_id in bodies}
    for _ in range(1000):
        for rig, peer in ((client, server), (server, client)):
            output = rig.take_output()
            cut = rng.randrange(len(output) + 1)
            for event in peer.feed(output[:cut]) + peer.feed(output[cut:]):
                if peer is client and event[0] == "data":
                    echoed[event[1]] += event[2]
    assert echoed == bodies
    assert not client.engine.streams and not server.engine.streams
