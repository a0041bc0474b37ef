"""Each limit trips on abuse, and none on heavy honest traffic."""

import hpack
import pytest

from proxy.http2 import fast, hpack_encoder, limits, shapes
from proxy.http2.wire import ErrorCode as Code
from proxy.stream.stream import Reset
from tests.proxy.http2.rig import REQUEST, RESPONSE, TRAILERS, Rig
from tests.support import frames as f
from tests.support.frames import data, frame, headers

CALM = Code.ENHANCE_YOUR_CALM
REQUEST_BLOCK = b"\x83\x86\x84"
# More than any budget starts with.
MANY = 2600


def odd(count, first=1):
    return range(first, first + 2 * count, 2)


@pytest.mark.parametrize(
    ("fits", "too_much"),
    [
        ([("x", "v" * 999)], [("x", "v" * 1000)]),
        ([(f"x{n}", "") for n in range(10)], [(f"x{n}", "") for n in range(11)]),
    ],
)
def test_oversized_headers_cost_only_their_stream(make_rig, fits, too_much):
    rig = make_rig(max_header_bytes=1000, max_header_count=10)
    rig.establish(), rig.establish()
    assert rig.feed(headers(1, too_much, end=True)) == [("reset", 1, CALM)]
    assert rig.refusals() == [(1, CALM)]
    assert rig.feed(headers(3, fits, end=True)) == [("trailers", 3, fits)]


def test_an_oversized_request_is_refused_and_its_table_entries_are_kept(server):
    block = REQUEST_BLOCK + f.literal_block([("big", "v" * 70_000)]) + b"\x40\x01k\x01v"
    assert server.feed(headers(1, block)) == []
    assert server.refusals() == [(1, CALM)]
    assert server.feed(headers(3, REQUEST_BLOCK + b"\xbe"))[0][2][-1] == ("k", "v")


@pytest.mark.parametrize(("copies", "refused"), [(20, 1), (300, 0)])
def test_hpack_expansion(rig, copies, refused):
    rig.establish()
    entry = b"\x40" + f.literal_block([("x", "v" * 4000)])[1:]
    rig.feed(headers(1, entry + b"\xbe" * copies, end=True))
    assert rig.refusals() == [(refused, CALM)]


@pytest.mark.parametrize(("size", "allowed"), [(0, limits.MAX_FRAMES_PER_BLOCK - 1), (16384, 7)])
def test_endless_continuations(rig, size, allowed):
    rig.establish()
    piece = frame(f.CONTINUATION, 0, 1, bytes(size))
    assert rig.feed(frame(f.HEADERS, 0, 1), piece * allowed) == []
    assert rig.feed(piece)[0] == ("failure", CALM)


def test_too_many_streams_are_refused(engine):
    server = Rig(engine, client=False, max_concurrent_streams=2)
    server.open(), server.open()
    assert server.feed(headers(5, REQUEST), data(5, b"x", end=True)) == []
    assert server.refusals() == [(5, Code.REFUSED_STREAM)]
    assert server.feed(f.reset(1), headers(7, REQUEST))[-1][:2] == ("headers", 7)


@pytest.mark.parametrize(
    "provocation",
    [
        f.reset,
        lambda n: f.window_update(n, (1 << 31) - 1),
        lambda n: data(n, b"after the end"),
        lambda n: headers(n, TRAILERS),
    ],
)
def test_rapid_resets(server, provocation):
    server.feed(*(headers(n, REQUEST_BLOCK, end=True) + provocation(n) for n in odd(MANY)))
    assert server.failure == CALM and len(server.handlers) == 2501


def test_a_flood_of_malformed_requests(server):
    server.feed(*(headers(n, b"\x83") for n in odd(MANY)))
    assert server.failure == CALM


def test_blocks_of_very_many_fields_are_charged_by_their_size():
    server = Rig("fast", client=False)
    server.feed(*(headers(n, b"\x83" * 16000) for n in odd(20)))
    assert server.failure == CALM


FLOODS = {
    "ping": f.ping(),
    "ping ack": f.ping(ack=True),
    "settings": f.settings(),
    "settings ack": f.settings_ack(),
    "priority": f.priority(1),
    "window update": f.window_update(0, 1),
    "empty data": data(1),
    "padding": frame(f.DATA, f.PADDED, 1, b"\x01\0"),
    "unknown": frame(0xEE, 0, 0),
    "goaway": f.goaway(99),
    "reset of a closed stream": f.reset(3),
    "headers on a stream that we reset": headers(3, b"", end=True),
}


@pytest.mark.parametrize("sent", FLOODS.values(), ids=FLOODS)
def test_floods(rig, sent):
    rig.establish()
    rig.call("reset", rig.establish(), Reset.CANCELLED)
    rig.feed(sent * 50)
    assert rig.failure is None
    rig.feed(sent * MANY)
    assert rig.failure == CALM


def test_a_flood_of_interim_responses(client):
    client.open()
    client.feed(headers(1, [(":status", "100")]) * MANY)
    assert client.failure == CALM


def test_too_many_settings_in_a_frame(rig):
    assert rig.feed(frame(f.SETTINGS, 0, 0, b"\0\x63\0\0\0\0" * 32)) == [("settings",)]
    assert rig.feed(frame(f.SETTINGS, 0, 0, b"\0\x63\0\0\0\0" * 33)) == [("failure", CALM)]


def test_time_refills_a_budget_but_only_to_its_burst(rig):
    for _ in range(15):
        rig.feed(f.ping() * 100)
        rig.engine.tick()
    assert rig.failure is None
    for _ in range(100):
        rig.engine.tick()
    rig.feed(f.ping() * 1001)
    assert rig.failure == CALM


@pytest.fixture
def low_unread_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNREAD_BYTES", 20 * limits.UNREAD_REPLY_COST)


@pytest.mark.usefixtures("low_unread_limit")
class TestPeersThatNeverRead:
    def test_pings(self, server):
        for _ in range(3):
            server.engine.resume_output()
            server.engine.pause_output()
            assert server.feed(f.ping() * 20) == []
        assert server.feed(f.ping()) == [("failure", CALM)]

    def test_requests_that_are_answered_at_once(self, server):
        reply = [*RESPONSE, ("grpc-message", "x" * 5000)]
        server.react = lambda event: event[0] == "headers" and server.send_headers(event[1], reply, end=True)
        server.engine.pause_output()
        server.feed(*(headers(n, REQUEST, end=True) for n in odd(100)))
        assert server.failure == CALM and len(server.handlers) < 12

    def test_a_backend_is_given_time(self, client):
        client.engine.pause_output()
        for _ in range(12):
            client.call("reset", client.open([*REQUEST, ("x", "x" * 5000)]), Reset.CANCELLED)
        for _ in range(limits.MAX_UNREAD_TICKS):
            assert client.failure is None
            client.engine.tick()
        assert client.failure == CALM


def test_a_ping_and_credit_for_every_message(rig):
    rig.establish()
    for number in range(MANY):
        rig.send_data(1, b"message")
        rig.feed(f.ping(), f.window_update(0, 7), f.window_update(1, 7), b"" if number % 10 else f.settings())
    assert rig.failure is None


def test_a_big_transfer_acknowledged_in_small_steps(make_rig):
    rig = make_rig(peer={"initial_window_size": 1 << 30})
    rig.establish()
    rig.feed(window := f.window_update(0, 1 << 24))
    assert rig.send_data(1, bytes(1 << 24))
    rig.engine.tick()
    rig.feed((f.window_update(0, 8192) + f.window_update(1, 8192)) * 2048, window)
    assert rig.failure is None


def test_many_cancellations_among_completed_calls(server):
    for n in odd(3 * MANY // 2):
        server.feed(headers(n, REQUEST_BLOCK, end=True))
        if n % 8 == 1:
            server.send_headers(n, RESPONSE[:1]), server.send_data(n, b"x")
            server.send_headers(n, TRAILERS, end=True)
        server.feed(f.reset(n))
    assert server.failure is None


def test_every_old_stream_may_expire_at_once():
    server = Rig("fast", client=False, max_concurrent_streams=MANY)
    server.feed(*(headers(n, REQUEST_BLOCK) for n in odd(MANY)))
    server.engine.tick()
    assert len(server.feed(*map(f.reset, odd(MANY)))) == MANY
    assert server.failure is None


def test_late_frames_for_more_resets_than_are_remembered(rig):
    ids = odd(MANY)
    for n in ids:
        if rig.client:
            rig.open(REQUEST[:3])
        else:
            rig.feed(headers(n, REQUEST_BLOCK))
        rig.call("reset", n, Reset.CANCELLED)
    rig.take_output()
    late = (headers(n, b"\x88") + data(n) + headers(n, b"", end=True) + f.reset(n) for n in ids)
    assert rig.feed(*late) == []
    assert rig.take_output() == b""
    assert len(rig.engine.table._reset_ids) <= limits.MAX_REMEMBERED_RESETS


def test_a_backend_may_reset_every_stream(client):
    for _ in range(MANY):
        client.feed(f.reset(client.open(REQUEST[:3]), Code.REFUSED_STREAM))
    assert client.failure is None


def test_the_fast_engines_caches_are_bounded():
    server, client = Rig("fast", client=False), Rig("fast", client=True)
    for n in odd(1100):
        path = b"\x04" + hpack.Encoder().encode([(":path", f"/{n}")])[1:]
        server.feed(headers(n, b"\x83\x86" + path + f.literal_block([(f"x{n}", "v")])), f.reset(n))
        client.open([*REQUEST, (f"x{n}", "v")], end=True)
        client.feed(headers(n, [*RESPONSE, (f"x{n}", "v")], end=True))
    assert len(server.handlers) == 1100
    assert 0 < len(shapes._shapes) <= shapes.MAX_SHAPES
    assert 0 < len(client.engine.reader._received) <= fast.MAX_REPEATED_BLOCKS
    assert 0 < len(client.engine.table.writer._encoder._names) <= hpack_encoder.MAX_NAMES
    assert len(client.engine.table.writer._encoder._candidates) <= hpack_encoder.MAX_CANDIDATES
