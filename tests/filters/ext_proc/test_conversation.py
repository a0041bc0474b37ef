"""Timeouts, failures and endings, without sockets."""

import gc
import weakref

import pytest
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingResponse

from filters.core.base.framing import frame
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.ext_proc import conversation, direction
from tests.support.processed_call import ProcessedCall
from tests.support.processor import SERVICE, answer, headers_of, immediate, mode, mutation
from tests.support.waiting import settle


def more_time(seconds):
    return ProcessingResponse(override_message_timeout={"seconds": seconds})


async def test_headers_alone_need_no_tap_and_end_with_a_half_close(timers):
    rig = ProcessedCall()
    await rig.answer(answer("request_headers"))
    assert not rig.call.request_flow.is_tapped
    rig.respond()
    await rig.answer(answer("response_headers"))
    assert (rig.call.response_started, rig.stream.half_closed, rig.stream.cancelled) == (True, True, False)
    rig.stream.close()
    assert (timers, rig.count("streams", outcome="completed"), rig.count("messages")) == ([], 1, 4)


async def test_a_processor_that_ignores_the_half_close_is_reset(timers):
    rig = ProcessedCall(processing_mode={"response_header_mode": "SKIP"})
    await rig.answer(answer("request_headers"))
    timers[0].fire()
    assert (rig.stream.cancelled, rig.call.local_reply) == (True, None)


@pytest.mark.parametrize("body", ["NONE", "BUFFERED", "GRPC"])
async def test_cancelling_a_call_resets_its_stream_and_leaves_no_cycle(timers, body):
    rig = ProcessedCall(processing_mode=mode(body))
    await rig.answer(answer("request_headers"))
    rig.call.on_request_data(frame(b"a"), False)
    rig.call.finish()
    await settle()
    assert (rig.stream.cancelled, timers, rig.count("streams", outcome="cancelled")) == (True, [], 1)
    watch = weakref.ref(rig.call.metadata.setdefault("lives as long as the call", set()))
    gc.disable()
    try:
        del rig.call, rig.stream.handler
        assert watch() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("config", "seconds"),
    [
        ({"message_timeout": None}, 0.2),
        ({"message_timeout": "0s"}, 0),
        ({"message_timeout": None, "grpc_service": {**SERVICE, "timeout": "3s"}}, 3),
        ({"message_timeout": "2s", "grpc_service": {**SERVICE, "timeout": "3s"}}, 2),
    ],
)
async def test_a_timeout_is_a_504_and_the_stream_has_no_deadline(timers, config, seconds):
    rig = ProcessedCall(status_on_error={"code": 403}, **config)
    assert ([timer.delay for timer in timers], rig.stream.timeout) == ([seconds], None)
    timers[0].fire()
    assert (rig.call.local_reply.http_status, rig.stream.cancelled) == (504, True)
    assert rig.count("errors", cause="timeout") == 1


async def test_a_timeout_can_be_extended_once_within_the_maximum(timers):
    rig = ProcessedCall(max_message_timeout="100s")
    await rig.answer(more_time(101), more_time(0), more_time(90), more_time(80))
    assert [timer.delay for timer in timers] == [90]
    await rig.answer(answer("request_headers"), more_time(70))
    assert (timers, rig.count("ignored", instruction="override_message_timeout")) == ([], 4)
    rig.respond()
    await rig.answer(more_time(70))
    assert [timer.delay for timer in timers] == [70]


async def test_queued_chunks_do_not_use_up_each_others_time(timers):
    rig = ProcessedCall(processing_mode=mode("STREAMED", headers="SKIP"))
    rig.call.on_request_data(b"a", False)
    (first,) = timers
    rig.call.on_request_data(b"b", False)
    assert timers == [first]
    await rig.answer(answer("request_body"))
    assert len(timers) == 1
    assert timers != [first]
    await rig.answer(answer("request_body"))
    assert timers == []


@pytest.mark.parametrize("body", ["FULL_DUPLEX_STREAMED", "GRPC"])
async def test_a_duplex_direction_has_no_timeout(timers, body):
    rig = ProcessedCall(processing_mode=mode(body, trailers="SEND"))
    rig.call.on_request_data(frame(b"a"), False)
    rig.call.on_request_trailers(Headers.of())
    assert (rig.kinds, timers) == (["request_headers", "request_body", "request_trailers"], [])


@pytest.mark.parametrize("callback", ["message", "close", "writable", "timeout"])
async def test_a_fault_of_the_filter_never_fails_open(timers, monkeypatch, callback):
    rig = ProcessedCall(processing_mode=mode("GRPC", response_header_mode="SEND"), failure_mode_allow=True)
    if callback == "timeout":
        rig = ProcessedCall(failure_mode_allow=True)
    for name in ("let_go", "on_headers_answer", "send_body"):
        monkeypatch.setattr(direction.Direction, name, lambda *_, **__: 1 / 0)
    if callback == "writable":
        rig.stream.handler._writable = False
        rig.call.on_request_data(frame(b"a"), False)
    {
        "message": lambda: rig.stream.answer(answer("request_headers")),
        "close": lambda: rig.stream.close(Status.UNAVAILABLE),
        "writable": rig.stream.handler.on_writable,
        "timeout": lambda: timers[0].fire(),
    }[callback]()
    await settle()
    assert (rig.call.local_reply.reason, rig.call.backend.headers) == ("filter_error", None)


async def test_bytes_outside_utf8_reach_the_processor():
    rig = ProcessedCall(
        headers={"x-raw": b"\xff" * 200},
        request_attributes=["request.headers['x-raw']", "request.headers", "request.time", "int('a')"],
    )
    (request,) = rig.sent
    attributes = request.attributes["envoy.filters.http.ext_proc"]
    assert ("x-raw", "\xff" * 200) in headers_of(request)
    assert attributes["request.headers['x-raw']"] == attributes["request.headers"]["x-raw"] == "\ufffd" * 200
    assert attributes["request.time"].endswith("+00:00")
    assert "int('a')" not in attributes


async def test_any_metadata_goes_both_ways():
    spaces = {"untyped": ["mine"]}
    rig = ProcessedCall(metadata_options={"forwarding_namespaces": spaces, "receiving_namespaces": spaces})
    rig.call.metadata["mine"] = {"raw": "\udcff", "old": 1}
    reply = answer("request_headers", {"dynamic_metadata": {"mine": {"old": float("inf")}, "other": {}}})
    reply.dynamic_metadata["mine"].fields["unset"].Clear()
    await rig.answer(reply)
    rig.respond()
    assert rig.call.metadata == {"mine": {"raw": "\udcff", "old": float("inf"), "unset": None}}
    assert rig.sent[-1].metadata_context.filter_metadata["mine"]["raw"] == "\ufffd"


async def test_a_local_reply_overtakes_an_awaited_answer():
    rig = ProcessedCall(processing_mode=mode("STREAMED"))
    rig.call.reply(Reply(429))
    stamp = answer("response_headers", header_mutation=mutation({"x-stamp": "1"}))
    await rig.answer(answer("request_headers"), stamp)
    assert (rig.call.client.headers["grpc-status"], rig.call.client.headers["x-stamp"]) == ("14", "1")
    assert rig.call.backend.headers is None


@pytest.mark.parametrize(
    "changes",
    [
        mutation({"x-a": "a\rb"}),
        mutation({"x a": "1"}),
        mutation({"": "1"}),
        mutation(remove=["caf\xe9"]),
        mutation({f"x-{n}": "1" for n in range(101)}),
        mutation({f"x-{n}": "1" * 50_000 for n in range(3)}),
        mutation({"x-a": "1"}, append_action=9),
        {"set_headers": [{"header": {"key": "x-a", "value": "1", "raw_value": b"2"}}]},
    ],
)
async def test_an_impossible_change_ends_the_call_even_when_failing_open(changes):
    rig = ProcessedCall(failure_mode_allow=True)
    await rig.answer(answer("request_headers", header_mutation=changes))
    assert (rig.call.local_reply.reason, rig.call.backend.headers) == ("ext_proc_mutation_error", None)


async def test_a_change_that_would_make_the_headers_malformed_is_ignored():
    rig = ProcessedCall(processing_mode=mode(trailers="SEND"))
    before = rig.call.request_headers.items()
    bad = {":status": "200", ":other": "1", ":path": "no slash", "connection": "close", "te": "gzip"}
    await rig.answer(answer("request_headers", header_mutation=mutation(bad)))
    rig.call.on_request_trailers(Headers.of())
    await rig.answer(answer("request_trailers", header_mutation=mutation({":path": "/a"})))
    assert (rig.call.backend.headers.items(), rig.call.backend.trailers.items()) == (before, [])
    assert rig.count("ignored", instruction="header_mutation") == 6


async def test_a_value_may_be_given_as_text():
    rig = ProcessedCall()
    changes = {"set_headers": [{"header": {"key": "x-a", "value": "text"}}]}
    await rig.answer(answer("request_headers", header_mutation=changes))
    assert rig.call.backend.headers["x-a"] == "text"


async def test_a_denial_stands_whatever_else_is_wrong_with_it():
    rig = ProcessedCall(failure_mode_allow=True)
    await rig.answer(immediate(7, headers=mutation({"x a": "1"}), grpc_status={"status": 99}, details="a\nb"))
    assert rig.call.local_reply == Reply(200, b"", "a_b", Status.UNKNOWN)


async def test_a_streamed_immediate_response_never_fails_open():
    rig = ProcessedCall(failure_mode_allow=True)
    await rig.answer(b"\x5a\x02\x0a\x00")
    assert (rig.call.local_reply.http_status, rig.call.backend.headers) == (500, None)


@pytest.mark.parametrize(
    ("config", "override"),
    [
        ({}, {"request_body_mode": 77}),
        ({}, {"request_body_mode": "BUFFERED", "response_header_mode": 77}),
        ({"send_body_without_waiting_for_header_response": True}, mode("BUFFERED")),
        ({"processing_mode": mode("NONE", "FULL_DUPLEX_STREAMED", trailers="SEND")}, mode("BUFFERED")),
    ],
)
async def test_a_mode_override_that_cannot_apply_is_ignored(config, override):
    rig = ProcessedCall(allow_mode_override=True, **config)
    await rig.answer(answer("request_headers", {"mode_override": override}))
    assert (rig.call.backend.headers is not None, rig.count("ignored", instruction="mode_override")) == (
        True,
        1,
    )


async def test_whole_messages_wait_for_a_possible_override():
    rig = ProcessedCall(allow_mode_override=True, processing_mode=mode("GRPC"))
    rig.call.on_request_data(frame(b"a"), True)
    await rig.answer(answer("request_headers", {"mode_override": mode()}))
    assert (rig.kinds, rig.call.backend.body) == (["request_headers"], frame(b"a"))


async def test_an_observer_gets_time_to_read_after_the_call(timers):
    rig = ProcessedCall(observability_mode=True, deferred_close_timeout="7s")
    assert rig.call.backend.headers is not None
    rig.call.finish()
    assert (rig.stream.half_closed, rig.stream.cancelled, timers[0].delay) == (True, False, 7)
    timers[0].fire()
    assert rig.stream.cancelled


@pytest.mark.parametrize("allow", [False, True])
async def test_the_failure_mode_covers_an_observer(allow):
    rig = ProcessedCall(observability_mode=True, failure_mode_allow=allow)
    assert rig.stream.method == conversation.METHOD
    rig.stream.close(Status.UNAVAILABLE)
    assert (rig.call.local_reply is None) == allow
