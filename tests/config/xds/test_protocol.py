"""The gRPC client's side of the conversation, with the test playing the server."""

import asyncio
import logging

import pytest
from envoy.service.discovery.v3.discovery_pb2 import Resource
from google.protobuf.any_pb2 import Any

from config.loading.kinds import Key, Kind, ResourceErrors
from config.xds import grpc_stream, replies
from filters.core.base.status import Status
from filters.core.reading.errors import Where
from tests.support import configs
from tests.support.waiting import settle, until
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import (
    CDS,
    ECDS,
    EDS,
    LDS,
    RDS,
    ads_bootstrap,
    eds_cluster,
    grpc_api,
    packed,
    rds_listener,
    routes_to,
)

both = pytest.mark.parametrize("delta", [False, True], ids=["world", "delta"])
cluster = configs.cluster


def bad(name):
    return cluster(name, 1, connect_timeout="-1s")


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(grpc_stream, "FIRST_RETRY_DELAY", 0.001)


@both
async def test_an_ack_follows_the_swap(delta):
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        assert [(r.type_url, r.node.id, r.node.user_agent_name) for r in stream.requests] == [
            (CDS, "test", "matchgate"),
            (LDS, "test", "matchgate"),
        ]
        assert stream.names(CDS) == stream.names(LDS) == set()
        rig.gate.clear()
        stream.send(CDS, cluster("a", 1), version="7")
        await until(lambda: rig.installing)
        await settle()
        assert len(stream.requests) == 2
        rig.gate.set()
        await until(lambda: len(stream.requests) == 3)
        assert rig.clusters == {"a"}
        assert not rig.manager.ready.is_set()
        await stream.push(LDS)
        assert rig.manager.ready.is_set()
        assert delta or stream.requests[2].version_info == "7"


@both
async def test_good_resources_apply_and_a_bad_one_keeps_its_last_good_form(delta):
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        await stream.push(CDS, cluster("a", 1), version="1")
        before = rig.snapshot.clusters["a"]
        nack = await stream.exchange(CDS, bad("a"), cluster("b", 1), version="2")
        assert nack.error_detail.code == Status.INVALID_ARGUMENT
        assert nack.error_detail.message == 'cluster["a"].connect_timeout: a duration cannot be negative'
        assert delta or nack.version_info == "1"
        assert rig.clusters == {"a", "b"}
        assert rig.snapshot.clusters["a"] == before
        status = rig.status("cds", "a")
        assert (status["state"], status["version"], status["last_nack"]["version"]) == ("live", "1", "2")
        assert rig.total("matchgate_xds_updates_total", type="cds", outcome="rejected") == 1
        assert rig.total("matchgate_xds_resources", type="cds", state="live") == 3


@pytest.mark.parametrize(
    ("resource", "message"),
    [
        (Any(type_url=CDS, value=b"\xff"), "resources[0]: not a valid envoy.config.cluster.v3.Cluster"),
        (packed(LDS, {"name": "a"}), "resources[0]: expected envoy.config.cluster.v3.Cluster, not"),
        (Any(type_url="nonsense"), "resources[0]: expected envoy.config.cluster.v3.Cluster, not 'nonsense'"),
        ({}, "resources[0]: a resource needs a name"),
        (Any(type_url=CDS, value=b"\x0a\x01a\x22\x01\xff"), 'cluster["a"]: not a valid'),
    ],
)
async def test_an_unreadable_resource_is_refused_and_deletes_nothing(resource, message):
    async with ManagerRig(ads_bootstrap(1)) as rig:
        stream = await rig.stream()
        await stream.push(CDS, cluster("a", 1))
        nack = await stream.exchange(CDS, resource, cluster("b", 1))
        assert nack.error_detail.message.startswith(message)
        assert rig.clusters == {"a", "b"}


@both
async def test_duplicates_and_static_names_are_refused(delta):
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        nack = await stream.exchange(
            CDS, cluster("a", 1), cluster("a", 2), cluster("xds", 2), cluster("b", 1)
        )
        assert "'a' is sent more than once" in nack.error_detail.message
        assert 'cluster["xds"]: the bootstrap has a static resource' in nack.error_detail.message
        assert rig.clusters == {"b"}
        await stream.push(CDS, **({"removed": ["b", "xds"]} if delta else {}))
        assert set(rig.snapshot.clusters) == {"xds"}


@both
async def test_a_new_stream_has_the_versions_and_names_but_no_nonce(delta):
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        stream.send(CDS, eds_cluster("a"), version="c1")
        await stream.push(EDS, configs.load_assignment("a", 1), version="e1")
        await stream.exchange(CDS, bad("a"), version="c2")
        stream.close()
        assert not rig.manager.status()["servers"][0]["connected"]
        again = await rig.stream(1)
        requests = {request.type_url: request for request in again.requests}
        assert again.names(EDS) == {"a"}
        assert not any(r.response_nonce or r.HasField("error_detail") for r in requests.values())
        if delta:
            versions = {url: dict(request.initial_resource_versions) for url, request in requests.items()}
            assert versions == {CDS: {"a": "c1"}, EDS: {"a": "e1"}, LDS: {}}
        else:
            assert {url: r.version_info for url, r in requests.items()} == {CDS: "c1", EDS: "e1", LDS: ""}
        assert rig.clusters == {"a"}


@both
async def test_a_response_that_outlives_its_stream_counts_but_is_not_answered(delta):
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        stream.send(CDS, cluster("a", 1), version="9")
        stream.close()
        first, _ = (await rig.stream(1)).requests
        assert first.response_nonce == ""
        assert (first.initial_resource_versions["a"] if delta else first.version_info) == "9"


async def test_retries_back_off_and_cycle_through_the_servers(monkeypatch):
    config = ads_bootstrap(1, clusters=[cluster("second", 2)])
    config["dynamic_resources"]["ads_config"]["grpc_services"].append(
        {"envoy_grpc": {"cluster_name": "second"}}
    )
    delays = []
    real = grpc_stream.Backoff.next_delay
    monkeypatch.setattr(grpc_stream.Backoff, "next_delay", lambda self: delays.append(real(self)) or 0)
    async with ManagerRig(config) as rig:
        for number in range(5):
            (await rig.stream(number)).close()
        stream = await rig.stream(5)
        await stream.push(CDS)
        stream.close()
        assert [target.cluster for target in rig.targets] == ["xds", "second"] * 3
        assert delays[4] >= 0.008 and delays[5] <= 0.001


@both
async def test_unused_subscriptions_are_dropped_and_unasked_resources_ignored(delta):
    async with ManagerRig(ads_bootstrap(1, delta, clusters=[cluster("backend", 1)])) as rig:
        stream = await rig.stream()
        stream.send(LDS, rds_listener(1))
        await stream.push(RDS, routes_to("backend"), {"name": "other", "vhds": {}})
        assert Key(Kind.ROUTES, "other") not in rig.manager.resources
        stream.send("type.googleapis.com/envoy.service.runtime.v3.Runtime")
        await stream.push(LDS, configs.listener(1))
        assert stream.names(RDS) == set()
        assert len(stream.of_type(CDS)) == 1, "naming a cluster would end the wildcard"
        assert Key(Kind.ROUTES, "routes") not in rig.manager.resources
        stream.close()
        assert {request.type_url for request in (await rig.stream(1)).requests} == {CDS, LDS}


@both
async def test_the_ack_of_a_warming_resource_waits_for_a_prompt_server(delta, monkeypatch):
    monkeypatch.setattr(replies, "MAX_ACK_HOLD", 60)
    source = {"ads": {}, "initial_fetch_timeout": "0s"}
    async with ManagerRig(ads_bootstrap(1, delta, source)) as rig:
        stream = await rig.stream()
        nonce = stream.send(CDS, eds_cluster("a", source))
        await until(lambda: stream.names(EDS) == {"a"})
        assert rig.status("cds", "a")["state"] == "warming"
        assert rig.status("eds", "a")["state"] == "requested"
        assert nonce not in [request.response_nonce for request in stream.requests]
        stream.send(EDS, configs.load_assignment("a", 1))
        await stream.answer_to(nonce)
        assert rig.clusters == {"a"}


@both
async def test_a_server_that_waits_for_the_ack_gets_it(delta, monkeypatch):
    monkeypatch.setattr(replies, "MAX_ACK_HOLD", 0.01)
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        await stream.push(CDS, eds_cluster("a"))
        assert rig.clusters == set()
        await stream.push(EDS, configs.load_assignment("a", 1))
        assert rig.clusters == {"a"}


async def test_a_silent_server_delays_readiness_only_by_the_timeout():
    source = {"ads": {}, "initial_fetch_timeout": "0.05s"}
    async with ManagerRig(ads_bootstrap(1, source=source, listeners=[rds_listener(1, source=source)])) as rig:
        await asyncio.wait_for(rig.manager.ready.wait(), 30)
        assert set(rig.snapshot.listeners) == {"main"}
        assert rig.status("rds", "routes")["state"] == "missing"


async def test_what_the_proxy_cannot_install_is_refused_alone():
    def refuse(snapshot):
        if "b" in snapshot.listeners:
            error = (Where('listener["b"]') / "address").error("the port is in use")
            raise ResourceErrors({Key(Kind.LISTENER, "b"): error})

    async with ManagerRig(ads_bootstrap(1, clusters=[cluster("backend", 1)])) as rig:
        rig.before_install = refuse
        stream = await rig.stream()
        listeners = configs.listener(1, name="a"), configs.listener(2, name="b")
        nack = await stream.exchange(LDS, *listeners)
        assert nack.error_detail.message == 'listener["b"].address: the port is in use'
        assert set(rig.snapshot.listeners) == {"a"}
        rig.before_install = lambda snapshot: None
        await stream.push(LDS, *listeners)
        assert set(rig.snapshot.listeners) == {"a", "b"}


async def test_a_new_listener_cannot_take_the_port_of_a_live_one():
    async with ManagerRig(ads_bootstrap(1, clusters=[cluster("backend", 1)])) as rig:
        stream = await rig.stream()
        await stream.push(LDS, configs.listener(1, name="m"))
        for name in "az":
            listeners = sorted(
                [configs.listener(1, name=n) for n in (name, "m")], key=lambda each: each["name"]
            )
            assert (await stream.exchange(LDS, *listeners)).error_detail.message
            assert set(rig.snapshot.listeners) == {"m"}


async def test_a_crash_in_the_proxy_refuses_the_update_and_the_next_one_applies():
    async with ManagerRig(ads_bootstrap(1)) as rig:
        stream = await rig.stream()
        rig.before_install = lambda snapshot: 1 / 0
        assert "internal error" in (await stream.exchange(CDS, cluster("a", 1))).error_detail.message
        rig.before_install = lambda snapshot: None
        await stream.push(CDS, cluster("a", 1))
        assert rig.clusters == {"a"}


async def test_updates_during_a_build_are_coalesced_and_each_is_answered_in_order():
    async with ManagerRig(ads_bootstrap(1)) as rig:
        stream = await rig.stream()
        installs = rig.installs
        count = grpc_stream.MAX_UNANSWERED
        nonces = [stream.send(CDS, cluster(f"c{n}", 1), version=str(n)) for n in range(count)]
        assert stream.side.paused
        await stream.answer_to(nonces[-1])
        assert [request.response_nonce for request in stream.requests[2:]] == nonces
        assert (rig.installs - installs, rig.clusters) == (1, {f"c{count - 1}"})
        assert not stream.side.paused


@both
async def test_repeated_nacks_slow_down_and_are_logged_once(delta, caplog):
    caplog.set_level(logging.WARNING)
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        started = asyncio.get_running_loop().time()
        for _ in range(5):
            await stream.exchange(CDS, bad("a"))
        assert asyncio.get_running_loop().time() - started >= 0.29
        assert len([record for record in caplog.records if "rejected" in record.getMessage()]) == 1


async def test_rate_limit_settings_and_node_on_first_message_only():
    api = {
        "rate_limit_settings": {"max_tokens": 3, "fill_rate": 0.001},
        "set_node_on_first_message_only": True,
    }
    async with ManagerRig(ads_bootstrap(1, api=api)) as rig:
        stream = await rig.stream()
        await stream.push(LDS)
        stream.send(CDS, cluster("a", 1))
        await until(lambda: rig.total("matchgate_xds_updates_total", type="cds"))
        assert [request.HasField("node") for request in stream.requests] == [True, False, False]


async def test_bytes_that_are_no_response_restart_the_stream():
    async with ManagerRig(ads_bootstrap(1)) as rig:
        stream = await rig.stream()
        stream.side.answer(b"\xff")
        await rig.stream(1)
        assert stream.side.cancelled


@both
async def test_a_ttl_removes_a_resource_and_a_heartbeat_changes_only_the_ttl(delta):
    def wrapped(name, ttl, **fields):
        wrapper = Resource(name=name, version="1", ttl=ttl, **fields)
        if delta:
            return wrapper
        result = Any()
        result.Pack(wrapper)
        return result

    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        await stream.push(
            CDS, *(wrapped(n, {"seconds": 99}, resource=packed(CDS, cluster(n, 1))) for n in "ab")
        )
        await stream.push(CDS, wrapped("a", {"nanos": 1_000_000}))
        await until(lambda: rig.clusters == {"b"})
        stream.close()
        first = (await rig.stream(1)).requests[0]
        assert set(first.initial_resource_versions) == {"b"} if delta else first.version_info == ""


@both
async def test_a_resource_error_is_shown_and_keeps_the_resource(delta):
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        await stream.push(CDS, cluster("a", 1))
        error = {"resource_name": {"name": "a"}, "error_detail": {"code": 7, "message": "not yours"}}
        await stream.push(CDS, resource_errors=[error])
        assert rig.clusters == {"a"}
        assert rig.status("cds", "a")["server_error"] == "PERMISSION_DENIED: not yours"


@both
async def test_a_stream_for_each_type_opens_and_closes_with_the_need(delta):
    source, own = {"api_config_source": grpc_api(delta)}, {"self": {}}
    config = configs.bootstrap([], [cluster("xds", 1)], dynamic_resources={"cds_config": source})
    async with ManagerRig(config) as rig:
        clusters = await rig.stream()
        clusters.send(CDS, eds_cluster("a", own))
        endpoints = await rig.stream(1)
        verb = "Delta" if delta else "Stream"
        assert [clusters.method, endpoints.method] == [
            f"/envoy.service.cluster.v3.ClusterDiscoveryService/{verb}Clusters",
            f"/envoy.service.endpoint.v3.EndpointDiscoveryService/{verb}Endpoints",
        ]
        await endpoints.push(EDS, configs.load_assignment("a", 1))
        assert "type_url: expected" in (await clusters.answer_to(clusters.send(LDS))).error_detail.message
        assert rig.clusters == {"a"}
        await clusters.push(CDS, cluster("a", 1))
        assert endpoints.side.cancelled


async def test_a_default_filter_config_serves_at_once_if_it_asks_for_no_warming():
    name = "envoy.extensions.filters.http.rbac.v3.RBAC"

    def listener(number, eager):
        discovery = {
            "config_source": {"ads": {}},
            "type_urls": [f"type.googleapis.com/{name}"],
            "default_config": configs.typed(name),
            "apply_default_config_without_warming": eager,
        }
        return configs.listener(number, [{"name": "policy", "config_discovery": discovery}], name=str(eager))

    async with ManagerRig(ads_bootstrap(1, True, clusters=[cluster("backend", 1)])) as rig:
        stream = await rig.stream()
        stream.send(LDS, listener(1, True), listener(2, False))
        await until(lambda: stream.names(ECDS) == {"policy"})
        assert set(rig.snapshot.listeners) == {"True"}
        await stream.push(ECDS, configs.extension("policy", name))
        assert set(rig.snapshot.listeners) == {"True", "False"}
        other = configs.extension("policy", "envoy.extensions.filters.http.header_mutation.v3.HeaderMutation")
        assert "HeaderMutation" in (await stream.exchange(ECDS, other)).error_detail.message
        await stream.push(ECDS, removed=["policy"])
        assert Key(Kind.EXTENSION, "policy") not in rig.manager.resources
