"""ext_authz and ext_proc inside other filters and across a change of route, without sockets."""

import asyncio
import warnings
from types import SimpleNamespace

import pytest
from envoy.config.core.v3.base_pb2 import Metadata
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest

from filters.core.base.framing import frame
from filters.core.base.headers import Headers
from filters.core.chain.api import RouteSettings
from filters.core.chain.chain import Chain
from filters.core.chain.outcome import response_flags
from filters.core.chain.recording import RecordedCall
from filters.core.reading.errors import Where
from tests.support import authz, matchers, processor
from tests.support.fakes import FakeServices, build_filter, grpc_headers, new_context, pack, start_call
from tests.support.waiting import settle

ALWAYS = matchers.header(":method", exact="POST")
NEVER = matchers.header(":method", exact="GET")
MOVE = processor.answer(
    "request_headers", header_mutation=processor.mutation({":path": "/new.A/B"}), clear_route_cache=True
)


def named(config):
    return {"name": "inner", "typed_config": config}


def composite(*configs):
    return matchers.wrapped(
        matchers.COMPOSITE, matchers.rules((ALWAYS, matchers.execute(*map(named, configs))))
    )


def never_skipped(config):
    return matchers.wrapped(named(config), matchers.rules((NEVER, matchers.SKIP)))


def with_metadata(**values):
    metadata = Metadata()
    metadata.filter_metadata["policy"].update(values)
    return SimpleNamespace(metadata=metadata)


class MovingCall(RecordedCall):
    """Each filter is a config, its overrides on the first route, and those on the second."""

    def __init__(self, *filters, routes=(None, None)):
        services = FakeServices()
        context, chains = new_context(services), ([], [])
        for number, (config, *overrides) in enumerate(filters):
            _, built = context.build_filter(pack(config), Where("typed_config"))
            for at, (chain, own) in enumerate(zip(chains, overrides, strict=True)):
                read = [context.read_override(pack(each), Where("override"), f"route{at}") for each in own]
                chain.append((f"filter{number}", built.for_route(RouteSettings(read), context)))
        super().__init__(Chain(chains[0]), grpc_headers(), route=routes[0])
        self.streams, self._next = services.streams, (Chain(chains[1]), routes[1])
        self.run_request_hooks()

    def choose_route_again(self):
        chain, self.route = self._next
        return chain

    async def answer(self, at, reply, close=False):
        self.streams[at].answer(reply)
        if close:
            self.streams[at].close()
        await settle()

    def respond(self):
        self.on_response_headers(Headers.of({":status": "200"}), False)


@pytest.mark.parametrize("turns", [0, 3])
@pytest.mark.parametrize(
    "first",
    [
        authz.ext_authz(),
        authz.ext_authz(with_request_body={"max_request_bytes": 100}),
        authz.cached_authz(),
        processor.ext_proc(),
    ],
    ids=["authz", "body", "cached", "proc"],
)
async def test_a_call_cancelled_inside_a_composite_leaves_no_side_call(first, turns):
    services = FakeServices()
    filter = build_filter(composite(first, authz.ext_authz()), new_context(services))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call = start_call(filter, headers={"authorization": "a"})
        call.on_request_data(frame(b"a"), True)
        for _ in range(turns):
            await asyncio.sleep(0)
        call.finish()
        await settle()
    assert [stream.cancelled for stream in services.streams] in ([True], [])
    assert (caught, len(asyncio.all_tasks())) == ([], 1)


async def test_a_call_that_is_checked_twice_gets_each_response_header_once():
    other = authz.per_route(check_settings={"context_extensions": {"area": "new"}})
    call = MovingCall((authz.ext_authz(clear_route_cache=True), [], [other]))
    reply = authz.allow(
        headers=[authz.option("x-user", "ann")], response_headers_to_add=[authz.option("set-cookie", "a")]
    )
    await call.answer(0, reply, close=True)
    await call.answer(1, reply, close=True)
    call.respond()
    assert call.client.headers.get_all("set-cookie") == ["a"]


@pytest.mark.parametrize("wrap", [dict, never_skipped])
@pytest.mark.parametrize("role", ["guest", "admin"])
async def test_a_server_that_is_sent_route_metadata_decides_on_the_new_routes(wrap, role):
    check = wrap(authz.ext_authz(route_metadata_context_namespaces=["policy"]))
    routes = with_metadata(role="guest"), with_metadata(role=role)
    call = MovingCall((check, [], []), (processor.ext_proc(), [], []), routes=routes)
    await call.answer(0, authz.allow(), close=True)
    await call.answer(1, MOVE)
    if role == "guest":
        assert (len(call.streams), call.backend.headers[":path"]) == (2, "/new.A/B")
        return
    attributes = CheckRequest.FromString(call.streams[2].sent[0]).attributes
    assert attributes.route_metadata_context.filter_metadata["policy"]["role"] == "admin"
    await call.answer(2, authz.deny(), close=True)
    assert (call.backend.headers, call.local_reply.http_status) == (None, 403)


STREAMED = processor.mode("STREAMED", "STREAMED")
SAME_OVERRIDE = [processor.per_route(overrides={"processing_mode": STREAMED})]


@pytest.mark.parametrize(
    "filter",
    [
        (processor.ext_proc(), SAME_OVERRIDE, SAME_OVERRIDE),
        (
            never_skipped(processor.ext_proc(processing_mode=STREAMED)),
            [],
            [matchers.matcher_override(matchers.rules((NEVER, matchers.SKIP)))],
        ),
    ],
    ids=["equal overrides", "another matcher"],
)
async def test_a_new_route_with_the_same_settings_does_not_process_the_call_twice(filter):
    call = MovingCall(filter)
    await call.answer(0, MOVE)
    call.on_request_data(b"a", True)
    await call.answer(0, processor.answer("request_body", body_mutation={"body": b"A"}))
    call.respond()
    await call.answer(0, processor.answer("response_headers"))
    assert (len(call.streams), call.backend.body, call.response_started) == (1, b"A", True)


async def test_a_new_route_with_other_settings_has_its_own_say():
    call = MovingCall((processor.ext_proc(), [], SAME_OVERRIDE))
    await call.answer(0, MOVE)
    await call.answer(1, processor.immediate())
    assert (call.backend.headers, call.local_reply.http_status) == (None, 403)


async def test_calls_that_get_the_same_reply_share_nothing_that_they_can_change():
    services = FakeServices()
    filter = build_filter(authz.ext_authz(), new_context(services))
    ok = {"headers": [authz.option("x-user", "ann", append=True)]}
    reply = authz.check_response(ok_response=ok, dynamic_metadata={"roles": ["guest"]})
    for name in ("a", "b"):
        call = start_call(filter, headers={"x-user": name})
        services.streams[-1].answer(reply)
        services.streams[-1].close()
        await settle()
        roles = call.metadata["envoy.filters.http.ext_authz"]["roles"]
        assert (call.backend.headers["x-user"], roles) == (f"{name},ann", ["guest"])
        roles.append("admin")


@pytest.mark.parametrize("details", ["missing_token", "path_denied"])
async def test_a_processors_details_do_not_pass_for_a_protocol_error_in_the_access_log(details):
    call = MovingCall((processor.ext_proc(), [], []))
    await call.answer(0, processor.immediate(details=details))
    assert (call.local_reply.reason, response_flags(call)) == (details, [])
