import pytest
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest

from filters.core.base.framing import frame
from filters.core.base.headers import Headers
from filters.ext_authz import body
from tests.support.authz import allow, deny, ext_authz, per_route
from tests.support.fakes import FakeServices, build_filter, new_context, start_call
from tests.support.waiting import settle, until

ONE, TWO, BIG = frame(b"one"), frame(b"two"), frame(b"x" * 30)
LIMIT = 20


def start(overrides=(), partial=False, **options):
    services = FakeServices()
    settings = {"max_request_bytes": LIMIT, "pack_as_bytes": True, "allow_partial_message": partial}
    config = ext_authz(with_request_body=settings, failure_mode_allow=True)
    return start_call(build_filter(config, new_context(services), overrides), **options), services.streams


async def seen(streams):
    await until(lambda: streams)
    http = CheckRequest.FromString(streams[0].sent[0]).attributes.request.http
    return http.raw_body, http.headers.get("x-envoy-auth-partial-body")


async def answer(streams, reply):
    streams[0].answer(reply)
    streams[0].close()
    await settle()


@pytest.mark.parametrize(
    ("chunks", "end", "partial", "expected"),
    [
        ([ONE], True, False, (ONE, "false")),
        ([ONE, b""], True, False, (ONE, "false")),
        ([ONE, TWO], True, False, (ONE + TWO, "false")),
        ([ONE], False, False, (ONE, "true")),
        ([bytes([byte]) for byte in ONE + TWO[:3]], False, False, (ONE, "true")),
        ([ONE + BIG], False, False, (ONE, "true")),
        ([BIG], True, True, (BIG[:LIMIT], "true")),
        ([BIG[:LIMIT]], False, True, (BIG[:LIMIT], "true")),
    ],
)
async def test_what_is_checked_and_that_every_byte_follows_the_verdict(chunks, end, partial, expected):
    call, streams = start(partial=partial, headers={"x-envoy-auth-partial-body": "forged"})
    for at, chunk in enumerate(chunks, 1):
        call.on_request_data(chunk, end and at == len(chunks))
    assert await seen(streams) == expected
    assert call.backend.headers is None
    await answer(streams, allow())
    if not end:
        call.on_request_data(b"more", True)
    assert (call.backend.body, call.backend.ended) == (b"".join(chunks) + (b"" if end else b"more"), True)


async def test_the_client_keeps_its_window_until_there_is_enough_to_check():
    call, streams = start()
    call.on_request_data(ONE[:6], False)
    await settle()
    assert (call.client_held, call.request_flow.buffered_bytes, streams) == (False, 6, [])
    call.on_request_data(ONE[6:], False)
    await seen(streams)
    assert call.client_held
    await answer(streams, deny())
    assert (call.backend.headers, call.client.headers["grpc-status"]) == (None, "7")


async def test_trailers_end_the_body():
    call, streams = start()
    call.on_request_data(ONE, False)
    call.on_request_trailers(Headers.of({"a": "b"}))
    assert await seen(streams) == (ONE, "false")
    await answer(streams, allow())
    assert (call.backend.body, call.backend.trailers["a"]) == (ONE, "b")


async def test_a_body_over_the_limit_is_refused_even_when_failing_open():
    call, streams = start()
    call.on_request_data(BIG, True)
    await settle()
    assert (call.local_reply.http_status, call.backend.headers, streams) == (413, None, [])


@pytest.mark.parametrize("end", [False, True])
async def test_cancelling_leaves_no_check_behind(end, monkeypatch):
    monkeypatch.setattr(body, "HALF_CLOSE_WAIT", 0 if end else 60)
    call, streams = start()
    call.on_request_data(ONE, end)
    await settle()
    call.finish()
    await settle()
    assert [stream.cancelled for stream in streams] == [True] * end


@pytest.mark.parametrize(
    "options",
    [{"end": True}, {"overrides": [per_route(check_settings={"disable_request_body_buffering": True})]}],
)
async def test_nothing_is_waited_for_without_a_body_or_where_a_route_says_so(options):
    _, streams = start(**options)
    assert await seen(streams) == (b"", None)
