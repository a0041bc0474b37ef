"""Random modes, chunkings, timings and endings. The processor turns what it inspects to upper case."""

import asyncio
import random
from collections import deque

import pytest
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest, ProcessingResponse

from filters.core.base.framing import frame
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.ext_proc import buffered, streamed
from tests.support.fakes import FakeServices, build_filter, new_context, start_call
from tests.support.processor import answer, echo, ext_proc, immediate, kind_of

BODY_MODES = ["NONE", "STREAMED", "BUFFERED", "BUFFERED_PARTIAL", "FULL_DUPLEX_STREAMED", "GRPC"]
DUPLEX = ("FULL_DUPLEX_STREAMED", "GRPC")
ENDINGS = [None] * 5 + ["error", "close", "drain", "drain", "rubbish", "timeout", "deny", "cancel", "reply"]
LIMIT, CHUNK, LARGEST_WRITE = 300, 16, 40


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(buffered, "MAX_BODY_BYTES", LIMIT)
    monkeypatch.setattr(streamed, "MAX_CHUNK_BYTES", CHUNK)
    monkeypatch.setattr(streamed, "MAX_UNANSWERED_CHUNKS", 3)
    monkeypatch.setattr(streamed, "MAX_BACKLOG_BYTES", 30)


class Server:
    """A filter and its processor, which reads and answers whenever it is given a turn."""

    def __init__(self, rng, change, ending):
        self.rng, self.change, self.ending = rng, change, ending
        self.mode = {}
        for side in ("request", "response"):
            body = self.mode[f"{side}_body_mode"] = rng.choice(BODY_MODES)
            self.mode[f"{side}_header_mode"] = rng.choice(["SEND", "SEND", "SKIP"])
            self.mode[f"{side}_trailer_mode"] = "SEND" if body == DUPLEX[0] else rng.choice(["SEND", "SKIP"])
        self.fails_open = rng.random() < 0.6
        self.observing = change is bytes and rng.random() < 0.2
        config = ext_proc(
            processing_mode=self.mode,
            failure_mode_allow=self.fails_open,
            observability_mode=self.observing,
            send_body_without_waiting_for_header_response=rng.random() < 0.3,
        )
        self.services = FakeServices()
        self.filter = build_filter(config, new_context(self.services))
        self.turns_left = rng.randrange(25)
        self.read, self.outbox, self.ended, self.draining = 0, deque(), None, False

    def turn(self, call, timers):
        if not self.services.streams:
            return
        (stream,) = self.services.streams
        self.turns_left -= 1
        if self.turns_left == 0 and self.ending and not (stream.half_closed or stream.cancelled):
            self._end(stream, call, timers)
        elif self.rng.random() < 0.5 and self.read < len(stream.sent):
            self._answer(ProcessingRequest.FromString(stream.sent[self.read]))
            self.read += 1
        elif self.outbox:
            if not stream.paused:
                stream.answer(self.outbox.popleft())
        elif stream.half_closed and self.read == len(stream.sent):
            stream.close()
        was_writable, stream.writable = stream.writable, len(stream.sent) - self.read < 2
        if stream.writable and not (was_writable or stream.closed or stream.cancelled):
            stream.handler.on_writable()

    def _answer(self, request):
        kind = kind_of(request)
        if not kind.endswith("body"):
            self.outbox.append(answer(kind))
        elif self.mode[f"{kind}_mode"] in DUPLEX:
            self.outbox.append(echo(request, self.change))
        else:
            self.outbox.append(answer(kind, body_mutation={"body": self.change(getattr(request, kind).body)}))

    def _end(self, stream, call, timers):
        running = [timer for timer in timers if timer.callback.__self__ is stream.handler]
        if self.ending == "timeout" and not running:
            return
        self.ended = self.ending
        {
            "error": lambda: stream.close(Status.UNAVAILABLE),
            "close": stream.close,
            "drain": lambda: self.outbox.append(ProcessingResponse(request_drain=True)),
            "rubbish": lambda: stream.answer(b"\xff"),
            "timeout": lambda: running[0].fire(),
            "deny": lambda: stream.answer(immediate()),
            "cancel": call.finish,
            "reply": lambda: call.reply(Reply(429)),
        }[self.ending]()


class Sender:
    """The client or the backend. It respects the window."""

    def __init__(self, rng, has_trailers):
        # No length byte is a letter, so changing case leaves the framing alone.
        messages = [bytes(rng.choices(b"abcdefgh", k=rng.randrange(60))) for _ in range(rng.randrange(12))]
        self.body = rest = b"".join(map(frame, messages))
        self.has_trailers, self.writes = has_trailers, deque()
        while rest:
            size = rng.randrange(1, LARGEST_WRITE)
            self.writes.append(rest[:size])
            rest = rest[size:]
        if has_trailers:
            self.writes.append(Headers.of({"last": "1"}))
        elif rng.random() < 0.4:
            self.writes.append(b"")
        self.headers_only = not self.writes

    def turn(self, on_data, on_trailers):
        if self.writes:
            write = self.writes.popleft()
            on_trailers(write) if isinstance(write, Headers) else on_data(write, not self.writes)


def check_memory(flow, body_mode):
    if (
        flow is not None
        and not flow.closed
        and (held := flow.buffered_bytes - len(flow._taps[-1]._queued or b""))
    ):
        own = {"STREAMED": 3 * CHUNK, "GRPC": 65, "BUFFERED": LIMIT, "BUFFERED_PARTIAL": LIMIT}.get(
            body_mode, 0
        )
        assert held <= own + 2 * LARGEST_WRITE, "a queue is not bounded"


async def play(seed, timers):
    rng = random.Random(seed)
    main = Server(rng, bytes.upper, rng.choice(ENDINGS))
    servers = [main, *(Server(rng, bytes, None) for _ in range(rng.choice([0, 0, 1, 2])))]
    rng.shuffle(servers)
    client, backend = Sender(rng, rng.random() < 0.3), Sender(rng, rng.random() < 0.7)
    length = {"content-length": str(len(client.body))}
    call = start_call(*(server.filter for server in servers), headers=length, end=client.headers_only)
    # A backend that streams answers early, but like any it ends only after the request has.
    answers_early = rng.random() < 0.5
    for _ in range(20_000):
        if call.finished:
            return call, servers, main, client, backend
        if len(servers) == 1:
            check_memory(call.request_flow, main.mode["request_body_mode"])
            check_memory(call.response_flow, main.mode["response_body_mode"])
        actor = rng.randrange(6)
        if actor == 0 and not call.client_held:
            client.turn(call.on_request_data, call.on_request_trailers)
        elif actor == 1 and call.backend.headers is not None and not call.backend.reset:
            if not (call.backend.ended or (answers_early and len(backend.writes) > 1)):
                continue
            if call.response_headers is None:
                call.on_response_headers(Headers.of({":status": "200"}), backend.headers_only)
            elif not call.backend_held:
                backend.turn(call.on_response_data, call.on_response_trailers)
        elif actor == 2 and (flow := rng.choice([call.request_flow, call.response_flow])):
            flow.set_receiver_full(rng.random() < 0.4)
        elif actor == 3:
            await asyncio.sleep(0)
        elif actor > 3:
            rng.choice(servers).turn(call, timers)
    pytest.fail(f"seed {seed}: the call is stuck")


def check_direction(side, sender, received, main, call):
    assert sender.body.startswith(received.body.lower()), "bytes were lost, repeated or reordered"
    if received.ended and call.local_reply is None:
        assert received.body.lower() == sender.body
        assert (received.trailers is not None) == sender.has_trailers
    body_mode = main.mode[f"{side}_body_mode"]
    excused = main.ended in ("close", "drain") or (
        main.fails_open and main.ended in ("error", "rubbish", "timeout")
    )
    if body_mode != "NONE" and not excused:
        inspected = received.body[:LIMIT] if body_mode == "BUFFERED_PARTIAL" else received.body
        assert inspected == inspected.upper(), "bytes skipped inspection"


@pytest.mark.parametrize("batch", range(4))
async def test_no_byte_is_lost_repeated_or_uninspected(batch, timers):
    reasons = set()
    for seed in range(batch * 400, batch * 400 + 400):
        print("seed", seed)
        timers.clear()
        call, servers, main, client, backend = await play(seed, timers)
        check_direction("request", client, call.backend, main, call)
        check_direction("response", backend, call.client, main, call)
        if call.backend.ended and "content-length" in call.backend.headers:
            assert call.backend.headers["content-length"] == str(len(call.backend.body))
        reason = call.local_reply and call.local_reply.reason
        reasons.add(reason)
        assert reason != "filter_error"
        if main.ended in (None, "drain"):
            too_large = max(len(client.body), len(backend.body)) > LIMIT
            assert reason is None or (too_large and reason == "ext_proc_body_too_large")
        assert call.client.ended or main.ended == "cancel"
        for stream in (stream for server in servers for stream in server.services.streams):
            assert stream.cancelled or stream.closed or stream.half_closed
    assert {None, "ext_proc_stream_error", "ext_proc_timeout", "ext_proc_body_too_large"} <= reasons
