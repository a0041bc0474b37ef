"""Well-formed and malformed messages. Each case follows good ones, so that it meets warm caches."""

import pytest

from proxy.http2.wire import ErrorCode as Code
from tests.proxy.http2.rig import REQUEST, RESPONSE, TRAILERS
from tests.support.frames import data, grpc_reply, headers


def changed(pairs, name, value):
    return [(key, value if key == name else old) for key, old in pairs if key != name or value is not None]


BAD_FIELDS = [
    *((name, "v") for name in ["", "Upper", "a b", "a:b", "a\0", "é", ":unknown", ":protocol"]),
    *(
        (name, "v")
        for name in ["connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade"]
    ),
    *(("x", value) for value in ["a\0b", "a\r\nb", "a\n", "\x7f", "\x01", "\x0b"]),
    ("te", "gzip"),
    (":status", "200"),
    (":path", "/again"),
]
BAD_LENGTHS = ["", "-1", "+1", "1_0", "1,1", "0x1", "1" * 19]
BAD_REQUESTS = [
    *([*REQUEST, field] for field in BAD_FIELDS),
    *([*REQUEST, ("content-length", text)] for text in BAD_LENGTHS),
    *(
        changed(REQUEST, name, value)
        for name in (":method", ":scheme", ":path")
        for value in (None, "", "a b")
    ),
    *(changed(REQUEST, ":path", path) for path in ("*", "relative", "/a b", "/a\tb")),
    changed(REQUEST, ":authority", "a b"),
    changed(REQUEST, ":method", "CONNECT"),
    changed(REQUEST, "te", "gzip"),
    [(":method", "CONNECT")],
    [(":method", "POST"), (":authority", "host:1")],
    [REQUEST[0], *REQUEST],
    REQUEST[::-1],
    [],
]
BAD_RESPONSES = [
    *([*RESPONSE, field] for field in BAD_FIELDS),
    *([*RESPONSE, ("content-length", text)] for text in BAD_LENGTHS),
    *(changed(RESPONSE, ":status", status) for status in (None, "", "20", "2000", "2x0", "099", "101")),
    RESPONSE[::-1],
    TRAILERS,
]
GOOD_REQUESTS = [
    REQUEST,
    [*REQUEST, ("x", "v")],
    [*REQUEST, ("content-length", "1")],
    [*REQUEST, ("x", "a\tb é"), ("x", ""), ("cookie", "a=1; b=2")],
    changed(REQUEST, ":authority", None),
    changed(REQUEST, ":method", "PROPFIND"),
    changed(REQUEST, "te", "Trailers"),
    [(":method", "CONNECT"), (":authority", "host:1")],
    [(":method", "OPTIONS"), (":scheme", "https"), (":path", "*")],
]


def assert_stream_error(rig, stream_id, events, heard=True):
    assert events == ([("reset", stream_id, Code.PROTOCOL_ERROR)] if heard else [])
    assert rig.refusals() == [(stream_id, Code.PROTOCOL_ERROR)]
    assert stream_id not in rig.engine.streams


def test_requests(server):
    for number, pairs in enumerate(GOOD_REQUESTS * 2):
        assert server.feed(headers(2 * number + 1, pairs)) == [("headers", 2 * number + 1, pairs, False)]
    for number, pairs in enumerate(BAD_REQUESTS * 2, 100):
        events = server.feed(headers(2 * number + 1, pairs), data(2 * number + 1, b"x", end=True))
        assert_stream_error(server, 2 * number + 1, events, heard=False)


def test_responses(client):
    for pairs in [[*RESPONSE, ("x", "v")], [*RESPONSE, ("content-length", "1")], [(":status", "999")]] * 2:
        n = client.open()
        assert client.feed(headers(n, pairs)) == [("headers", n, pairs, False)]
    client.feed(grpc_reply(client.open()))
    for pairs in BAD_RESPONSES * 2:
        n = client.open()
        assert_stream_error(client, n, client.feed(headers(n, pairs)))


def test_trailers(rig):
    for pairs in [[("x", "v")], [], [("te", "trailers")], [("content-length", "x")]] * 2:
        n = rig.establish()
        assert rig.feed(headers(n, pairs, end=True)) == [("trailers", n, pairs)]
    for pairs, end in [
        *(([field], True) for field in BAD_FIELDS),
        ([("x", "v")], False),
        (RESPONSE, True),
    ] * 2:
        n = rig.establish()
        assert_stream_error(rig, n, rig.feed(headers(n, pairs, end)))


def test_outer_spaces_are_stripped(rig):
    rig.establish()
    events = rig.feed(headers(1, [("grpc-message", "failed: "), ("x", "\t a b")], end=True))
    assert events == [("trailers", 1, [("grpc-message", "failed:"), ("x", "a b")])]


def test_a_bad_value_stays_bad_when_it_comes_from_the_table(rig):
    for block in (b"\x40\x01x\x02a\n", b"\xbe"):
        n = rig.establish()
        assert_stream_error(rig, n, rig.feed(headers(n, block, end=True)))
    n = rig.establish()
    assert rig.feed(headers(n, b"\x7e\x02ok", end=True)) == [("trailers", n, [("x", "ok")])]


def test_a_repeated_block_follows_the_table(rig):
    for block, value in [(b"\x40\x01x\x011", "1"), (b"\xbe", "1"), (b"\x7e\x012", "2"), (b"\xbe", "2")]:
        for _ in range(2):
            n = rig.establish()
            assert rig.feed(headers(n, block, end=True)) == [("trailers", n, [("x", value)])]


@pytest.mark.parametrize(
    ("pieces", "fits"),
    [([5], True), ([2, 3], True), ([5, 0], True), ([4], False), ([6], False), ([5, 1], False), ([0], False)],
)
@pytest.mark.parametrize("with_trailers", [False, True])
def test_content_length_is_enforced(rig, pieces, fits, with_trailers):
    if rig.client:
        rig.open()
    rig.feed(headers(1, [*(RESPONSE if rig.client else REQUEST), ("content-length", "5")]))
    sent = [data(1, bytes(size)) for size in pieces]
    if with_trailers:
        sent.append(headers(1, TRAILERS, end=True))
    else:
        sent[-1] = data(1, bytes(pieces[-1]), end=True)
    events = rig.feed(*sent)
    assert rig.refusals() == ([] if fits else [(1, Code.PROTOCOL_ERROR)])
    assert rig.handlers[1].ended == fits
    assert sum(len(event[2]) for event in events if event[0] == "data") <= 5


def test_content_length_needs_a_body(rig):
    if rig.client:
        rig.open()
    events = rig.feed(headers(1, [*(RESPONSE if rig.client else REQUEST), ("content-length", "5")], end=True))
    assert_stream_error(rig, 1, events, heard=rig.client)


@pytest.mark.parametrize(("method", "status"), [("HEAD", "200"), ("POST", "204"), ("GET", "304")])
def test_some_responses_have_no_body(client, method, status):
    response = [(":status", status), ("content-length", "5")]
    for _ in range(2):
        client.open(changed(REQUEST, ":method", method), end=True)
    assert client.feed(headers(1, response, end=True)) == [("headers", 1, response, True)]
    assert_stream_error(client, 3, client.feed(headers(3, response), data(3, b"12345", end=True))[1:])


def test_a_tunnel_ignores_content_length(client):
    client.open([(":method", "CONNECT"), (":authority", "host:1")])
    events = client.feed(headers(1, [(":status", "200"), ("content-length", "0")]), data(1, b"x"))
    assert events[1] == ("data", 1, b"x", False)


def test_interim_responses(client):
    hints = [(":status", "103"), ("link", "</a>")]
    client.open(), client.open(), client.open()
    events = client.feed(headers(1, hints), headers(1, hints), headers(1, RESPONSE, end=True))
    assert events == [("interim", 1, hints), ("interim", 1, hints), ("headers", 1, RESPONSE, True)]
    assert_stream_error(client, 3, client.feed(headers(3, hints, end=True)))
    assert_stream_error(client, 5, client.feed(headers(5, hints), data(5, b"x"))[1:])


def test_a_server_sends_interim_responses(server):
    server.open()
    server.send_headers(1, [(":status", "100")])
    server.send_headers(1, RESPONSE, end=True)
    assert [sent.headers[":status"] for sent in server.sent()] == ["100", "200"]


def test_the_never_index_mark_is_delivered_and_sent(rig):
    rig.establish()
    delivered = []
    handler = rig.handlers[1]
    handler.on_request_trailers = handler.on_response_trailers = delivered.append
    rig.feed(headers(1, b"\x10\x01k\x01v\x00\x01a\x01b", end=True))
    assert delivered[0].fields == [(b"k", b"v", True), (b"a", b"b", False)]
    rig.call("send_headers", 1, delivered[0].fields, True)
    assert [field.indexable for field in rig.sent()[0].fields] == [False, True]


def test_header_values_stay_out_of_the_debug_log(rig, caplog):
    caplog.set_level("DEBUG")
    rig.open([*REQUEST, ("authorization", "secret")])
    assert "secret" not in caplog.text
