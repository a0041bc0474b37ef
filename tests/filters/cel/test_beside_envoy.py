"""Expressions of the kinds that people write give the same text, and pass the same calls, as in Envoy."""

import json

import pytest

from tests.support import configs, plain_http2
from tests.support import matchers as m
from tests.support.backend import EchoBackend
from tests.support.certificates import Pki, upstream_tls
from tests.support.processes import PROXIES
from tests.support.waiting import free_port, wait_until

VERDICT = "metadata.filter_metadata['envoy.filters.http.rbac']"
EXPRESSIONS = f"""
request.size
request.total_size - request.headers_bytes
request.headers_bytes > 100
request.duration > duration('0s') && request.duration < duration('100s')
request.headers['X-Tenant']
request.headers['x-absent'] || request.url_path.contains('Echo')
request.headers['x-tenant'] || 'unknown'
request.headers['x-tenant'] == 1
has(request.auth) ? request.auth.principal : 'anonymous'
request.path == '/x' || principal == 'a' || true
response.code
response.code >= 200 && response.code < 300 ? 'ok' : (response.code == 429 ? 'limited' : 'error')
!has(response.code) || response.code >= 400
response.code == '200'
response.code in [200, 404]
response.code_details
response.flags
response.grpc_status
response.grpc_status != 0
response.headers['content-type']
response.headers[':status']
response.headers.te
'x-tenant' in response.headers
response.trailers['grpc-status']
response.size
response.total_size >= response.size + response.headers_bytes
has(response.backend_latency) && response.backend_latency < duration('100s')
upstream.address.startsWith('127.0.0.1:') && upstream.port > 0
has(upstream.local_address)
upstream.locality.zone
upstream.request_attempt_count
upstream.num_endpoints
upstream.transport_failure_reason == ''
has(upstream.cx_pool_ready_duration)
has(upstream.tls_version)
upstream.dns_san_peer_certificate
upstream.dns_san_local_certificate
upstream.sha256_peer_certificate_digest
has(connection.termination_details) || has(connection.transport_failure_reason)
connection.mtls
connection.peer_certificate_valid
upstream.server_name
has(metadata.filter_metadata) && !has(metadata.typed_filter_metadata)
'a' + request.path
type(request.size)
xds.cluster_name
xds.cluster_name == 'BlackHoleCluster' || xds.cluster_name == 'backend'
xds.cluster_metadata.filter_metadata['shop']['of']
xds.route_name
xds.route_metadata.filter_metadata['shop'].of
xds.route_metadata.filter_metadata.shop.tier == 2
xds.route_metadata.filter_metadata['shop'].tier
'b' in xds.route_metadata.filter_metadata['shop'].tags
'shop' in xds.route_metadata.filter_metadata
xds.virtual_host_name
xds.virtual_host_metadata.filter_metadata['shop'].of
xds.upstream_host_metadata.filter_metadata['shop'].of
xds.listener_metadata.filter_metadata['shop'].of
xds.listener_direction
xds.filter_chain_name
xds.node.id
xds.node.metadata['WORKLOAD']
xds.node.locality.region
xds['route_name']
{VERDICT}.shadow_engine_result
{VERDICT}['shadow_effective_policy_id'] == 'seen'
has({VERDICT}.other)
{VERDICT}
'other' in metadata.filter_metadata
has(metadata.filter_metadata.other) ? 1 : 2
size(metadata.typed_filter_metadata)
filter_state['wasm.upstream_peer'].cluster_id
'io.istio.peer_principal' in filter_state
re.extract(request.path, '/([a-z]+)[.]', '\\\\1!')
re.extract(request.path, '(x)?Echo', '\\\\0\\\\1')
re.extract(request.path, 'nothing', 'a')
re.extract(request.path, 'Echo', '\\\\1')
re.capture(request.path, '/(.*)/.*')
re.capture(request.path, '/(.*)/')
re.capture(request.path, '.*')
re.captureN(request.path, '/(?P<service>.*)/(.*)')
re.captureN(request.path, '/(?P<service>.*)/(.*)').service
[1, 2.5, 'a', null]
1234567.0
b'ab'
null
5u
duration('1h2m3.5s')
duration('1.5ms')
duration('0s')
timestamp('2024-01-02T03:04:05.120Z')
""".strip().splitlines()
SOURCES = ["ROUTE", "CLUSTER", "UPSTREAM_HOST", "LISTENER", "LISTENER_FILTER_CHAIN", "VIRTUAL_HOST"]
OPERATORS = [
    *(f"%{operator}({text})%" for text in EXPRESSIONS for operator in ("CEL", "TYPED_CEL")),
    *(f"%METADATA({source}:shop:of)%" for source in SOURCES),
    "%METADATA(ROUTE:shop)%",
    "%METADATA(DYNAMIC:envoy.filters.http.rbac:shadow_engine_result)%",
    "%CLUSTER_METADATA(shop:of)% %UPSTREAM_METADATA(shop:of)% %FILTER_CHAIN_NAME%",
    "%CEL(request.path):5%",
    "%TYPED_CEL(request.path):5%",
    "%TYPED_CEL(12345):2%",
]
# By name: an expression and its `cel_config`.
LOG_FILTERS = {
    "failed": ("response.code >= 400 || response.grpc_status != 0", {}),
    "no_bool": ("request.path", {}),
    "conversion": ("string(response.code) == '200'", {"enable_string_conversion": True}),
    "concat": ("request.method + ' ' + xds.route_name == 'POST echo'", {"enable_string_concat": True}),
    "functions": (
        "request.path.lowerAscii().split('/')[1] == 'test.echo'",
        {"enable_string_functions": True},
    ),
    "more": ("request.path.substring(1).indexOf('Echo') == 5", {"enable_string_functions": True}),
}
# By the id of each call: its path and more headers.
CALLS = {
    "ok": ("/test.Echo/Say", []),
    "failed": ("/test.Echo/Say", [("fail-with", "7")]),
    "direct": ("/direct", [("content-type", "text/plain")]),
    "no_route": ("/nowhere", [("content-type", "text/plain")]),
    "denied": ("/test.Echo/Say", [("x-tenant", "other"), ("content-type", "text/plain")]),
}


def shop(of, **more):
    return {"filter_metadata": {"shop": {"of": of, **more}}}


def access_log(path, line, **fields):
    formatters = [
        configs.extension("envoy.formatter.cel", "envoy.extensions.formatter.cel.v3.Cel"),
        configs.extension("envoy.formatter.metadata", "envoy.extensions.formatter.metadata.v3.Metadata"),
    ]
    log_format = {"json_format": {"id": "%REQ(x-id)%", **line}, "formatters": formatters}
    sink = "envoy.extensions.access_loggers.file.v3.FileAccessLog"
    return {**configs.extension("file", sink, path=str(path), log_format=log_format), **fields}


def rbac_filters():
    seen = {"matcher": m.rules((m.header("x-tenant", exact="acme"), "seen"))}
    source = configs.extension(
        "input",
        "envoy.extensions.matching.common_inputs.network.v3.DynamicMetadataInput",
        filter="envoy.filters.http.rbac",
        path=[{"key": "shadow_effective_policy_id"}],
    )
    test = configs.extension(
        "metadata",
        "envoy.extensions.matching.input_matchers.metadata.v3.Metadata",
        value={"string_match": {"exact": "seen"}},
    )
    by_input = {"single_predicate": {"input": source, "custom_match": test}}
    by_cel = m.checked_cel(f"{VERDICT}.shadow_engine_result == 'allowed'")
    return [
        configs.extension("shadow", m.RBAC, shadow_matcher=seen["matcher"]),
        configs.extension("rbac", m.RBAC, matcher=m.rules((m.all_of(by_input, by_cel), "ok"))),
    ]


def bootstrap(port, backend_port, pki, own, folder):
    logs = [access_log(folder / "values", {operator: operator for operator in OPERATORS})]
    for name, (text, switches) in LOG_FILTERS.items():
        kind = "envoy.extensions.access_loggers.filters.cel.v3.ExpressionFilter"
        extension = configs.extension("cel", kind, expression=text, cel_config=switches)
        logs.append(access_log(folder / "values", {"filter": name}, filter={"extension_filter": extension}))
    logs.append(access_log(folder / "values", {"filter": "last"}))
    routes = [
        configs.route("/test.", name="echo", metadata=shop("route", tier=2, tags=["a", "b"])),
        {"match": {"path": "/direct"}, "direct_response": {"status": 418, "body": {"inline_string": "tea"}}},
    ]
    route_config = configs.route_config(routes, metadata=shop("host"))
    listener = configs.listener(port, rbac_filters(), route_config=route_config, access_log=logs)
    listener |= {"metadata": shop("listener"), "traffic_direction": "OUTBOUND"}
    listener["filter_chains"][0] |= {"name": "chain", "metadata": shop("chain")}
    tls = upstream_tls(pki, own, sni="backend.test")
    cluster = configs.cluster("backend", backend_port, metadata=shop("cluster"), transport_socket=tls)
    (locality,) = cluster["load_assignment"]["endpoints"]
    locality["locality"] = {"zone": "a"}
    locality["lb_endpoints"][0]["metadata"] = shop("endpoint")
    node = {"id": "one", "cluster": "c", "metadata": {"WORKLOAD": "shop"}, "locality": {"region": "west"}}
    return configs.bootstrap([listener], [cluster], node=node)


def lines_of(run, backend_port, pki, own, folder, *flags):
    port = free_port()

    def lines():
        found = [json.loads(line) for line in (folder / "values").read_text().split("\n")[:-1]]
        return found if sum(line.get("filter") == "last" for line in found) == len(CALLS) else None

    with run(bootstrap(port, backend_port, pki, own, folder), *flags):
        for name, (path, more) in CALLS.items():
            usual = {":method": "POST", ":scheme": "http", ":path": path, ":authority": "a", "x-id": name}
            usual |= {"content-type": "application/grpc", "te": "trailers", "x-tenant": "acme"}
            chunks = [b"\0\0\0\0\2hi"] if name == "ok" else []
            plain_http2.request(port, list((usual | dict(more)).items()), chunks)
        return {(line["id"], line.get("filter")): line for line in wait_until(lines, "the log")}


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    pki = Pki()
    own = pki.issue("proxy.test")
    flags = {"envoy": ["--file-flush-interval-msec", "20"], "matchgate": []}
    with EchoBackend(credentials=pki.issue("backend.test").server_credentials()) as backend:
        return [
            lines_of(PROXIES[name], backend.port, pki, own, tmp_path_factory.mktemp(name), *flags[name])
            for name in flags
        ]


@pytest.mark.parametrize("call", CALLS)
def test_operators_give_the_same_values(logs, call):
    theirs, ours = (log[call, None] for log in logs)
    if call == "no_route":  # Envoy knows the virtual host even so
        theirs = {name: value for name, value in theirs.items() if "virtual_host" not in name.lower()}
    assert not (
        differing := [
            f"{name}: {ours[name]!r}, not {value!r}" for name, value in theirs.items() if ours[name] != value
        ]
    ), "\n".join(differing)
    assert sum(value is not None for value in theirs.values()) > len(OPERATORS) / 2


def test_log_filters_take_the_same_calls(logs):
    theirs, ours = logs
    assert ours.keys() == theirs.keys()
    assert {name for _, name in ours} == {None, "last", *LOG_FILTERS} - {"no_bool"}
