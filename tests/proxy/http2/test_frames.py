"""Transcripts of the connection and of streams' lives."""

import pytest

from proxy.http2.wire import LARGEST_STREAM_ID, SETTING
from proxy.http2.wire import ErrorCode as Code
from proxy.stream.stream import Reset
from tests.proxy.http2.rig import REQUEST, RESPONSE, TRAILERS, Recorder, Rig, fields
from tests.support import frames as f
from tests.support.frames import data, frame, headers


def test_a_server_answers_a_call(server):
    events = server.feed(headers(1, REQUEST), data(1, b"ask", end=True))
    assert events == [("headers", 1, REQUEST, False), ("data", 1, b"ask", True)]
    server.send_headers(1, RESPONSE)
    assert server.send_data(1, b"answer")
    server.send_headers(1, TRAILERS, end=True)
    head, body, trailers = server.sent()
    assert (head.headers, body.payload, trailers.headers) == (dict(RESPONSE), b"answer", dict(TRAILERS))
    assert [head.end, body.end, trailers.end] == [False, False, True]
    assert not server.engine.streams


def test_a_client_makes_the_same_call_repeatedly(client):
    for _ in range(4):
        n = client.open()
        client.send_data(n, b"ask", end=True)
        head, body = client.sent()
        assert (list(head.headers.items()), body.payload, body.end) == (REQUEST, b"ask", True)
        assert client.feed(f.grpc_reply(n, b"answer")) == [
            ("headers", n, RESPONSE, False),
            ("data", n, b"answer", False),
            ("trailers", n, TRAILERS),
        ]
        assert not client.engine.streams


def test_the_opening_announces_the_settings(make_rig):
    rig = make_rig(stream_window=100_000, connection_window=200_000, max_concurrent_streams=7)
    announced, credit = rig.opening
    values = dict(SETTING.iter_unpack(announced.payload))
    assert values[4] == 100_000
    assert values[2] == 0 if rig.client else values[3] == 7
    assert (credit.kind, credit.stream_id, credit.number) == (f.WINDOW_UPDATE, 0, 200_000 - 65535)


def test_max_streams_follows_the_peer(engine):
    client = Rig(engine, client=True, greet=False)
    assert client.engine.max_streams == 100
    assert client.feed(f.settings()) == [("settings",)]
    assert client.engine.max_streams == LARGEST_STREAM_ID
    client.feed(f.settings(max_concurrent_streams=1), f.settings(max_frame_size=20000))
    assert client.engine.max_streams == 1
    assert [sent.flags for sent in client.sent(f.SETTINGS)] == [f.ACK] * 3
    client.open()
    with pytest.raises(RuntimeError, match="no room"):
        client.open()


def test_stream_ids_run_out(client):
    client.engine.table.last_id = LARGEST_STREAM_ID - 2
    handler = Recorder(client)
    handler.stream = client.engine.open_stream(handler, fields(REQUEST), True)
    client.feed(f.settings(max_concurrent_streams=5))
    assert client.engine.max_streams == 0
    assert client.feed(f.grpc_reply(LARGEST_STREAM_ID))[-1] == ("trailers", LARGEST_STREAM_ID, TRAILERS)


def test_bytes_may_come_one_at_a_time(engine):
    server = Rig(engine, client=False, greet=False)
    sent = f.PREFACE + f.settings() + headers(1, REQUEST, piece=20) + data(1, b"ask") + data(1, end=True)
    events = [event for byte in sent for event in server.feed(bytes([byte]))]
    assert events[1:] == [("headers", 1, REQUEST, False), ("data", 1, b"ask", False), ("data", 1, b"", True)]


@pytest.mark.parametrize("opening", [b"GET / HTTP/1.1\r\n", f.PREFACE + f.ping(), b"HTTP/1.1 400 Bad\r\n"])
def test_another_protocol_is_refused_at_once(make_rig, opening):
    assert make_rig(greet=False).feed(opening) == [("failure", Code.PROTOCOL_ERROR)]


def test_padding_priority_and_reserved_bits_are_stripped(rig):
    rig.establish()
    block = b"\x02" + bytes(5) + f.literal_block(TRAILERS) + bytes(2)
    assert rig.feed(
        f.priority(1),
        f.priority(99),
        frame(0x0A, 0xFF, 1, b"?"),
        frame(0xEE, 0, 0, b"unknown"),
        f.window_update(1, 1 << 31 | 5),
        frame(f.DATA, f.PADDED | 0x40, 1, b"\x03abc\0\0\0"),
        frame(f.DATA, 0, 1 << 31 | 1, b"def"),
        frame(f.HEADERS, f.PADDED | f.PRIORITIZED | f.END_HEADERS | f.END_STREAM, 1 << 31 | 1, block),
    ) == [("data", 1, b"abc", False), ("data", 1, b"def", False), ("trailers", 1, TRAILERS)]
    assert rig.sent() == []


def test_a_larger_frame_size_is_honoured(make_rig):
    rig = make_rig(max_frame_size=100_000)
    rig.establish()
    sent = frame(f.DATA, 0, 1, bytes(70_000))
    assert rig.feed(sent[:5000]) + rig.feed(sent[5000:]) == [("data", 1, bytes(70_000), False)]


def test_large_headers_go_out_in_continuations(rig):
    rig.establish()
    trailers = [("details", "x" * 40_000)]
    rig.send_headers(1, trailers, end=True)
    (sent,) = rig.sent()
    assert sent.headers == dict(trailers) and sent.end


def test_pings_go_both_ways(rig):
    assert rig.feed(f.ping(b"12345678")) == []
    rig.engine.ping()
    answer, question = rig.sent(f.PING)
    assert (answer.flags, answer.payload, question.flags) == (f.ACK, b"12345678", 0)
    assert rig.feed(f.ping(question.payload, ack=True)) == [("ping_ack",)]


FATAL = {
    Code.PROTOCOL_ERROR: {
        "data on stream 0": data(0, b"x"),
        "headers on stream 0": headers(0, REQUEST),
        "headers on an even stream": headers(2, REQUEST),
        "data on an idle stream": data(9, b"x"),
        "reset of an idle stream": f.reset(9),
        "credit for an idle stream": f.window_update(9, 1),
        "reset of stream 0": f.reset(0),
        "priority of stream 0": f.priority(0, 1),
        "settings on a stream": frame(f.SETTINGS, 0, 1),
        "ping on a stream": frame(f.PING, 0, 1, bytes(8)),
        "goaway on a stream": frame(f.GOAWAY, 0, 1, bytes(8)),
        "no credit": f.window_update(0, 0),
        "too much padding": frame(f.DATA, f.PADDED, 1, b"\x02x"),
        "padding over priority": frame(f.HEADERS, f.PADDED | f.PRIORITIZED | 5, 1, b"\x01" + bytes(5)),
        "a stream that depends on itself": f.priority(1, 1),
        "push": frame(f.PUSH_PROMISE, f.END_HEADERS, 1, b"\0\0\0\x02\x82"),
        "a stray continuation": frame(f.CONTINUATION, f.END_HEADERS, 1),
        "an interrupted block": frame(f.HEADERS, 0, 1) + data(1, b"x"),
        "an unknown frame in a block": frame(f.HEADERS, 0, 1) + frame(0xEE, 0, 1),
        "a block continued elsewhere": frame(f.HEADERS, 0, 1) + frame(f.CONTINUATION, f.END_HEADERS, 3),
        "enable_push of 2": f.settings(enable_push=2),
        "a small frame size": f.settings(max_frame_size=16383),
        "a huge frame size": f.settings(max_frame_size=1 << 24),
    },
    Code.FRAME_SIZE_ERROR: {
        "the head of a large frame": frame(f.DATA, 0, 1, bytes(16385))[:9],
        "the head of a huge frame": frame(f.DATA, 0, 1, bytes(65537))[:20],
        "a short ping": frame(f.PING, 0, 0, bytes(7)),
        "a long reset": frame(f.RST_STREAM, 0, 1, bytes(5)),
        "a short window update": frame(f.WINDOW_UPDATE, 0, 0, bytes(3)),
        "a short priority": frame(f.PRIORITY, 0, 1, bytes(4)),
        "a short goaway": frame(f.GOAWAY, 0, 0, bytes(7)),
        "half a setting": frame(f.SETTINGS, 0, 0, bytes(3)),
    },
    Code.FLOW_CONTROL_ERROR: {
        "an overflowing window": f.window_update(0, (1 << 31) - 1),
        "a huge initial window": f.settings(initial_window_size=1 << 31),
        "an overflow by settings": f.window_update(1, 1) + f.settings(initial_window_size=(1 << 31) - 1),
    },
    Code.COMPRESSION_ERROR: {
        block: headers(1, bytes.fromhex(block), end=True)
        for block in ["0f", "832d", "83ff", "80", "be", "04", "040562", "3fe21f", "048100", "04821fff"]
    },
}


@pytest.mark.parametrize(
    ("code", "sent"),
    [pytest.param(code, sent, id=name) for code, cases in FATAL.items() for name, sent in cases.items()],
)
def test_connection_errors(rig, code, sent, capfd):
    rig.establish()
    assert rig.feed(sent) == [("failure", code), ("reset", 1, code)]
    assert rig.refusals() == [(0, code)]
    assert rig.feed(f.ping()) == rig.sent() == []
    assert (rig.engine.max_streams, rig.engine.streams) == (0, {})
    assert capfd.readouterr().err == ""


def test_a_server_may_not_enable_push_or_open_a_stream(engine):
    for sent in (f.settings(enable_push=1), headers(1, RESPONSE)):
        assert Rig(engine, client=True).feed(sent) == [("failure", Code.PROTOCOL_ERROR)]


def test_a_skipped_stream_id_cannot_be_used(server):
    server.feed(headers(5, REQUEST))
    assert server.feed(headers(3, REQUEST))[0] == ("failure", Code.PROTOCOL_ERROR)


@pytest.mark.parametrize("late", [data(1, b"x"), headers(1, TRAILERS, end=True)])
def test_frames_after_the_end_reset_the_stream(rig, late):
    rig.establish()
    rig.feed(data(1, end=True))
    assert rig.feed(late) == [("reset", 1, Code.STREAM_CLOSED)]
    assert rig.refusals() == [(1, Code.STREAM_CLOSED)]


def test_a_client_may_not_go_on_after_its_own_reset(server):
    server.open()
    assert server.feed(f.reset(1, 77), data(1, b"x"), data(1, b"x")) == [("reset", 1, 77)]
    assert server.refusals() == [(1, Code.STREAM_CLOSED)]


def test_frames_that_race_with_our_reset_are_harmless(make_rig):
    rig = make_rig(connection_window=65535)
    rig.establish(), rig.establish()
    rig.call("reset", 1, Reset.CANCELLED)
    assert rig.refusals() == [(1, Code.CANCEL)]
    indexes_a_field = b"\x40\x01k\x01v"
    late = data(1, bytes(40_000)), f.window_update(1, 5), headers(1, indexes_a_field, end=True), f.reset(1)
    assert rig.feed(*late) == []
    (credit,) = rig.sent()
    assert (credit.kind, credit.stream_id) == (f.WINDOW_UPDATE, 0) and credit.number >= 32768
    assert rig.feed(headers(3, b"\xbe", end=True)) == [("trailers", 3, [("k", "v")])]


def test_sending_on_a_closed_stream_does_nothing(rig):
    rig.establish()
    rig.feed(f.reset(1))
    rig.send_data(1, b"x")
    rig.send_headers(1, TRAILERS, end=True)
    rig.call("resume_reading", 1), rig.call("abandon", 1), rig.call("reset", 1, Reset.CANCELLED)
    assert rig.sent() == []


def test_a_complete_response_survives_a_reset_without_error(client):
    client.open()
    client.call("pause_reading", 1)
    events = client.feed(f.grpc_reply(1, b"all of it"), f.reset(1, Code.NO_ERROR))
    assert events[1:] == [("data", 1, b"all of it", False), ("trailers", 1, TRAILERS), ("reset", 1, 0)]


def test_an_answered_stream_is_never_reported_as_refused(client):
    client.establish(), client.establish()
    events = client.feed(f.reset(1, Code.REFUSED_STREAM), f.goaway(0))
    assert events == [("reset", 1, Code.INTERNAL_ERROR), ("goaway", 0), ("reset", 3, Code.INTERNAL_ERROR)]


def test_goaway_refuses_later_streams_and_lets_the_rest_finish(client):
    client.open(), client.open()
    assert client.feed(f.goaway(LARGEST_STREAM_ID)) == [("goaway", 0)]
    assert client.feed(f.goaway(1)) == [("goaway", 0), ("reset", 3, Code.REFUSED_STREAM)]
    client.feed(f.settings(max_concurrent_streams=9))
    assert client.engine.max_streams == 0
    client.send_data(1, b"ask", end=True)
    assert client.sent(f.DATA)[0].payload == b"ask"
    assert client.feed(f.grpc_reply(1))[-1] == ("trailers", 1, TRAILERS)


def test_a_graceful_shutdown(server):
    server.engine.announce_shutdown()
    notice, ping = server.sent()
    assert (notice.kind, notice.number, ping.kind) == (f.GOAWAY, LARGEST_STREAM_ID, f.PING)
    server.establish()
    server.engine.goaway()
    assert server.feed(headers(3, REQUEST), data(3, b"x"), headers(3, TRAILERS, end=True), f.reset(3)) == []
    server.engine.goaway()
    assert [(sent.kind, sent.number) for sent in server.sent()] == [(f.GOAWAY, 1)] * 2
    assert server.feed(f.goaway(0), data(1, b"x", end=True)) == [("goaway", 0), ("data", 1, b"x", True)]
    server.send_headers(1, TRAILERS, end=True)
    assert server.sent()[0].end and not server.engine.streams


def test_a_lost_connection_resets_streams_that_their_handlers_have_not(rig):
    rig.establish(), rig.establish(), rig.establish()
    rig.react = lambda _: (rig.call("reset", 3, Reset.CANCELLED), rig.send_data(5, b"x"))
    rig.engine.connection_lost("gone")
    assert rig.events() == [("reset", 1, Code.CONNECT_ERROR), ("reset", 5, Code.CONNECT_ERROR)]
    assert rig.sent() == [] and not rig.engine.streams


def test_nothing_is_delivered_after_a_handler_drops_the_connection(server):
    server.react = lambda event: event[0] == "headers" and server.engine.connection_lost("closed")
    events = server.feed(headers(1, REQUEST), data(1, b"x"), headers(3, REQUEST), f.ping())
    assert events == [("headers", 1, REQUEST, False), ("reset", 1, Code.CONNECT_ERROR)]
    assert server.sent() == []


@pytest.mark.parametrize("request_ended", [False, True])
def test_abandon_sends_the_backlog_first(engine, request_ended):
    server = Rig(engine, client=False, peer={"initial_window_size": 0})
    server.establish()
    server.send_data(1, b"reply")
    server.send_headers(1, TRAILERS, end=True)
    server.call("abandon", 1)
    assert server.feed(data(1, b"more", end=request_ended)) == server.sent() == []
    assert server.feed(f.window_update(1, 5)) == []
    body, trailers, *rest = server.sent()
    assert (body.payload, trailers.end) == (b"reply", True)
    assert [(sent.kind, sent.code) for sent in rest] == ([] if request_ended else [(f.RST_STREAM, 0)])
    assert not server.engine.streams


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        (f.reset(1, Code.CANCEL), Reset.CANCELLED),
        (f.reset(1, Code.REFUSED_STREAM), Reset.NEVER_RAN),
        (f.reset(1, Code.INTERNAL_ERROR), Reset.REMOTE_RESET),
        (headers(1, RESPONSE) + f.reset(1, Code.REFUSED_STREAM), Reset.REMOTE_RESET),
        (data(1, b"before the headers"), Reset.PROTOCOL_ERROR),
        (headers(1, [*RESPONSE, *[("x", "y")] * 100]), Reset.OVERLOADED),
        (b"", Reset.CONNECTION_LOST),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_handler_is_told_why_in_no_protocols_terms(client, ending, cause):
    client.open()
    client.feed(ending)
    client.engine.connection_lost("gone")
    assert client.handlers[1].cause is cause
