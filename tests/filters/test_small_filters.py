"""The small filters' bounds and mistakes. Their agreement with Envoy is in tests/e2e."""

import random
import zlib

import pytest

from filters.core.base.headers import Headers
from filters.core.chain.api import Filter
from filters.core.chain.body import Tap
from filters.core.reading.errors import ConfigError
from tests.support.fakes import build_filter, new_context, start_call
from tests.support.small_filters import (
    ALWAYS,
    CODECS,
    compressor,
    config,
    decompressor,
    library,
    replacing,
    when,
)
from tests.support.waiting import settle, until

TEXT = random.Random(1).randbytes(100_000).hex().encode()


class Reader(Filter):
    """Stands for message policy and ext_proc, which read a body through a tap."""

    def __init__(self):
        self.seen = b""

    def on_request_headers(self, call):
        tap = Tap()

        def on_data(data, end):
            self.seen += data
            tap.send_data(data, end)

        tap.on_data = on_data
        call.tap_request(tap)


def unpacking(encoding, tuning=None, before=None, after=None, claimed=None):
    filter = build_filter(decompressor(encoding, tuning)["typed_config"])
    return start_call(before, filter, after, headers={"content-encoding": claimed or encoding})


async def outcome(call):
    await until(lambda: call.backend.ended or call.finished)
    return call.local_reply.reason if call.local_reply else call.backend.body


@pytest.mark.parametrize("encoding", CODECS)
@pytest.mark.parametrize("size", [7, 1000, 1 << 20])
async def test_a_body_is_decompressed_in_any_chunks_and_read_by_later_filters(encoding, size):
    text, reader = TEXT[: size * 200], Reader()
    call, packed = unpacking(encoding, after=reader), CODECS[encoding].compress(text)
    for start in range(0, len(packed), size):
        call.on_request_data(packed[start : start + size], start + size >= len(packed))
    assert await outcome(call) == text == reader.seen


async def test_a_grpc_body_that_an_earlier_filter_reads_is_not_decompressed_behind_its_back():
    assert await outcome(unpacking("gzip", before=Reader())) == "decompression_refused"


@pytest.mark.parametrize("encoding", CODECS)
@pytest.mark.parametrize("fault", ["bomb", "cut short", "garbage", "garbage after"])
async def test_a_bad_body_ends_its_call(encoding, fault):
    good = CODECS[encoding].compress(bytes(3 << 20) if fault == "bomb" else TEXT[:2000])
    call = unpacking(encoding)
    body = {"cut short": good[:-3], "garbage": b"\xff" * 50, "garbage after": good + b"\xff" * 9}.get(
        fault, good
    )
    call.on_request_data(body, True)
    assert await outcome(call) == "decompression_failed"
    assert len(call.backend.body) <= 100 * len(body) + (32 << 10)


async def test_decompression_waits_for_a_full_backend():
    call = unpacking("gzip", {"max_inflate_ratio": 1032})
    call.set_backend_full(True)
    call.on_request_data(CODECS["gzip"].compress(bytes(1 << 20)), True)
    await settle()
    assert len(call.backend.body) == 64 << 10
    call.set_backend_full(False)
    assert await outcome(call) == bytes(1 << 20)


async def test_the_last_encoding_comes_off_and_every_member_is_read():
    call = unpacking("gzip", claimed="br, GZIP")
    call.on_request_data(CODECS["gzip"].compress(b"a") + CODECS["gzip"].compress(b"b"), True)
    assert (await outcome(call), call.backend.headers["content-encoding"]) == (b"ab", "br")


@pytest.mark.parametrize("is_grpc", [False, True])
async def test_a_stream_is_compressed_chunk_by_chunk_unless_it_is_grpc(is_grpc):
    call = start_call(build_filter(compressor()["typed_config"]), headers={"accept-encoding": "gzip"})
    call.is_grpc = is_grpc
    call.on_response_headers(Headers.of({":status": "200"}), False)
    call.on_response_data(b"event", False)
    assert (call.client.body if is_grpc else zlib.decompressobj(31).decompress(call.client.body)) == b"event"


async def test_a_fault_is_active_until_its_call_ends():
    context = new_context()
    delay = {"fixed_delay": "100s", "percentage": ALWAYS}
    fault = build_filter(config("fault", delay=delay, max_active_faults=1), context)
    first, second = start_call(fault), start_call(fault)
    first.finish()
    third = start_call(fault)
    assert [call.backend.headers is None for call in (first, second, third)] == [True, False, True]
    assert context.metrics.total("matchgate_faults_total", outcome="overflow") == 1
    third.finish()
    await settle()
    assert context.metrics.total("matchgate_active_faults") == 0


async def test_calls_share_a_bandwidth_limit_and_a_held_one_slows_its_sender():
    limit = build_filter(config("bandwidth_limit", stat_prefix="b", enable_mode="REQUEST", limit_kbps=1))
    first, second = start_call(limit), start_call(limit)
    first.on_request_data(bytes(1024), False)
    second.on_request_data(bytes(1024), False)
    second.on_request_data(b"more", False)
    assert (len(first.backend.body), second.backend.body, second.client_held) == (1024, b"", True)
    assert second.request_flow.buffered_bytes == 1028
    second.finish()
    await settle()


def rules(**rule):
    return config("header_to_metadata", request_rules=[rule])


@pytest.mark.parametrize(
    ("typed_config", "error"),
    [
        (config("fault", abort={}), "abort: one of http_status"),
        (config("fault", abort={"http_status": 99}), "abort.http_status: this must be from 200"),
        (config("fault", abort={"grpc_status": 17}), "abort.grpc_status: this must be from 0"),
        (config("fault", delay={}), "delay.fixed_delay: a duration above zero"),
        (config("fault", response_rate_limit={}), "limit_kbps: this field is required"),
        (config("buffer"), "max_request_bytes: this must be from 1"),
        (config("compressor"), "compressor_library: this field is required"),
        (config("compressor", compressor_library=library("gzip", "decompressor")), "is not supported here"),
        (compressor("br", {"quality": 12})["typed_config"], "quality: this must be from 0 to 11"),
        (compressor("zstd", {"dictionary": {}})["typed_config"], "dictionary: Matchgate does not support"),
        (
            config("bandwidth_limit", stat_prefix="b", enable_mode="REQUEST"),
            "limit_kbps: this field is required",
        ),
        (config("set_metadata", metadata=[{"value": {}}]), "metadata_namespace: this field is required"),
        (rules(header="a", cookie="b"), "exactly one of header and cookie"),
        (rules(header="a"), "one of on_header_present and on_header_missing"),
        (rules(header=":path", remove=True), "remove: cookies, pseudo-headers and host"),
        (config("stateful_session", session_state={}), "session_state.typed_config: a typed config"),
    ],
)
def test_a_mistake_is_placed(typed_config, error):
    with pytest.raises(ConfigError, match=error):
        build_filter(typed_config)


@pytest.mark.parametrize("filter", [compressor(), decompressor()], ids=["compressor", "decompressor"])
async def test_a_range_keeps_its_encoding(filter):
    asked = {"accept-encoding": "gzip;q=0.5", "range": "bytes=0-99"}
    call = start_call(build_filter(filter["typed_config"]), headers=asked)
    call.is_grpc = False
    headers = {":status": "206", "content-range": "bytes 0-99/500", "content-length": "100"}
    headers |= {"content-encoding": "gzip"} if filter == decompressor() else {}
    call.on_response_headers(Headers.of(headers), False)
    call.on_response_data(TEXT[:100], True)
    assert call.backend.headers["accept-encoding"] == "gzip;q=0.5"
    assert (call.client.body, call.response_headers.fields) == (TEXT[:100], Headers.of(headers).fields)


@pytest.mark.parametrize(("named", "sent"), [("", "text/plain"), ("text/html", "text/html")])
async def test_a_custom_response_has_the_type_that_its_format_names(named, sent):
    format = {"text_format_source": {"inline_string": "<p>sorry"}, "content_type": named}
    rule = when("StatusCode", "500", body_format=format)
    call = start_call(build_filter(config("custom_response", **replacing(rule))))
    call.is_grpc = False
    call.on_response_headers(Headers.of({":status": "500"}), True)
    assert (call.client.body, call.response_headers.get(b"content-type")) == (b"<p>sorry", sent)


@pytest.mark.parametrize("status", [204, 304])
async def test_a_reply_has_no_body_where_its_status_allows_none(status):
    rule = when("StatusCode", "500", status_code=status, body={"inline_string": "words"})
    call = start_call(build_filter(config("custom_response", **replacing(rule))))
    call.is_grpc = False
    call.on_response_headers(Headers.of({":status": "500"}), True)
    assert (call.client.body, call.response_headers.fields) == (b"", [(b":status", b"%d" % status, False)])
