"""Swaps under open streams, pushed by a scripted grpcio server to one real proxy per protocol variant.

After a GOAWAY a client opens a new connection for its next call, so one connection means that none was sent.
"""

import contextlib
from dataclasses import dataclass

import grpc
import pytest
import trustme
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.extensions.filters.http.rbac.v3.rbac_pb2 import RBAC
from envoy.extensions.filters.network.http_connection_manager.v3 import http_connection_manager_pb2
from google.protobuf import any_pb2

from tests.support import configs, matchers, ratelimit
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.processes import run_matchgate
from tests.support.tcp_relay import TcpRelay
from tests.support.waiting import accepts_connections, free_port, wait_until
from tests.support.xds_server import (
    ADS,
    CDS,
    ECDS,
    EDS,
    LDS,
    RDS,
    SDS,
    ScriptedServer,
    Stream,
    ads_bootstrap,
    eds_cluster,
    packed,
    rds_listener,
    routes_to,
)


@dataclass
class Stack:
    xds: Stream
    backend: EchoBackend
    upstream: TcpRelay
    port: int = 0

    @contextlib.contextmanager
    def client(self, credentials=None):
        """A channel with an open stream, which must last to the end on the one connection."""
        wait_until(lambda: accepts_connections(self.port), "the listener")
        with TcpRelay(self.port) as relay, channel_to(relay.port, credentials) as channel:
            stream = OpenStream(channel)
            assert stream.echoes()
            yield channel, stream
            assert stream.call.done() or (stream.echoes() and stream.finish())
            assert stream.call.code().name == "OK"
            assert (relay.opened, relay.closed) == (1, set())


@pytest.fixture(scope="module", params=[False, True], ids=["world", "delta-two-workers"])
def running(request):
    with ScriptedServer() as server, EchoBackend() as backend, TcpRelay(backend.port) as upstream:
        config = ads_bootstrap(
            server.port, request.param, clusters=[configs.cluster("backend", upstream.port)]
        )
        with run_matchgate(config, "--concurrency", 2 if request.param else 1):
            stream = server.stream()
            stream.push(CDS)
            yield Stack(stream, backend, upstream)


@pytest.fixture
def stack(running):
    running.port = free_port()
    yield running
    delta = running.xds.delta
    running.xds.push(LDS, **({"removed": ["main"]} if delta else {}))


def denying(tenant):
    rule = (matchers.header("x-tenant", exact=tenant), matchers.action("deny", "DENY"))
    return configs.extension("policy", matchers.RBAC, matcher=matchers.rules(rule, otherwise="allow"))


def verdicts(channel):
    return [unary(channel, metadata={"x-tenant": tenant}).status for tenant in "ab"]


def test_the_next_call_after_the_ack_obeys_a_new_filter_and_the_pool_survives(stack):
    stack.xds.push(LDS, configs.listener(stack.port))
    with stack.client() as (channel, _):
        connections = stack.upstream.opened
        for _ in range(5):
            stack.xds.push(LDS, configs.listener(stack.port, [denying("a")]))
            assert verdicts(channel) == ["PERMISSION_DENIED", "OK"]
            stack.xds.push(LDS, configs.listener(stack.port, [denying("b")]))
            assert verdicts(channel) == ["OK", "PERMISSION_DENIED"]
        assert stack.upstream.opened == connections


def test_ecds_swaps_one_filter(stack):
    discovery = {"config_source": ADS, "type_urls": [f"type.googleapis.com/{matchers.RBAC}"]}
    stack.xds.send(LDS, configs.listener(stack.port, [{"name": "policy", "config_discovery": discovery}]))
    stack.xds.wait_for_names(ECDS, "policy")
    stack.xds.push(ECDS, denying("a"))
    with stack.client() as (channel, _):
        assert verdicts(channel) == ["PERMISSION_DENIED", "OK"]
        stack.xds.push(ECDS, denying("b"))
        assert verdicts(channel) == ["OK", "PERMISSION_DENIED"]


def test_a_bucket_survives_a_swap(stack):
    always = {"default_value": {"numerator": 100}}
    limit = configs.extension(
        "limit",
        matchers.HTTP + "local_ratelimit.v3.LocalRateLimit",
        stat_prefix="limit",
        token_bucket={"max_tokens": 3, "tokens_per_fill": 1, "fill_interval": "3600s"},
        filter_enabled=always,
        filter_enforced=always,
    )
    stack.xds.push(LDS, configs.listener(stack.port, [limit]))
    with stack.client() as (channel, _):
        assert unary(channel).status == "OK"
        stack.xds.push(LDS, configs.listener(stack.port, [denying("a"), limit]))
        assert [unary(channel).status for _ in range(2)] == ["OK", "UNAVAILABLE"]


def test_a_side_stream_and_its_pool_survive_a_swap_and_close_after_their_last_call(stack):
    with ratelimit.QuotaService() as service, TcpRelay(service.port) as side:
        target = {"google_grpc": {"target_uri": f"127.0.0.1:{side.port}"}}
        action = ratelimit.bucket_action({"name": "all"}, reporting_interval="0.2s")
        quota = {"name": "quota", "typed_config": ratelimit.quota(action, rlqs_server=target)}
        stack.xds.push(LDS, configs.listener(stack.port, [quota]))
        with stack.client() as (channel, stream):
            first = wait_until(lambda: service.outboxes.get("shop"), "the quota stream")
            stack.xds.push(LDS, configs.listener(stack.port, [denying("a"), quota]))
            assert verdicts(channel) == ["PERMISSION_DENIED", "OK"]
            wait_until(lambda: ratelimit.totals(service.reports) == (2, 0), "a report after the swap")
            stack.xds.push(LDS, configs.listener(stack.port))
            assert stream.echoes() and service.outboxes["shop"] is first
            assert (side.opened, side.closed) == (1, set())
            assert stream.finish() == "OK"
            wait_until(lambda: side.closed, "the side pool to close")


def test_routes_and_endpoints_move_and_what_is_unused_closes_after_its_last_call(stack):
    xds = stack.xds
    with TcpRelay(stack.backend.port) as old, EchoBackend() as second, EchoBackend() as third:
        xds.send(CDS, eds_cluster("old"))
        xds.wait_for_names(EDS, "old")
        xds.push(EDS, configs.load_assignment("old", old.port))
        xds.send(LDS, rds_listener(stack.port))
        xds.wait_for_names(RDS, "routes")
        xds.push(RDS, routes_to("old"))
        with stack.client() as (channel, stream):
            # The worst order: the route first, the old cluster's removal next, the endpoints last.
            xds.send(RDS, routes_to("new"))
            assert unary(channel).status == "OK"
            xds.send(CDS, eds_cluster("new"), **({"removed": ["old"]} if xds.delta else {}))
            xds.wait_for_names(EDS, "old", "new")
            assert unary(channel).status == "OK"
            xds.push(EDS, configs.load_assignment("new", second.port))
            assert (unary(channel).status, len(second.calls)) == ("OK", 1)
            xds.wait_for_names(EDS, "new")

            moved = OpenStream(channel)
            assert moved.echoes()
            xds.push(EDS, configs.load_assignment("new", third.port))
            assert (unary(channel).status, len(third.calls)) == ("OK", 1)
            assert moved.echoes() and moved.finish() == "OK"

            assert stream.echoes() and not old.closed
            assert stream.finish() == "OK"
            wait_until(lambda: old.closed, "the old pool to close")


def test_a_certificate_rotates_by_sds_and_by_its_files(stack, tmp_path):
    authorities = [trustme.CA(key_type=trustme.KeyType.ECDSA) for _ in range(3)]
    pems = [ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.bytes() for ca in authorities]
    trusting = [grpc.ssl_channel_credentials(ca.cert_pem.bytes()) for ca in authorities]

    def secret(**source):
        return {"name": "identity", "tls_certificate": {"certificate_chain": source, "private_key": source}}

    def handshakes(credentials):
        with channel_to(stack.port, credentials) as channel:
            return unary(channel).status == "OK"

    listener = configs.listener(stack.port)
    listener["filter_chains"][0]["transport_socket"] = configs.extension(
        "tls",
        "envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext",
        common_tls_context={
            "alpn_protocols": ["h2"],
            "tls_certificate_sds_secret_configs": [{"name": "identity", "sds_config": ADS}],
        },
    )
    stack.xds.send(LDS, listener)
    stack.xds.wait_for_names(SDS, "identity")
    assert not accepts_connections(stack.port)
    stack.xds.push(SDS, secret(inline_string=pems[0].decode()))
    with stack.client(trusting[0]) as (channel, _):
        path = tmp_path / "identity.pem"
        path.write_bytes(pems[1])
        stack.xds.push(SDS, secret(filename=str(path)))
        assert [handshakes(each) for each in trusting] == [False, True, False]
        path.write_bytes(pems[2])
        wait_until(lambda: handshakes(trusting[2]), "the file's new certificate")
        assert unary(channel).status == "OK"


def listener_with_nested_matcher(port, depth):
    """Protobuf's parsers stop well short of this depth, so the message is built in place."""

    def opened(holder, message_class, **fields):
        message = message_class(**fields)
        holder.Unpack(message)
        return message

    listener = opened(packed(LDS, configs.listener(port, [denying("a")])), Listener)
    at_manager = listener.filter_chains[0].filters[0].typed_config
    manager = opened(at_manager, http_connection_manager_pb2.HttpConnectionManager)
    innermost = opened(manager.http_filters[0].typed_config, RBAC).matcher
    rbac = RBAC()
    matcher = rbac.matcher
    for _ in range(depth - 1):
        rule = matcher.matcher_list.matchers.add()
        rule.predicate.CopyFrom(innermost.matcher_list.matchers[0].predicate)
        matcher.on_no_match.CopyFrom(innermost.on_no_match)
        matcher = rule.on_match.matcher
    matcher.CopyFrom(innermost)
    manager.http_filters[0].typed_config.Pack(rbac)
    at_manager.Pack(manager)
    return any_pb2.Any(type_url=LDS, value=listener.SerializeToString())


def test_a_matcher_nests_100_deep_and_no_deeper(stack):
    stack.xds.push(LDS, listener_with_nested_matcher(stack.port, 100))
    with stack.client() as (channel, _):
        assert verdicts(channel) == ["PERMISSION_DENIED", "OK"]
        error = stack.xds.exchange(LDS, listener_with_nested_matcher(stack.port, 101)).error_detail.message
        assert error.startswith('listener["main"].filter_chains[0]') and "100" in error.rpartition(": ")[2]
        assert verdicts(channel) == ["PERMISSION_DENIED", "OK"]


def test_a_response_of_over_64_mib_is_accepted(stack):
    stack.xds.push(LDS, configs.listener(stack.port), control_plane={"identifier": "x" * (65 << 20)})
    assert accepts_connections(stack.port)


def test_a_port_in_use_is_refused_and_the_listener_stays_where_it_was(stack):
    stack.xds.push(LDS, configs.listener(stack.port))
    with stack.client() as (channel, _):
        error = stack.xds.exchange(LDS, configs.listener(stack.upstream.port)).error_detail.message
        assert error.startswith('listener["main"].address') and "in use" in error
        assert unary(channel).status == "OK"
