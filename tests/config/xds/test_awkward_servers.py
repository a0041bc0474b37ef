"""Servers that do not wait, that repeat themselves, or that send a mistake at a bad moment."""

import pytest
import trustme

from config.build import builder
from config.loading.kinds import Kind
from config.xds import grpc_stream, manager, replies, topics
from config.xds.updates import Verdict
from tests.support import configs, matchers
from tests.support.waiting import until
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import ADS, CDS, ECDS, EDS, LDS, RDS, ads_bootstrap, eds_cluster, rds_listener

both = pytest.mark.parametrize("delta", [False, True], ids=["world", "delta"])
cluster = configs.cluster
AUTHZ = matchers.HTTP + "ext_authz.v3.ExtAuthz"


def bad(name):
    return cluster(name, 1, connect_timeout="-1s")


@both
async def test_a_server_that_does_not_wait_gets_every_answer_without_a_backlog(delta, monkeypatch):
    monkeypatch.setattr(topics, "MIN_REPEAT_GAP", 1000)
    monkeypatch.setattr(topics, "MAX_REPEAT_GAP", 1000)
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        nonces = [stream.send(CDS, bad("a"), version=str(n)) for n in range(10)]
        nonces.append(stream.send(CDS, cluster("a", 1), version="fixed"))
        assert not (await stream.answer_to(nonces[-1])).HasField("error_detail")
        assert [request.response_nonce for request in stream.requests[2:]] == nonces


@both
async def test_a_slowed_nack_holds_up_no_subscription(delta, monkeypatch):
    monkeypatch.setattr(topics, "MIN_REPEAT_GAP", 1000)
    monkeypatch.setattr(topics, "MAX_REPEAT_GAP", 1000)
    broken = configs.load_assignment("a", 70000)
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        stream.send(CDS, eds_cluster("a"))
        assert (await stream.exchange(EDS, broken)).HasField("error_detail")
        stream.send(EDS, broken)
        stream.send(CDS, eds_cluster("a"), eds_cluster("b"))
        await until(lambda: stream.names(EDS) == {"a", "b"})


@both
async def test_endpoints_are_kept_when_their_cluster_goes_and_comes_back_between_two_swaps(delta):
    async with ManagerRig(ads_bootstrap(1, delta)) as rig:
        stream = await rig.stream()
        stream.send(CDS, eds_cluster("a"))
        await until(lambda: stream.names(EDS) == {"a"})
        stream.send(CDS, removed=["a"])
        stream.send(EDS, configs.load_assignment("a", 1))
        await stream.push(CDS, eds_cluster("a"))
        assert rig.clusters == {"a"} and rig.snapshot.clusters["a"].assignment.endpoints


async def test_a_server_that_missed_an_unsubscription_is_asked_once_more(monkeypatch):
    monkeypatch.setattr(grpc_stream, "ASK_AGAIN_AFTER", 0)
    async with ManagerRig(ads_bootstrap(1)) as rig:
        stream = await rig.stream()
        stream.send(CDS, eds_cluster("a"), eds_cluster("b"))
        await stream.push(EDS, configs.load_assignment("a", 1), configs.load_assignment("b", 1), version="7")
        await stream.push(CDS, eds_cluster("a"))
        before = len(stream.of_type(EDS))
        stream.send(CDS, eds_cluster("a"), eds_cluster("b"))
        await until(lambda: len(stream.of_type(EDS)) >= before + 3)
        await stream.push(EDS, configs.load_assignment("b", 1), version="7")
        asked = [("".join(each.resource_names), each.version_info) for each in stream.of_type(EDS)[before:]]
        assert asked == [("ab", "7"), ("a", ""), ("ab", ""), ("ab", "7")]


def test_a_name_that_only_a_stale_answer_carried_is_left_before_it_is_rejoined():
    topic = topics.WorldTopic(Kind.ENDPOINTS)
    topic.subscribe(frozenset("a"))
    topic.take_request(0)
    topic.unanswered += (topics.Unanswered(nonce, 0, Verdict(nonce, "", True)) for nonce in "12")
    topic.subscribe(frozenset("ab"))
    assert topic.take_request(0).resource_names == ["a", "b"]
    topic.subscribe(frozenset("a"))
    topic.subscribe(frozenset("ab"))
    assert [topic.take_request(0).resource_names for _ in range(2)] == [["a"], ["a", "b"]]


async def test_the_status_keeps_the_newest_version_when_an_older_ack_was_held(monkeypatch):
    monkeypatch.setattr(replies, "MAX_ACK_HOLD", 1000)
    async with ManagerRig(ads_bootstrap(1)) as rig:
        stream = await rig.stream()
        stream.send(CDS, eds_cluster("a"), version="1")
        nonce = stream.send(CDS, eds_cluster("a"), version="2")
        await stream.push(EDS, configs.load_assignment("a", 1))
        assert (await stream.answer_to(nonce)).version_info == "2"
        assert rig.manager.status()["types"]["cds"]["version"] == "2"


async def test_a_new_delta_stream_names_a_cluster_that_came_without_a_version():
    async with ManagerRig(ads_bootstrap(1, delta=True)) as rig:
        stream = await rig.stream()
        await stream.push(CDS, cluster("a", 1), version="")
        stream.close()
        assert dict((await rig.stream(1)).of_type(CDS)[0].initial_resource_versions) == {"a": ""}


@both
@pytest.mark.parametrize(
    "mistake",
    [{"routes": [configs.route(cluster="nope")]}, {"request_timeout": "-1s"}],
    ids=["with the others", "alone"],
)
async def test_a_listener_outlasts_a_bad_replacement_of_another_name(delta, mistake):
    config = ads_bootstrap(1, delta, clusters=[cluster("backend", 1)])
    del config["dynamic_resources"]["cds_config"]
    async with ManagerRig(config) as rig:
        stream = await rig.stream()
        await stream.push(LDS, configs.listener(1, name="old"))
        answer = await stream.exchange(LDS, configs.listener(1, name="new", **mistake), removed=["old"])
        assert answer.HasField("error_detail") and set(rig.snapshot.listeners) == {"old"}
        await stream.push(LDS, removed=["new"], version="2")
        assert not rig.snapshot.listeners


async def test_a_bad_resource_that_is_resent_is_read_again_only_when_its_file_changes(tmp_path, monkeypatch):
    read, parse = [], builder.parse
    monkeypatch.setattr(
        builder, "parse", lambda each, *more: read.append(each.key.name) or parse(each, *more)
    )
    tls = configs.extension(
        "tls",
        "envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
        common_tls_context={"validation_context": {"trusted_ca": {"filename": f"{tmp_path}/ca"}}},
    )
    secured = cluster("a", 1, transport_socket=tls)
    async with ManagerRig(ads_bootstrap(1)) as rig:
        stream = await rig.stream()
        for _ in range(3):
            assert "cannot read" in (await stream.exchange(CDS, secured)).error_detail.message
        assert read.count("a") == 1
        trustme.CA().cert_pem.write_to_path(tmp_path / "ca")
        await stream.push(CDS, secured)


@pytest.mark.parametrize("place", ["listener", "ecds", "route"])
async def test_a_half_rotated_google_grpc_key_pair_holds_up_no_update(place, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(manager, "POLL_INTERVAL", 0.01)
    first, second = (trustme.CA().issue_cert("localhost") for _ in range(2))
    first.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    first.private_key_pem.write_to_path(tmp_path / "key")
    files = {"cert_chain": {"filename": f"{tmp_path}/cert"}, "private_key": {"filename": f"{tmp_path}/key"}}
    files["root_certs"] = {"inline_string": trustme.CA().cert_pem.bytes().decode()}
    secured = {
        "google_grpc": {"target_uri": "127.0.0.1:1", "channel_credentials": {"ssl_credentials": files}}
    }
    service = {"envoy_grpc": {"cluster_name": "backend"}} if place == "route" else secured
    authz = configs.extension("authz", AUTHZ, grpc_service=service)
    discovery = {"config_source": ADS, "type_urls": [f"type.googleapis.com/{AUTHZ}"]}
    filters = [{"name": "authz", "config_discovery": discovery} if place == "ecds" else authz]
    override = {"authz": configs.typed(AUTHZ + "PerRoute", check_settings={"grpc_service": secured})}

    def routes(prefix):
        own = override if place == "route" else {}
        return configs.route_config([configs.route(prefix, typed_per_filter_config=own)])

    def presents(pair):
        (spec,) = (spec for name, spec in rig.snapshot.clusters.items() if name.startswith("google_grpc"))
        return pair.cert_chain_pems[0].bytes() in spec.transport.tls.key_pairs[0].chain

    async with ManagerRig(ads_bootstrap(1, clusters=[cluster("backend", 1)])) as rig:
        stream = await rig.stream()
        stream.send(LDS, rds_listener(1, filters=filters))
        if place == "ecds":
            await stream.push(ECDS, authz)
        await stream.push(RDS, routes("/a"))
        second.cert_chain_pems[0].write_to_path(tmp_path / "cert")
        await stream.push(RDS, routes("/b"))
        await stream.push(LDS, rds_listener(2, filters=filters))
        assert presents(first) and "does not belong to the certificate" in caplog.text
        second.private_key_pem.write_to_path(tmp_path / "key")
        await until(lambda: presents(second))
