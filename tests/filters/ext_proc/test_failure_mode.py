"""What `failure_mode_allow` excuses, and what a client must not be able to bring about."""

import asyncio

import pytest

from filters.core.base.framing import frame
from filters.core.base.status import Status
from filters.ext_proc.conversation import MESSAGES_PER_TURN
from tests.support.processed_call import ProcessedCall
from tests.support.processor import answer, immediate, mode, mutation
from tests.support.waiting import settle

OUTAGES = {"UNAVAILABLE", "DEADLINE_EXCEEDED", "INTERNAL", "UNKNOWN", "CANCELLED", "UNIMPLEMENTED"}


@pytest.mark.parametrize("observing", [False, True])
@pytest.mark.parametrize("status", [status.name for status in Status if status])
async def test_only_an_outage_fails_open_unless_the_processor_has_no_say(status, observing):
    rig = ProcessedCall(failure_mode_allow=True, observability_mode=observing)
    rig.stream.close(Status[status])
    await settle()
    assert (rig.call.local_reply is None) == (observing or status in OUTAGES)


@pytest.mark.parametrize(
    "message",
    [immediate(details="é"), answer("request_headers", header_mutation=mutation(remove=["é"]))],
    ids=["denial", "change"],
)
async def test_an_answer_spoilt_by_the_bytes_that_it_echoes_is_no_outage(message):
    rig = ProcessedCall(failure_mode_allow=True)
    await rig.answer(message.SerializeToString().replace("é".encode(), b"\xff\xff"))
    assert (rig.call.local_reply.reason, rig.call.backend.headers) == ("ext_proc_protocol_error", None)


async def test_failures_are_logged_but_do_not_flood_the_log(caplog):
    rig = ProcessedCall(failure_mode_allow=True)
    rig.stream.close(Status.UNAVAILABLE, "no connection")
    for _ in range(5):
        rig.another_call().close(Status.UNAVAILABLE, "no connection")
    assert ["no connection" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("observing", [False, True])
async def test_a_flood_of_tiny_messages_leaves_other_calls_a_turn(observing):
    """A stalled event loop would time out their side calls."""
    rig = ProcessedCall(processing_mode=mode("GRPC", headers="SKIP"), observability_mode=observing)
    messages = [b"x" * 5000, *[b""] * 10_000, b"last"]
    rig.call.on_request_data(b"".join(map(frame, messages)), True)
    assert rig.call.request_flow.buffered_bytes
    before = 0
    while before < len(messages):
        assert 0 < len(rig.stream.sent) - before <= 3 * MESSAGES_PER_TURN
        before = len(rig.stream.sent)
        await asyncio.sleep(0)
    assert [request.request_body.body for request in rig.sent] == messages
    assert rig.sent[-1].request_body.end_of_stream
