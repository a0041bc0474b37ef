"""Fields that few configs set, each seen at work in Matchgate and in real Envoy."""

import contextlib
import time
from types import SimpleNamespace
from urllib.parse import unquote

import pytest
from cryptography import x509
from xds.data.orca.v3.orca_load_report_pb2 import OrcaLoadReport

from tests.support import configs, frames
from tests.support.authz import GrpcAuthz, ext_authz, names
from tests.support.backend import OpenStream, Server, channel_to, unary
from tests.support.certificates import Pki, downstream_tls
from tests.support.configs import cluster, extension, listener, route
from tests.support.hosts import Routed, assignment, at, group, typed_policy
from tests.support.http1_peers import Backend
from tests.support.policies import allowance
from tests.support.processes import PROXIES
from tests.support.routing_scenarios import add
from tests.support.tls_peers import connect, context, proxy_protocol, shown
from tests.support.waiting import free_port, wait_until

HTTP = "envoy.extensions.filters.http."
CA = Pki()
OWN = CA.issue_to(x509.Name.from_rfc4514_string("CN=proxy,O=Shop"), "spiffe://shop/proxy", "urn:second")
NAMED = CA.issue("a.test", "b.test")
RUNTIME = {
    "log.status": 200,
    "log.share": 100,
    "bias": 20,
    "fault.http.abort.abort_percent": 100,
    "fault.http.abort.grpc_status": 9,
}
OPERATORS = "SUBJECT URI_SAN DNS_SAN"
CERTIFICATES = "|".join(
    [f"%DOWNSTREAM_{side}_{name}%" for side in ("LOCAL", "PEER") for name in OPERATORS.split()]
    + ["%DOWNSTREAM_PEER_FINGERPRINT_256%", "%DOWNSTREAM_PEER_CERT%", "%DOWNSTREAM_TLS_VERSION%"]
)
HTTP1 = {"explicit_http_config": {"http_protocol_options": {}}}


class Named(Server):
    """Answers with its name, and reports its load when asked to."""

    def __init__(self, name, load):
        self.name, self.load = name, OrcaLoadReport(rps_fractional=100, cpu_utilization=load)
        super().__init__()

    def serve(self, method, requests, context):
        if "report" in dict(context.invocation_metadata()):
            context.set_trailing_metadata([("endpoint-load-metrics-bin", self.load.SerializeToString())])
        for _ in requests:
            yield self.name.encode()


class Announced(Backend):
    """Serves only connections that start with a PROXY line."""

    def finish_request(self, sock, address):
        with contextlib.suppress(OSError), sock.makefile("rb", 0) as incoming:
            if incoming.readline().startswith(b"PROXY TCP4 127.0.0.1 127.0.0.1 "):
                super().finish_request(sock, address)


def with_options(made, **fields):
    (options,) = made["typed_extension_protocol_options"].values()
    options |= fields
    return made


def asking(name, by_http=False):
    if by_http:
        uri = {"uri": "http://authz", "cluster": name, "timeout": "30s"}
        config = ext_authz(http_service={"server_uri": uri}, allowed_headers=names("user"))
    else:
        config = ext_authz(grpc_service={"envoy_grpc": {"cluster_name": name}, "timeout": "30s"})
    return [{"name": "authz", "typed_config": config}]


def showing(text):
    answer = {"match": {"prefix": "/"}, "direct_response": {"status": 200}}
    return [{**answer, "response_headers_to_add": [add("x-shown", text)]}]


def log_to(path, **condition):
    sink = "envoy.extensions.access_loggers.file.v3.FileAccessLog"
    line = {"text_format_source": {"inline_string": "%REQ(:PATH)%\n"}}
    return {**extension("log", sink, path=str(path), log_format=line), "filter": condition}


def balanced(a, b):
    by_load = typed_policy(
        "client_side_weighted_round_robin",
        blackout_period="0s",
        weight_update_period="0.1s",
        weight_expiration_period="0.5s",
    )
    by_metadata = typed_policy(
        "override_host",
        override_host_sources=[{"metadata": {"key": "picker", "path": [{"key": "host"}]}}],
        fallback_policy=typed_policy("round_robin"),
    )
    return [
        cluster("backend", a),
        cluster(
            "biased",
            load_assignment=assignment(group(at(a, load_balancing_weight=20), at(b))),
            load_balancing_policy=typed_policy(
                "least_request", active_request_bias={"default_value": 0, "runtime_key": "bias"}
            ),
        ),
        cluster("expiring", a, b, load_balancing_policy=by_load),
        cluster(
            "picked",
            load_assignment=assignment(group(at(a)), group(at(b), priority=1)),
            load_balancing_policy=by_metadata,
        ),
    ]


def side_clusters(site):
    retry = {"retry_on": "5xx,unavailable", "num_retries": 2}
    announcing = extension(
        "proxy",
        "envoy.extensions.transport_sockets.proxy_protocol.v3.ProxyProtocolUpstreamTransport",
        transport_socket=extension("raw", "envoy.extensions.transport_sockets.raw_buffer.v3.RawBuffer"),
    )
    check = {"timeout": "10s", "interval": "600s", "healthy_threshold": 1, "unhealthy_threshold": 1}
    by_user, by_path = ([{"header": {"header_name": name}}] for name in ("user", ":path"))
    web, grpc = ([each.port for each in servers] for servers in (site.web, site.authorizers))
    return [
        with_options(cluster("grpc_retried", grpc[0], free_port()), retry_policy=retry),
        with_options(cluster("http_retried", web[0], free_port()), retry_policy=retry, **HTTP1),
        with_options(cluster("grpc_hashed", *grpc, lb_policy="RING_HASH"), hash_policy=by_path),
        with_options(cluster("http_hashed", *web, lb_policy="RING_HASH"), hash_policy=by_user, **HTTP1),
        with_options(
            cluster(
                "http_announced",
                site.announced.port,
                transport_socket=announcing,
                health_checks=[check | {"http_health_check": {"path": "/health"}}],
                common_lb_config={"healthy_panic_threshold": {"value": 0}},
            ),
            **HTTP1,
        ),
    ]


def listeners_for(folder, routes, side):
    picker = {"metadata_namespace": "picker", "key": "host"}
    to_metadata = extension(
        "picker",
        HTTP + "header_to_metadata.v3.Config",
        request_rules=[{"header": "pick", "on_header_present": picker}],
    )
    never = {"grpc_status": 14, "percentage": {"numerator": 0}}
    status = {"op": "EQ", "value": {"default_value": 500, "runtime_key": "log.status"}}
    logs = [
        log_to(folder / "status", status_code_filter={"comparison": status}),
        log_to(folder / "share", runtime_filter={"runtime_key": "log.share"}),
        log_to(folder / "unset", runtime_filter={"runtime_key": "log.unset"}),
    ]
    large = {**showing("")[0], "response_headers_to_add": [add(f"x-{n}", "~" * 15_000) for n in range(4)]}
    managers = {
        "main": {"filters": [to_metadata], "routes": routes},
        "logged": {"access_log": logs},
        "faulty": {"filters": [extension("fault", HTTP + "fault.v3.HTTPFault", abort=never)]},
        "closed": {"filters": [allowance(0)]},
        "flooded": {"http2_protocol_options": {"max_outbound_frames": 10}, "routes": [large]},
        **{name: {"routes": showing(CERTIFICATES)} for name in ("uris", "names")},
        **{name: {"routes": showing("served")} for name in ("patient", "impatient")},
        **{name: {"filters": asking(name, name.startswith("http"))} for name in side},
    }
    made = {name: listener(free_port(), name=name, **fields) for name, fields in managers.items()}
    for name, own in [("uris", OWN), ("names", NAMED)]:
        made[name]["filter_chains"][0]["transport_socket"] = downstream_tls(own, trusted=CA)
    for name in ("patient", "impatient"):
        made[name] |= {"listener_filters": [proxy_protocol()], "listener_filters_timeout": "0.05s"}
    made["patient"]["continue_on_listener_filters_timeout"] = True
    return made


@pytest.fixture(scope="module", params=PROXIES)
def site(request, tmp_path_factory):
    with contextlib.ExitStack() as stack:
        enter = stack.enter_context
        site = SimpleNamespace(folder=tmp_path_factory.mktemp("logs"))
        site.a, site.b = enter(Named("a", 0.1)), enter(Named("b", 0.9))
        site.web = [enter(Backend()) for _ in range(2)]
        site.authorizers, site.announced = [enter(GrpcAuthz()) for _ in range(2)], enter(Announced())
        clusters, side = balanced(site.a.port, site.b.port), side_clusters(site)
        routes = [route(f"/{each['name']}/", each["name"]) for each in clusters]
        clusters += side
        listeners = listeners_for(site.folder, routes, [each["name"] for each in side])
        site.ports = {
            name: each["address"]["socket_address"]["port_value"] for name, each in listeners.items()
        }
        layers = {"layers": [{"name": "fixed", "static_layer": RUNTIME}]}
        config = configs.bootstrap(listeners.values(), clusters, layered_runtime=layers)
        flags = ["--file-flush-interval-msec", "20"] if request.param == "envoy" else []
        enter(PROXIES[request.param](config, *flags, ports=[site.ports["main"]]))
        channels = {name: enter(channel_to(port)) for name, port in site.ports.items()}
        site.routed = Routed(channels["main"])
        site.status = lambda name, **options: unary(channels[name], **options).status
        wait_until(lambda: site.routed.answer("backend") == "a")
        yield site


def test_runtime_values_decide_what_is_logged(site):
    assert site.status("logged") == "OK"
    for name in ("status", "share"):
        wait_until(
            lambda name=name: (site.folder / name).read_text() == "/test.Echo/Say\n", f"the {name} log"
        )
    assert (site.folder / "unset").read_text() == ""


def test_the_fault_filters_own_runtime_keys(site):
    assert site.status("faulty") == "FAILED_PRECONDITION"


def test_a_runtime_value_sets_the_bias_against_busy_hosts(site):
    """By its weight alone, b would get one call at most."""
    held, answers = [], []
    for _ in range(12):
        held.append(OpenStream(site.routed.channel, "/biased/Hold"))
        held[-1].send(b"")
        answers.append(held[-1].receive())
    assert {stream.finish() for stream in held} == {"OK"}
    assert answers.count(b"b") >= 3


def test_weights_expire_when_reports_stop(site):
    def calls_to_b(**options):
        return sum(site.routed.answer("expiring", **options) == "b" for _ in range(20))

    wait_until(lambda: calls_to_b(metadata={"report": "yes"}) <= 3, "the weights")
    wait_until(lambda: calls_to_b() >= 9, "their end", timeout=10)


def test_metadata_names_the_host(site):
    picks = [{}, {"pick": f"127.0.0.1:{site.b.port}"}, {"pick": "nonsense"}]
    assert [site.routed.answer("picked", metadata=each) for each in picks] == ["a", "b", "a"]


def test_a_bucket_of_no_tokens_refuses_every_call(site):
    assert [site.status("closed"), site.status("closed")] == ["UNAVAILABLE"] * 2


@pytest.mark.parametrize("name", ["grpc_retried", "http_retried"])
def test_a_side_call_is_retried_by_its_clusters_policy(site, name):
    """One of the two hosts is down."""
    assert {site.status(name) for _ in range(6)} == {"OK"}


def test_a_side_call_is_hashed_by_its_clusters_policy(site):
    before = [len(each.checks) for each in site.authorizers]
    for _ in range(12):
        assert site.status("grpc_hashed") == "OK"
        assert site.status("http_hashed", method="/a/hashed", metadata={"user": "ann"}) == "OK"
    assert sorted(len(each.checks) - n for each, n in zip(site.authorizers, before, strict=True)) == [0, 12]
    assert sorted(len(each.seen_at("hashed")) for each in site.web) == [0, 12]


def test_health_checks_and_http_side_calls_send_a_proxy_header(site):
    wait_until(lambda: site.announced.seen_at("health"), "a health check", timeout=10)
    wait_until(lambda: site.status("http_announced") == "OK", "an allowed call", timeout=10)
    assert site.announced.seen_at("Say")


def test_a_connection_may_outlast_its_listener_filters(site):
    with connect(site.ports["patient"]) as kept, connect(site.ports["impatient"]) as cut:
        assert cut.recv(1) == b""
        time.sleep(0.05)  # the other's timer may be in another thread
        kept.sendall(b"GET / HTTP/1.1\r\nhost: a\r\n\r\n")
        assert b"x-shown: served" in kept.recv(1 << 16)


def test_a_client_that_never_reads_is_cut_at_max_outbound_frames(site):
    """The answers are more than the kernel's buffers hold."""
    with frames.RawClient(site.ports["flooded"], timeout=10) as client:
        with contextlib.suppress(ConnectionError):
            for number in range(1, 400, 2):
                client.request(number)
                time.sleep(0.001)
        assert sum(each.kind == frames.HEADERS for each in client.read_until_closed()) < 200


@pytest.mark.parametrize(("name", "peer"), [("uris", NAMED), ("names", OWN)])
def test_the_certificate_operators(site, name, peer):
    *facts, digest, pem, version = shown(site.ports[name], tls=context(own=peer)).split("|")
    of_own = ["CN=proxy,O=Shop", "spiffe://shop/proxy,urn:second", ""]
    of_named = [NAMED.parsed.subject.rfc4514_string().replace("\\#", "#"), "", "a.test,b.test"]
    assert facts == (of_own + of_named if name == "uris" else of_named + of_own)
    assert (digest, unquote(pem), version) == (peer.sha256, peer.chain.decode(), "TLSv1.3")
