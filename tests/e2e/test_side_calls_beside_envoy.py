"""What side servers are sent, and what is made of their answers. Each test runs on Matchgate and on Envoy."""

from types import SimpleNamespace

import grpc
import pytest

from tests.support import authz, configs, plain_http2, processor
from tests.support import ratelimit as rl
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.processes import PROXIES
from tests.support.waiting import free_port, wait_until

RETRIES = {
    "retry_on": "5xx,unavailable",
    "num_retries": 2,
    "retry_back_off": {"base_interval": "0.001s", "max_interval": "30s"},
}
EXPRESSIONS = {
    "1.0": "1",
    "null": "NULL",
    "[1]": "CelList value",
    "{1: 2}": "CelMap value",
    "duration('1s')": "1s",
    "timestamp('2020-01-01T00:00:00Z')": "2020-01-01T00:00:00+00:00",
}


def service(cluster, *metadata, **fields):
    entries = [{"key": key, "value": value} for key, value in metadata]
    return {"envoy_grpc": {"cluster_name": cluster}, "timeout": "60s", "initial_metadata": entries, **fields}


def limits(*rules):
    return rl.global_limit(rate_limits=list(rules))


def expression(text):
    name = "envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor"
    config = configs.extension("envoy.rate_limit_descriptors.expr", name, descriptor_key="e", text=text)
    return rl.rule({"extension": config})


def listeners(authz_port):
    """Each one's filter, and the other fields of its connection manager."""
    fixed = [("token-bin", "abcd"), ("twice", "1"), ("twice", "2"), ("empty", ""), ("share", "5%%")]
    by_call = [("who", "old"), ("who", "%REQ(who)%"), ("ip-bin", "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%")]
    google = service("", *fixed) | {
        "google_grpc": {"target_uri": f"127.0.0.1:{authz_port}", "stat_prefix": "g"}
    }
    del google["envoy_grpc"]
    listed = {"target_uri": f"ipv4:127.0.0.1:{free_port()},127.0.0.1:{authz_port}", "stat_prefix": "g"}
    quiet = {"envoy_grpc": {"cluster_name": "authz", "skip_envoy_headers": True}, "timeout": "60s"}
    limiter = {"grpc_service": service("ratelimit", *by_call), "transport_api_version": "V3"}
    on_host = authz.per_route(check_settings={"grpc_service": service("authz", ("asked", "host"))})
    on_route = authz.per_route(check_settings={"context_extensions": {"a": "b"}})
    levels = configs.route_config(
        [configs.route(typed_per_filter_config={"f": on_route})], typed_per_filter_config={"f": on_host}
    )
    few_headers = {"common_http_protocol_options": {"max_headers_count": 20}}
    query = {"query_parameters": {"query_parameter_name": "k", "descriptor_key": "k"}}
    return {
        "fixed": (authz.ext_authz(grpc_service=service("authz", *fixed)), {}),
        "google": (authz.ext_authz(grpc_service=google), {}),
        "listed": (authz.ext_authz(grpc_service={"google_grpc": listed, "timeout": "60s"}), {}),
        "quiet": (authz.ext_authz(grpc_service=quiet), {}),
        "authz by call": (authz.ext_authz(grpc_service=service("authz", *by_call)), {}),
        "proc by call": (processor.ext_proc(grpc_service=service("processor", *by_call)), {}),
        "limit by call": (
            rl.global_limit(rate_limit_service=limiter, rate_limits=[rl.rule(rl.generic("g"))]),
            {},
        ),
        "levels": (
            authz.ext_authz(grpc_service=service("authz", ("asked", "filter"))),
            {"route_config": levels},
        ),
        "authz, few headers": (authz.ext_authz(), few_headers),
        "proc, few headers": (processor.ext_proc(), few_headers),
        "proc, many headers": (
            processor.ext_proc(),
            {"common_http_protocol_options": {"max_headers_count": 200}},
        ),
        "grpc retries": (authz.ext_authz(grpc_service=service("authz", retry_policy=RETRIES)), {}),
        "http retries": (authz.ext_authz(http_service={"retry_policy": RETRIES}), {}),
        "proc retries": (processor.ext_proc(grpc_service=service("processor", retry_policy=RETRIES)), {}),
        "cost": (limits(rl.rule(rl.generic("g"), hits_addend={"format": "%REQ(cost)%"})), {}),
        "bytes": (
            limits(
                rl.rule(
                    rl.generic("g"), hits_addend={"format": "%BYTES_RECEIVED%"}, apply_on_stream_done=True
                )
            ),
            {},
        ),
        "address": (
            limits(rl.rule({"remote_address": {}}, {"masked_remote_address": {}})),
            {},
        ),
        "query": (limits(rl.rule(query)), {}),
        "expressions": (limits(*map(expression, EXPRESSIONS)), {}),
    }


@pytest.fixture(scope="module", params=PROXIES)
def running(request):
    with (
        EchoBackend() as backend,
        authz.GrpcAuthz() as checker,
        authz.HttpAuthz() as http,
        processor.Processor() as proc,
        rl.RateLimitService() as limiter,
    ):
        servers = {"backend": backend, "authz": checker, "processor": proc, "ratelimit": limiter}
        clusters = [configs.cluster(name, server.port) for name, server in servers.items()]
        table = listeners(checker.port)
        ports = {name: free_port() for name in table}
        routes = [configs.route("/test.")]
        built = [
            configs.listener(ports[name], [{"name": "f", "typed_config": config}], routes, name, **fields)
            for name, (config, fields) in table.items()
        ]
        config = configs.bootstrap(built, [*clusters, authz.http_cluster("http_authz", http.port)])
        with PROXIES[request.param](config) as proxy:
            yield SimpleNamespace(ports=ports, http=http, **servers)
            assert "Traceback" not in proxy.log


@pytest.fixture
def rig(running):
    running.authz.answer, running.processor.script = b"", lambda request, stream: None
    running.ratelimit.answer = lambda context: rl.verdict()
    for seen in (running.authz.metadata, running.ratelimit.requests, running.processor.streams):
        seen.clear()
    return running


def call(rig, listener, *arguments, **options):
    with channel_to(rig.ports[listener]) as channel:
        return unary(channel, *arguments, **options).status


@pytest.mark.parametrize("listener", ["fixed", "google"])
def test_initial_metadata_arrives_as_it_was_written(rig, listener):
    assert call(rig, listener) == "OK"
    [seen] = rig.authz.metadata
    assert [seen.get(key) for key in ("token-bin", "twice", "empty", "share")] == [b"abcd", "2", None, "5%"]


@pytest.mark.parametrize(
    ("listener", "internal", "timeout"),
    [("fixed", "true", "60000"), ("quiet", None, "60000"), ("google", None, None)],
)
def test_envoys_own_client_says_where_it_calls_from(rig, listener, internal, timeout):
    call(rig, listener)
    [seen] = rig.authz.metadata
    assert (seen.get("x-envoy-internal"), seen.get("x-envoy-expected-rq-timeout-ms")) == (internal, timeout)
    assert ("x-forwarded-for" in seen) == bool(internal)


@pytest.mark.parametrize(("sent", "who"), [([("who", "ann"), ("who", "bob")], "ann"), ([], "old")])
def test_operators_in_initial_metadata_are_filled_in_for_each_call(rig, sent, who):
    seen = []
    rig.ratelimit.answer = lambda context: seen.append(dict(context.invocation_metadata())) or rl.verdict()
    assert [call(rig, f"{name} by call", metadata=sent) for name in ("authz", "proc", "limit")] == ["OK"] * 3
    seen += [*rig.authz.metadata, rig.processor.streams[0].metadata]
    assert [(each["who"], each["ip-bin"]) for each in seen] == [(who, b"127.0.0.1")] * 3


def test_a_list_of_addresses_is_tried_in_order(rig):
    assert [call(rig, "listed") for _ in range(3)] == ["OK"] * 3


def test_only_the_most_specific_override_can_name_another_server(rig):
    call(rig, "levels")
    assert [seen["asked"] for seen in rig.authz.metadata] == ["filter"]


@pytest.mark.parametrize("listener", ["fixed", "limit by call"])
def test_no_server_is_asked_about_a_call_without_a_route(rig, listener):
    assert call(rig, listener, "/other.Echo/Say") == "UNIMPLEMENTED"
    assert rig.authz.metadata == rig.ratelimit.requests == []


@pytest.mark.parametrize(("listener", "status"), [("fixed", "OK"), ("google", "PERMISSION_DENIED")])
def test_only_grpcs_own_client_stops_at_4_mib(rig, listener, status):
    rig.authz.answer = authz.check_response(status={"message": "x" * 4_300_000})
    assert call(rig, listener) == status


@pytest.mark.parametrize(("count", "status"), [(3, "OK"), (15, "UNKNOWN")])
def test_a_servers_changes_must_fit_the_listeners_limit_on_headers(rig, count, status):
    added = {f"x-{at}": "1" for at in range(count)}
    rig.authz.answer = authz.allow(headers=[authz.option(*pair) for pair in added.items()])
    rig.processor.script = on_request_headers(added)
    assert [call(rig, f"{name}, few headers") for name in ("authz", "proc")] == [status] * 2


def test_a_raised_limit_on_headers_allows_more_changes(rig):
    rig.processor.script = on_request_headers([("x-a", str(at)) for at in range(101)])
    assert call(rig, "proc, many headers") == "OK"
    assert rig.backend.calls[-1].header("x-a") == "100"


def on_request_headers(added):
    changes = processor.answer("request_headers", header_mutation=processor.mutation(added))
    return lambda request, stream: changes if request.HasField("request_headers") else None


def test_appending_extends_the_first_copy(rig):
    rig.authz.answer = authz.allow(headers=[authz.option("x-a", "n", append=True)])
    call(rig, "quiet", metadata=[("x-a", "c"), ("x-a", "d")])
    assert rig.backend.calls[-1].header("x-a") == ["c,n", "d"]


@pytest.mark.parametrize(("failures", "status"), [(2, "OK"), (3, "PERMISSION_DENIED")])
def test_a_check_is_retried(rig, failures, status):
    def answer(request, context):
        if len(rig.authz.metadata) <= failures:
            context.abort(grpc.StatusCode.UNAVAILABLE, "later")
        yield b""

    def respond(peer):
        code = 503 if len(rig.http.checks) <= failures else 200
        peer.sendall(authz.http_response(code, [b"connection: close"]))

    rig.authz.answer, rig.http.answer, rig.http.checks = answer, respond, []
    assert [call(rig, "grpc retries"), call(rig, "http retries")] == [status] * 2
    assert (len(rig.authz.metadata), len(rig.http.checks)) == (3, 3)
    assert (b"x-envoy-internal", b"true") in rig.http.checks[0].headers


def test_a_processors_stream_is_retried(rig):
    refusal = processor.Close(grpc.StatusCode.UNAVAILABLE)
    rig.processor.script = lambda request, stream: refusal if len(rig.processor.streams) == 1 else None
    assert call(rig, "proc retries") == "OK"
    assert [len(stream.requests) for stream in rig.processor.streams] == [1, 2]


@pytest.mark.parametrize(("sent", "hits"), [(["2", "3"], ["2"]), (["0x10"], ["16"]), (["1_0"], [])])
def test_a_cost_from_a_header(rig, sent, hits):
    call(rig, "cost", metadata=[("cost", value) for value in sent])
    assert [request["descriptors"][0]["hits_addend"] for request in rig.ratelimit.requests] == hits


def test_a_cost_from_the_size_of_the_request(rig):
    call(rig, "bytes", message=b"x" * 95)
    assert wait_until(lambda: rig.ratelimit.requests)[0]["descriptors"][0]["hits_addend"] == "100"


@pytest.mark.parametrize(("query", "value"), [("k=a%20b", "a b"), ("%6b=1", "1"), ("k=a+%zz", "a+%zz")])
def test_a_query_parameter_is_decoded(rig, query, value):
    start = {":method": "GET", ":scheme": "http", ":authority": "a", ":path": f"/test.a?{query}"}
    rig.ratelimit.answer = lambda context: rl.verdict("OVER_LIMIT")
    plain_http2.request(rig.ports["query"], list(start.items()))
    assert rig.ratelimit.requests[0]["descriptors"] == [{"entries": [{"key": "k", "value": value}]}]


def test_a_mapped_address_keeps_its_dots(rig):
    call(rig, "address", metadata={"x-forwarded-for": "::ffff:192.0.2.1"})
    entries = rig.ratelimit.requests[0]["descriptors"][0]["entries"]
    assert [entry["value"] for entry in entries] == ["::ffff:192.0.2.1", "::ffff:192.0.2.1/128"]


def test_every_result_of_an_expression_gives_a_descriptor(rig):
    call(rig, "expressions")
    values = [each["entries"][0]["value"] for each in rig.ratelimit.requests[0]["descriptors"]]
    assert values == list(EXPRESSIONS.values())
