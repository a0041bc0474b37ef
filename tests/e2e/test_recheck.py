"""`--recheck-open-calls`."""

import asyncio
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import grpc
import pytest

from proxy.net.limits import ServeOptions
from tests.support import configs
from tests.support.admin import metric
from tests.support.backend import OpenStream
from tests.support.configs import cluster, extension, route, typed
from tests.support.in_process import InProcess
from tests.support.library import WEB, Library, transcoder
from tests.support.policies import cel_rule, deny_if
from tests.support.processes import run_matchgate
from tests.support.tokens import bearer, jwt_filter
from tests.support.waiting import free_port, wait_until
from tests.support.web_client import rest, send, web

ON = ServeOptions(recheck_open_calls=True)
HTTP = "envoy.extensions.filters.http."
NOT_BOB = deny_if('request.headers["user"] == "bob"')
NOBODY = deny_if("false")


def mutating(name, *mutations):
    return extension(
        name, HTTP + "header_mutation.v3.HeaderMutation", mutations={"request_mutations": mutations}
    )


def setting(name, value):
    return {
        "append": {"header": {"key": name, "value": value}, "append_action": "OVERWRITE_IF_EXISTS_OR_ADD"}
    }


def under_matcher(wrapped, condition, action):
    matcher = {"matcher_list": {"matchers": [cel_rule(condition, action)]}}
    kind = "envoy.extensions.common.matching.v3.ExtensionWithMatcher"
    return extension("wrapper", kind, extension_config=wrapped, xds_matcher=matcher)


def composite(*filters):
    action = extension(
        "run", HTTP + "composite.v3.ExecuteFilterAction", filter_chain={"typed_config": filters}
    )
    return under_matcher(extension("composite", HTTP + "composite.v3.Composite"), "true", action)


def skipped_if(condition):
    skip = extension("skip", "envoy.extensions.filters.common.matcher.action.v3.SkipFilter")
    return under_matcher(deny_if("true"), condition, skip)


def per_route(rbac, prefix="/test.Echo/", **fields):
    own = typed(HTTP + "rbac.v3.RBACPerRoute", rbac={"matcher": rbac["typed_config"]["matcher"]})
    return [route(prefix, typed_per_filter_config={"rbac": own}, **fields), route()]


COPIED = mutating("copy", setting("who", "%REQ(user)%"))
HIDDEN = mutating("hide", {"remove": "user"}, {"remove": "who"})
NOT_COPY_OF_BOB = deny_if('request.headers["who"] == "bob"')
REWRITE = {"action": {"prefix_rewrite": "/other.Echo/"}, "request_headers_to_remove": ["user"]}
SWAPS = {
    "a first filter": ({}, {"filters": [NOT_BOB]}),
    "new rules": ({"filters": [NOBODY]}, {"filters": [NOT_BOB]}),
    "per route, with rewrites": (
        {"filters": [NOBODY], "routes": per_route(NOBODY, **REWRITE)},
        {"filters": [NOBODY], "routes": per_route(NOT_BOB, **REWRITE)},
    ),
    "under a matcher": (
        {"filters": [skipped_if("true")]},
        {"filters": [skipped_if('request.headers["user"] != "bob"')]},
    ),
    "in a composite": (
        {"filters": [composite(COPIED, NOBODY)]},
        {"filters": [composite(COPIED, NOT_COPY_OF_BOB)]},
    ),
    "between mutations": ({"filters": [COPIED, HIDDEN]}, {"filters": [COPIED, NOT_COPY_OF_BOB, HIDDEN]}),
}


def opened(proxy, metadata):
    stream = OpenStream(proxy.channel, metadata=metadata)
    assert stream.echoes()
    return stream


def ending(stream):
    wait_until(stream.call.done, "the stream to end")
    return stream.call.code().name, stream.call.details()


@pytest.mark.parametrize("case", SWAPS)
def test_only_the_stream_that_is_now_denied_ends(backend, case):
    before, after = SWAPS[case]
    upstream = cluster("backend", backend.port)
    with InProcess(upstream, options=ON, **before) as proxy:
        ann, bob = opened(proxy, {"user": "ann"}), opened(proxy, {"user": "bob"})
        decisions = proxy.metric("rbac_decisions_total")
        proxy.swap(upstream, **after)
        assert ending(bob) == ("PERMISSION_DENIED", "RBAC: access denied")
        assert proxy.metric("rbac_decisions_total") <= decisions
        assert (ann.echoes(), ann.finish(), proxy.metric("revoked_calls_total")) == (True, "OK", 1)
        assert proxy.call(metadata={"user": "bob"}).status == "PERMISSION_DENIED"


def test_without_the_flag_a_stream_keeps_its_rules(backend):
    upstream = cluster("backend", backend.port)
    with InProcess(upstream) as proxy:
        bob = opened(proxy, {"user": "bob"})
        proxy.swap(upstream, filters=[NOT_BOB])
        assert proxy.call(metadata={"user": "bob"}).status == "PERMISSION_DENIED"
        assert (bob.echoes(), bob.finish()) == (True, "OK")


def test_a_call_that_a_filter_held_during_the_swap_is_judged_too(backend):
    upstream = cluster("backend", backend.port)
    holder = extension("buffer", HTTP + "buffer.v3.Buffer", max_request_bytes=1000)
    with InProcess(upstream, options=ON, filters=[holder]) as proxy:
        bob = OpenStream(proxy.channel, metadata={"user": "bob"})
        proxy.wait_for_metric("active_calls", 1)
        proxy.swap(upstream, filters=[holder, NOT_BOB])
        assert bob.finish() == "PERMISSION_DENIED"


def test_claims_count_on_the_route_that_they_chose(backend):
    upstream = cluster("backend", backend.port)
    jwt = jwt_filter(claim_to_headers=[{"header_name": "who", "claim_name": "sub"}], clear_route_cache=True)

    def routes(rbac):
        chosen, other = per_route(rbac)
        return [
            {**chosen, "match": {"prefix": "/", "headers": [{"name": "who", "present_match": True}]}},
            other,
        ]

    with InProcess(upstream, options=ON, filters=[jwt, NOBODY], routes=routes(NOBODY)) as proxy:
        ann, bob = opened(proxy, bearer(sub="ann")), opened(proxy, bearer(sub="bob"))
        rule = deny_if('metadata.filter_metadata["envoy.filters.http.jwt_authn"]["jwt"]["sub"] == "bob"')
        proxy.swap(upstream, filters=[jwt, NOBODY], routes=routes(rule))
        assert ending(bob)[0] == "PERMISSION_DENIED"
        assert (ann.echoes(), ann.finish()) == (True, "OK")


def test_a_stream_ends_with_its_token_unless_it_needs_none(backend):
    jwt = jwt_filter(clock_skew_seconds=1)
    optional = {"requires_any": {"requirements": [{"provider_name": "id"}, {"allow_missing_or_failed": {}}]}}
    jwt["typed_config"]["rules"].insert(0, {"match": {"prefix": "/open."}, "requires": optional})
    with InProcess(cluster("backend", backend.port), options=ON, filters=[jwt]) as proxy:
        lasting, brief = opened(proxy, bearer()), bearer(exp=int(time.time()))
        tolerated = OpenStream(proxy.channel, "/open.Echo/Chat", brief)
        assert tolerated.echoes()
        assert ending(opened(proxy, brief)) == ("UNAUTHENTICATED", "Jwt is expired")
        assert proxy.call(metadata=brief).details == "Jwt is expired"
        assert [(each.echoes(), each.finish()) for each in (lasting, tolerated)] == [(True, "OK")] * 2


def test_a_stream_ends_with_its_token_after_the_date_was_set_back(backend, monkeypatch):
    ahead = [100]
    clock = SimpleNamespace(
        monotonic=time.monotonic, time=lambda: time.time() + (ahead.pop() if ahead else 0)
    )
    monkeypatch.setattr("proxy.process.recheck.time", clock)
    jwt = jwt_filter(clock_skew_seconds=1)
    with InProcess(cluster("backend", backend.port), options=ON, filters=[jwt]) as proxy:
        assert ending(opened(proxy, bearer(exp=int(time.time())))) == ("UNAUTHENTICATED", "Jwt is expired")


def test_a_revoked_call_is_worded_as_a_new_one(backend):
    upstream = cluster("backend", backend.port)
    is_403 = {"comparison": {"op": "EQ", "value": {"default_value": 403, "runtime_key": "unset"}}}
    mapper = {"filter": {"status_code_filter": is_403}, "status_code": 401, "body": {"inline_string": "who?"}}
    with InProcess(upstream, options=ON) as proxy:
        bob = opened(proxy, {"user": "bob"})
        proxy.swap(upstream, filters=[NOT_BOB], local_reply_config={"mappers": [mapper]})
        new = proxy.call(metadata={"user": "bob"})
        assert ending(bob) == (new.status, new.details) == ("UNAUTHENTICATED", "who?")


@pytest.mark.parametrize(
    ("converter", "ask", "ending"),
    [
        (WEB, web("/lib.Books/List", hang=1, user="bob"), b"grpc-status:7"),
        (transcoder(), rest("GET /v1/books?name=a", hang=1, fail_with=1, user="bob"), b"RBAC: access denied"),
    ],
    ids=["gRPC-Web", "JSON"],
)
def test_a_converted_call_is_judged_as_its_method(converter, ask, ending):
    with Library() as library, ThreadPoolExecutor(1) as client:
        upstream = cluster("backend", library.port)
        with InProcess(upstream, options=ON, filters=[NOBODY, converter]) as proxy:
            answer = client.submit(send, proxy.port, ask)
            wait_until(lambda: library.calls)
            proxy.swap(upstream, filters=[NOBODY, converter], routes=per_route(NOT_BOB, "/lib.Books/"))
            assert ending in answer.result(30).body


class Echo(grpc.GenericRpcHandler):
    def service(self, details):
        async def echo(requests, context):
            async for message in requests:
                yield message

        return grpc.stream_stream_rpc_method_handler(echo)


async def echoes(call):
    await call.write(b"ping")
    return await call.read() == b"ping"


async def test_one_of_a_thousand_streams_on_two_workers_is_revoked(record_property):
    server = grpc.aio.server(handlers=[Echo()])
    upstream = cluster("backend", server.add_insecure_port("127.0.0.1:0"))
    await server.start()
    port, admin = free_port(), free_port()

    def config(rbac):
        return configs.bootstrap([configs.listener(port, [rbac])], [upstream], admin)

    own_connection = [("grpc.use_local_subchannel_pool", 1), ("grpc.enable_http_proxy", 0)]
    with run_matchgate(config(NOBODY), "--recheck-open-calls", "--concurrency", "2") as proxy:
        channels = [grpc.aio.insecure_channel(f"127.0.0.1:{port}", own_connection) for _ in range(10)]
        others = [
            channels[n % 10].stream_stream("/test.Echo/Chat")(
                metadata=[("user", "bob" if n == 617 else str(n))]
            )
            for n in range(1000)
        ]
        assert all(await asyncio.gather(*map(echoes, others)))
        bob = others.pop(617)
        proxy.write_config(config(NOT_BOB))
        proxy.popen.send_signal(signal.SIGHUP)
        started = time.monotonic()
        assert await asyncio.wait_for(bob.code(), 30) == grpc.StatusCode.PERMISSION_DENIED
        record_property("seconds", time.monotonic() - started)
        assert all(await asyncio.gather(*map(echoes, others)))
        assert metric(admin, "matchgate_revoked_calls_total") == 1
        await asyncio.gather(*(call.done_writing() for call in others))
        assert set(await asyncio.gather(*(call.code() for call in others))) == {grpc.StatusCode.OK}
        await asyncio.gather(*(channel.close() for channel in channels))
    await server.stop(None)
