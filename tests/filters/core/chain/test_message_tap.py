import asyncio
import gzip
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from filters.core.base.framing import frame
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.api import Filter
from filters.core.chain.message_tap import DROP, MessageTap
from tests.support.fakes import start_call
from tests.support.waiting import settle, until

DENIED = Reply.grpc(Status.PERMISSION_DENIED)


def tapped(on_message, encoding=None, max_bytes=1000):
    filter = Filter()
    filter.on_request_headers = lambda call: call.tap_request(
        MessageTap(call.request_headers, on_message, max_bytes)
    )
    return start_call(filter, headers={"grpc-encoding": encoding} if encoding else {})


def body(*messages):
    return b"".join(map(frame, messages))


def by_content(message):
    return {b"drop": DROP, b"swap": b"swapped", b"empty": b"", b"deny": DENIED}.get(message)


async def by_content_later(message):
    await asyncio.sleep(0)
    return by_content(message)


@given(st.lists(st.binary(max_size=20), max_size=8), st.integers(1, 40))
def test_messages_are_whole_however_the_body_is_cut(messages, size):
    seen, data = [], body(*messages)
    call = tapped(seen.append)
    for start in range(0, len(data), size):
        call.on_request_data(data[start : start + size], False)
        assert call.backend.body == body(*seen)
    call.on_request_data(b"", True)
    assert (seen, call.backend.body, call.backend.ended) == (messages, data, True)


@pytest.mark.parametrize("on_message", [by_content, by_content_later])
async def test_a_message_is_passed_replaced_or_dropped_in_order(on_message):
    call = tapped(on_message)
    call.on_request_data(body(b"a", b"drop", b"swap"), False)
    call.on_request_data(body(b"empty", b"b", b"drop"), True)
    await until(lambda: call.backend.ended)
    assert call.backend.body == body(b"a", b"swapped", b"", b"b")


@pytest.mark.parametrize("on_message", [by_content, by_content_later])
async def test_a_reply_stops_that_message_and_the_end_of_the_stream(on_message):
    call = tapped(on_message)
    call.on_request_data(body(b"a", b"deny", b"b"), True)
    await until(lambda: call.local_reply)
    assert (call.local_reply, call.backend.body, call.backend.ended) == (DENIED, body(b"a"), False)


@pytest.mark.parametrize(("encoding", "compress"), [("gzip", gzip.compress), ("deflate", zlib.compress)])
def test_a_compressed_message_is_seen_inflated_and_forwarded_as_it_came(encoding, compress):
    seen, data = [], frame(compress(b"x" * 1000), True) + frame(b"plain")
    call = tapped(seen.append, encoding)
    call.on_request_data(data, True)
    assert (seen, call.backend.body) == ([b"x" * 1000, b"plain"], data)


def test_a_replacement_for_a_compressed_message_is_not_marked_as_compressed():
    call = tapped(by_content, "gzip")
    call.on_request_data(frame(gzip.compress(b"swap"), True), True)
    assert call.backend.body == frame(b"swapped")


@pytest.mark.parametrize(
    ("encoding", "data", "status"),
    [
        (None, frame(b"x" * 1001)[:5], Status.RESOURCE_EXHAUSTED),
        ("gzip", frame(gzip.compress(b"x" * 1001), True), Status.RESOURCE_EXHAUSTED),
        (None, frame(b"cut")[:-1], Status.INTERNAL),
        (None, b"\0\0", Status.INTERNAL),
        (None, b"\x80\0\0\0\0", Status.INTERNAL),
        (None, frame(gzip.compress(b"a"), True), Status.INTERNAL),
        ("gzip", frame(zlib.compress(b"a"), True), Status.INTERNAL),
        ("gzip", frame(gzip.compress(b"a")[:-1], True), Status.INTERNAL),
        ("gzip", frame(gzip.compress(b"a") + gzip.compress(b"hidden"), True), Status.INTERNAL),
        ("snappy", frame(b"a", True), Status.UNIMPLEMENTED),
        ("gzip,identity", frame(gzip.compress(b"a"), True), Status.UNIMPLEMENTED),
    ],
    ids=range(11),
)
def test_a_bad_body_ends_the_call_and_reaches_nobody(encoding, data, status):
    seen = []
    call = tapped(seen.append, encoding)
    call.on_request_data(data, True)
    assert (call.local_reply.status, seen, call.backend.body, call.backend.ended) == (status, [], b"", False)


def test_trailers_pass_only_between_messages():
    whole, cut = tapped(by_content), tapped(by_content)
    for call, data in ((whole, frame(b"ab")), (cut, frame(b"ab")[:-1])):
        call.on_request_data(data, False)
        call.on_request_trailers(Headers.of({"a": "b"}))
    assert whole.backend.trailers["a"] == "b"
    assert (cut.backend.trailers, cut.local_reply.status) == (None, Status.INTERNAL)


@pytest.mark.parametrize("outcome", ["text", True, 1 + 1j])
def test_anything_but_an_outcome_fails_the_call(outcome):
    call = tapped(lambda _: outcome)
    call.on_request_data(body(b"a"), True)
    assert (call.local_reply.status, call.backend.body) == (Status.INTERNAL, b"")


async def test_a_wait_holds_the_client_and_is_cancelled_with_the_call():
    future = asyncio.get_running_loop().create_future()
    call = tapped(lambda _: future)
    call.on_request_data(body(b"one", b"two"), False)
    call.on_request_data(body(b"three"), False)
    assert call.client_held
    assert call.request_flow.buffered_bytes == len(b"onetwo" + body(b"three"))
    call.finish()
    await settle()
    assert (future.cancelled(), call.backend.body) == (True, b"")


async def test_a_flood_of_messages_leaves_turns_for_other_calls():
    seen, data = [], body(b"") * 5000
    call = tapped(seen.append)
    call.on_request_data(data, True)
    assert 0 < len(seen) < 500
    await until(lambda: call.backend.ended)
    assert (len(seen), call.backend.body) == (5000, data)


def test_the_rest_of_a_message_is_not_taken_for_a_whole_one():
    seen = []
    call = tapped(seen.append)
    call.on_request_data(frame(frame(b"inner"))[:5], False)
    call.on_request_data(frame(b"inner"), True)
    assert seen == [frame(b"inner")]
