import asyncio

import pytest

from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.api import Filter
from filters.core.chain.body import Tap
from filters.core.chain.chain import Chain, run_hooks
from filters.core.chain.recording import RecordedCall
from tests.support.fakes import grpc_headers, start_call
from tests.support.waiting import settle

DENIED = Reply(403, b"no entry: 100%")


def hooks(**functions):
    filter = Filter()
    vars(filter).update(functions)
    return filter


def respond(call):
    call.on_response_headers(Headers.of({":status": "200"}), False)


class Suffix(Tap):
    def __init__(self, suffix):
        super().__init__()
        self.suffix = suffix

    def on_data(self, data, end):
        self.send_data(data + self.suffix, end)


def tapping(tap):
    return hooks(on_request_headers=lambda call: call.tap_request(tap))


def test_a_chain_holds_only_the_hooks_in_use():
    chain = Chain([("idle", Filter()), ("busy", hooks(on_done=print))])
    assert (chain.request_hooks, chain.response_hooks, chain.done_hooks) == ((), (), (print,))


def test_an_unpaused_call_needs_no_flow_and_no_event_loop():
    call = start_call(hooks(on_request_headers=lambda call: call.request_headers.set("seen", "yes")))
    call.on_request_data(b"body", True)
    assert (call.backend.headers["seen"], call.backend.body, call.request_flow) == ("yes", b"body", None)


def test_a_reply_is_trailers_only_and_passes_every_response_hook():
    later = hooks(
        on_request_headers=lambda call: pytest.fail("ran after the reply"),
        on_response_headers=lambda call: call.response_headers.set("stamp", "1"),
    )
    call = start_call(hooks(on_request_headers=lambda call: DENIED), later)
    assert call.client.headers.items() == [
        (":status", "200"),
        ("content-type", "application/grpc"),
        ("grpc-status", "7"),
        ("grpc-message", "no entry: 100%25"),
        ("stamp", "1"),
    ]
    assert call.client.ended
    assert call.backend.headers is None


def test_a_reply_to_plain_http_has_a_body():
    headers = Headers.of({":method": "GET", ":path": "/"})
    call = RecordedCall(Chain([("deny", hooks(on_request_headers=lambda call: DENIED))]), headers, True)
    call.run_request_hooks()
    assert (call.client.headers[":status"], call.client.body) == ("403", DENIED.body)


def test_a_reply_after_the_response_began_is_its_trailers():
    call = start_call()
    respond(call)
    call.reply(Reply.grpc(Status.ABORTED, "late"))
    assert call.client.trailers.items() == [("grpc-status", "10"), ("grpc-message", "late")]
    assert call.backend.reset


async def raises_later(call):
    raise KeyError("oops")


async def returns_rubbish(call):
    return True


@pytest.mark.parametrize("phase", ["on_request_headers", "on_response_headers"])
@pytest.mark.parametrize("hook", [lambda call: 1 / 0, lambda call: False, raises_later, returns_rubbish])
async def test_a_broken_hook_ends_its_call_with_internal(phase, hook):
    call = start_call(hooks(**{phase: hook}))
    if phase == "on_response_headers":
        respond(call)
    await settle()
    assert call.client.headers["grpc-status"] == "13"
    assert (call.backend.headers is None) == (phase == "on_request_headers")


async def test_a_pause_holds_the_body_and_the_client_until_it_ends():
    verdict = asyncio.Future()
    call = start_call(hooks(on_request_headers=lambda call: verdict))
    call.on_request_data(b"one", False)
    call.on_request_trailers(Headers.of({"last": "1"}))
    assert (call.backend.headers, call.client_held) == (None, True)
    verdict.set_result(None)
    await settle()
    assert (call.backend.body, call.backend.trailers["last"], call.client_held) == (b"one", "1", False)


async def test_the_end_of_a_call_cancels_its_pause_and_runs_the_last_hooks_once():
    verdict, ended = asyncio.Future(), []
    call = start_call(hooks(on_request_headers=lambda call: verdict), hooks(on_done=ended.append))
    call.defer(lambda: 1 / 0)
    call.finish()
    call.finish()
    assert (verdict.cancelled(), ended) == (True, [call])


async def test_a_tap_added_after_a_pause_sees_what_earlier_taps_sent():
    verdict = asyncio.Future()
    pausing = hooks(on_request_headers=lambda call: verdict)
    call = start_call(tapping(Suffix(b"1")), pausing, tapping(Suffix(b"2")))
    call.on_request_data(b"body", True)
    verdict.set_result(None)
    await settle()
    assert (call.backend.body, call.backend.ended) == (b"body12", True)


async def test_a_waiting_tap_is_fed_nothing_and_keeps_the_order():
    gate = asyncio.Event()

    class Slow(Tap):
        async def on_data(self, data, end):
            await gate.wait()
            self.send_data(data.upper(), end)

    call = start_call(tapping(Slow()))
    for chunk in (b"a", b"b", b"c"):
        call.on_request_data(chunk, False)
    call.on_request_trailers(Headers.of())
    assert call.client_held
    gate.set()
    await settle()
    assert (call.backend.body, call.backend.ended, call.client_held) == (b"ABC", True, False)


async def test_a_full_receiver_blocks_the_tap_until_it_is_writable():
    class Watching(Tap):
        wakeups = 0

        def on_writable(self):
            self.wakeups += 1

    tap = Watching()
    call = start_call(tapping(tap))
    call.request_flow.set_receiver_full(True)
    assert (tap.blocked, call.client_held) == (True, True)
    call.request_flow.set_receiver_full(False)
    assert (tap.blocked, call.client_held, tap.wakeups) == (False, False, 1)


async def test_a_rerouted_call_runs_the_new_routes_filters_but_none_twice():
    ran = []
    shared = ("shared", hooks(on_request_headers=lambda call: ran.append("shared") or call.reroute()))
    old = ("policy", hooks(on_request_headers=lambda call: ran.append("old")))
    new = ("policy", hooks(on_request_headers=lambda call: ran.append("new")))

    class Moving(RecordedCall):
        def choose_route_again(self):
            return Chain([new, shared])

    call = Moving(Chain([shared, old]), grpc_headers())
    call.run_request_hooks()
    assert ran == ["shared", "new"]
    assert call.backend.headers is not None


async def test_nested_hooks_go_on_after_a_pause_and_stop_at_a_reply():
    nested = [lambda call: asyncio.sleep(0), lambda call: DENIED, lambda call: pytest.fail("ran")]
    call = start_call(hooks(on_request_headers=lambda call: run_hooks(nested, call)))
    await settle()
    assert call.local_reply is DENIED


async def test_a_later_filter_knows_of_a_body_that_a_tap_added():
    def add_body(call):
        call.tap_request(tap := Tap())
        tap.send_data(b"body", True)

    def inspect_body(call):
        if not call.request_headers_only:
            call.tap_request(Suffix(b"!"))

    call = start_call(hooks(on_request_headers=add_body), hooks(on_request_headers=inspect_body), end=True)
    await settle()
    assert (call.backend.body, call.backend.ended) == (b"body!", True)


async def test_a_tap_added_in_front_of_a_full_receiver_starts_blocked():
    verdict, tap = asyncio.Future(), Tap()
    call = start_call(hooks(on_request_headers=lambda call: verdict), tapping(tap))
    call.request_flow.set_receiver_full(True)
    verdict.set_result(None)
    await settle()
    assert tap.blocked


def test_a_changed_content_type_does_not_change_what_the_client_speaks():
    retype = hooks(on_request_headers=lambda call: call.request_headers.set("content-type", "text/plain"))
    call = start_call(retype, hooks(on_request_headers=lambda call: DENIED))
    assert (call.client.headers[":status"], call.client.headers["grpc-status"]) == ("200", "7")


def test_an_event_that_comes_too_late_changes_nothing():
    call = start_call()
    call.reroute()
    assert call.phase.name == "UPSTREAM"
    call.finish()
    respond(call)
    call.reply(DENIED)
    assert (call.phase.name, call.client.headers, call.local_reply) == ("ABANDONED", None, None)
