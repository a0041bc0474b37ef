"""Body modes at their limits, without sockets."""

import pytest
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingResponse

from filters.core.base.framing import frame
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.ext_proc.streamed import (
    MAX_BACKLOG_BYTES,
    MAX_CHUNK_BYTES,
    MAX_UNANSWERED_CHUNKS,
    MAX_UNSTOPPABLE_BACKLOG_BYTES,
)
from filters.ext_proc.tap import MAX_BODY_BYTES
from tests.support.fakes import FakeServices, build_filter, new_context, start_call
from tests.support.processed_call import ProcessedCall
from tests.support.processor import SERVICE, answer, echo, ext_proc, mode, piece
from tests.support.waiting import settle

MEBIBYTE = bytes(1 << 20)
A, B, C = frame(b"a"), frame(b"b"), frame(b"c")


def bodies_only(request, response="NONE", trailers="SKIP", **config):
    modes = mode(request, response, headers="SKIP", trailers=trailers)
    return ProcessedCall(processing_mode=modes, failure_mode_allow=True, **config)


def flood(call, chunk):
    """Sends until the window closes, and returns how many bytes that took."""
    for count in range(1, 1000):
        call.on_request_data(chunk, False)
        if call.client_held:
            return count * len(chunk)
    pytest.fail("the client was never held")


async def test_a_silent_processor_stops_a_streamed_body():
    rig = bodies_only("STREAMED")
    sent = flood(rig.call, bytes(MAX_CHUNK_BYTES))
    assert (len(rig.sent), rig.call.backend.body) == (MAX_UNANSWERED_CHUNKS, b"")
    assert rig.call.request_flow.buffered_bytes == sent == (MAX_UNANSWERED_CHUNKS + 2) * MAX_CHUNK_BYTES
    await rig.answer(*[answer("request_body")] * (MAX_UNANSWERED_CHUNKS + 2))
    assert (len(rig.call.backend.body), rig.call.client_held) == (sent, False)


@pytest.mark.parametrize(
    ("body", "observing"),
    [
        ("STREAMED", False),
        ("FULL_DUPLEX_STREAMED", False),
        ("GRPC", False),
        ("STREAMED", True),
        ("GRPC", True),
    ],
)
async def test_a_processor_that_does_not_read_holds_the_client(body, observing):
    rig = bodies_only(body, trailers="SEND", observability_mode=observing)
    rig.call.on_request_data(A, False)
    rig.stream.writable = False
    assert flood(rig.call, A) == 3 * len(A)
    assert len(rig.sent) == 2
    rig.stream.writable = True
    rig.stream.handler.on_writable()
    assert (len(rig.sent), rig.call.client_held) == (4, False)


async def test_a_slow_client_stops_the_processor_and_its_clock(timers):
    rig = bodies_only("STREAMED", "GRPC")
    rig.call.on_request_data(A, False)
    rig.respond()
    rig.call.response_flow.set_receiver_full(True)
    await rig.answer(*[piece("response_body", MEBIBYTE)] * (MAX_BACKLOG_BYTES // len(MEBIBYTE) - 1))
    assert (rig.stream.paused, rig.call.backend_held, len(timers)) == (False, True, 1)
    await rig.answer(piece("response_body", MEBIBYTE))
    assert (rig.stream.paused, timers) == (True, [])
    rig.call.response_flow.set_receiver_full(False)
    assert (rig.stream.paused, len(timers)) == (False, 1)


async def test_a_slow_backend_stops_the_processor_unless_its_response_needs_it():
    rig = bodies_only("GRPC", "GRPC")
    rig.call.on_request_data(A, False)
    rig.call.request_flow.set_receiver_full(True)
    await rig.answer(*[piece("request_body", MEBIBYTE)] * (MAX_BACKLOG_BYTES // len(MEBIBYTE)))
    assert rig.stream.paused
    rig.respond()
    assert (rig.stream.paused, rig.call.local_reply) == (False, None)
    await rig.answer(*[piece("request_body", MEBIBYTE)] * (MAX_UNSTOPPABLE_BACKLOG_BYTES // len(MEBIBYTE)))
    assert rig.call.client.trailers["grpc-status"] == "8"
    assert len(rig.call.backend.body) < MAX_UNSTOPPABLE_BACKLOG_BYTES + 2 * len(MEBIBYTE)


@pytest.mark.parametrize(
    ("body", "data", "status"),
    [
        ("BUFFERED", bytes(MAX_BODY_BYTES + 1), Status.RESOURCE_EXHAUSTED),
        ("GRPC", frame(bytes(MAX_BODY_BYTES + 1)), Status.RESOURCE_EXHAUSTED),
        ("GRPC", b"not gRPC at all", Status.INTERNAL),
        ("GRPC", A[:-1], Status.INTERNAL),
    ],
    ids=["large body", "large message", "bad flag", "cut short"],
)
@pytest.mark.parametrize("trailers", [False, True])
async def test_a_bad_body_never_fails_open(body, data, status, trailers):
    rig = bodies_only(body)
    rig.call.on_request_data(data, not trailers)
    if trailers:
        rig.call.on_request_trailers(Headers.of())
    assert (rig.call.local_reply.status, rig.call.backend.body) == (status, b"")
    assert rig.count("errors", cause="body") == 1


async def test_the_limit_on_a_message_can_be_raised():
    service = {"envoy_grpc": {**SERVICE["envoy_grpc"], "max_receive_message_length": 8 << 20}}
    rig = bodies_only("GRPC", grpc_service=service)
    rig.call.on_request_data(frame(MEBIBYTE * 5), False)
    assert rig.sent[0].request_body.body == MEBIBYTE * 5


async def test_a_body_that_is_too_large_for_the_processor_never_fails_open():
    rig = bodies_only("BUFFERED")
    rig.call.on_request_data(MEBIBYTE, True)
    rig.stream.close(Status.RESOURCE_EXHAUSTED)
    assert (rig.call.local_reply.http_status, rig.call.backend.body) == (500, b"")


async def test_a_partial_body_is_its_start_and_the_rest_follows_the_answer():
    rig = bodies_only("BUFFERED_PARTIAL")
    rig.call.on_request_data(bytes(MAX_BODY_BYTES) + b"rest", True)
    assert (len(rig.sent[0].request_body.body), rig.sent[0].request_body.end_of_stream) == (
        MAX_BODY_BYTES,
        False,
    )
    await rig.answer(answer("request_body", body_mutation={"body": b"new "}))
    assert (rig.call.backend.body, rig.call.backend.ended) == (b"new rest", True)


async def test_whole_messages_keep_their_flags_and_may_be_dropped_or_added():
    rig = bodies_only("GRPC")
    rig.call.on_request_data(frame(b"zip", compressed=True) + B + frame(b""), False)
    rig.call.on_request_data(b"", True)
    zipped, _, empty, end = rig.sent
    assert (empty.request_body.end_of_stream, end.request_body.end_of_stream_without_message) == (False, True)
    await rig.answer(echo(zipped), echo(empty), piece("request_body", b"c"), echo(end))
    assert (rig.call.backend.body, rig.call.backend.ended) == (frame(b"zip", True) + frame(b"") + C, True)


async def test_the_processor_may_end_a_request_early():
    rig = bodies_only("GRPC", "STREAMED")
    rig.call.on_request_data(A + B, False)
    await rig.answer(piece("request_body", b"a", end_of_stream=True), piece("request_body", b"b"))
    rig.call.on_request_data(C, True)
    assert (rig.call.backend.body, rig.call.backend.ended, rig.call.local_reply) == (A, True, None)


async def test_a_response_that_is_ended_early_keeps_its_status():
    rig = bodies_only("NONE", "GRPC")
    rig.respond()
    rig.call.on_response_data(A, False)
    await rig.answer(piece("response_body", b"a", end_of_stream=True))
    rig.call.on_response_data(B, False)
    rig.call.on_response_trailers(Headers.of({"grpc-status": "0"}))
    assert (rig.call.client.body, rig.call.client.trailers["grpc-status"]) == (A, "0")


@pytest.mark.parametrize("drain", [ProcessingResponse(request_drain=True), b"\x60\x01"], ids=["11", "12"])
async def test_a_drain_hands_the_stream_back_in_order(drain):
    rig = bodies_only("GRPC")
    rig.call.on_request_data(A + B[:3], False)
    await rig.answer(drain)
    rig.call.on_request_data(B[3:], False)
    rig.call.on_request_data(C, True)
    assert (rig.stream.half_closed, rig.call.client_held, rig.call.backend.body) == (True, True, b"")
    await rig.answer(echo(rig.sent[0]))
    rig.stream.close()
    assert (rig.call.backend.body, rig.call.backend.ended) == (A + B + C, True)


@pytest.mark.parametrize("status", [Status.OK, Status.UNAVAILABLE])
@pytest.mark.parametrize(("data", "goes_on"), [(A[:3], True), (A, False)])
async def test_a_call_outlives_its_processor_only_if_that_took_no_message(status, data, goes_on):
    rig = ProcessedCall(processing_mode=mode("GRPC"), failure_mode_allow=True)
    rig.call.on_request_data(data, False)
    rig.stream.close(status)
    await settle()
    assert (rig.call.local_reply is None, rig.call.backend.body) == (goes_on, data if goes_on else b"")


@pytest.mark.parametrize(
    ("body", "wrong"),
    [
        ("GRPC", answer("request_body")),
        ("STREAMED", piece("request_body", b"a")),
        ("BUFFERED", answer("request_trailers")),
        ("NONE", answer("request_body")),
        ("STREAMED", answer("request_headers")),
    ],
)
async def test_an_answer_that_does_not_fit_the_mode_is_a_failure(body, wrong):
    rig = ProcessedCall(processing_mode=mode(body))
    rig.call.on_request_data(A, True)
    await rig.answer(answer("request_headers"))
    await rig.answer(wrong)
    assert rig.call.local_reply.reason == "ext_proc_protocol_error"


async def test_whole_messages_cannot_be_replaced():
    rig = ProcessedCall(processing_mode=mode("GRPC"))
    await rig.answer(answer("request_headers", status="CONTINUE_AND_REPLACE", body_mutation={"body": b"x"}))
    assert rig.call.local_reply.reason == "ext_proc_protocol_error"


async def test_a_replacement_discards_chunks_that_were_sent_early():
    rig = ProcessedCall(processing_mode=mode("STREAMED"), send_body_without_waiting_for_header_response=True)
    rig.call.on_request_data(A, False)
    replace = answer("request_headers", status="CONTINUE_AND_REPLACE", body_mutation={"body": C})
    await rig.answer(replace, answer("request_body"))
    rig.call.on_request_data(B, True)
    assert (rig.call.backend.body, rig.call.backend.ended, rig.call.local_reply) == (C, True, None)


async def test_headers_are_still_awaited_when_an_eager_body_is_empty():
    rig = ProcessedCall(
        processing_mode=mode("STREAMED", response_header_mode="SKIP"),
        send_body_without_waiting_for_header_response=True,
    )
    rig.call.on_request_trailers(Headers.of())
    assert not rig.stream.half_closed
    await rig.answer(answer("request_headers"))
    assert (rig.call.backend.ended, rig.stream.half_closed) == (True, True)


async def test_a_second_processor_sees_the_body_that_the_first_added():
    services = FakeServices()
    configs = ext_proc(), ext_proc(processing_mode=mode("BUFFERED"))
    call = start_call(*(build_filter(config, new_context(services)) for config in configs), end=True)
    services.streams[0].answer(
        answer("request_headers", status="CONTINUE_AND_REPLACE", body_mutation={"body": A})
    )
    await settle()
    for reply in answer("request_headers"), answer("request_body", body_mutation={"body": B}):
        services.streams[1].answer(reply)
        await settle()
    assert (call.backend.body, call.backend.ended) == (B, True)


async def test_a_plain_local_reply_is_not_taken_for_messages():
    rig = ProcessedCall(processing_mode=mode("NONE", "GRPC"))
    rig.call.is_grpc = False
    rig.call.reply(Reply(403, b"no entry"))
    await rig.answer(answer("request_headers"), answer("response_headers"))
    assert (rig.call.client.body, rig.call.client.reset) == (b"no entry", False)
