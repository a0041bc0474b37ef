"""Resources from files, the bootstrap's reload, and certificate files that change."""

import json
import os

import pytest
import trustme

from config.xds import manager, polling
from config.xds.watching import FileChanges
from filters.core.reading.errors import ConfigError
from tests.support import configs
from tests.support.waiting import until
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import CDS, RDS, ads_bootstrap, rds_listener, routes_to, with_type

cluster = configs.cluster


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(polling, "POLL_INTERVAL", 0.01)
    monkeypatch.setattr(manager, "POLL_INTERVAL", 0.01)


def write(path, url, *resources):
    path.parent.mkdir(exist_ok=True)
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps({"resources": [with_type(url, each) for each in resources]}, indent=1))
    draft.replace(path)


def from_file(path, **fields):
    source = {"path_config_source": {"path": str(path), **fields}}
    return configs.bootstrap([], [], dynamic_resources={"cds_config": source})


def test_a_change_is_reported_once_and_only_when_it_has_stopped(tmp_path):
    path, changes = tmp_path / "a", FileChanges()
    seen = []
    for text in ["a", None, "ab", "abc", None, None]:
        if text:
            path.write_text(text)
        seen.append(changes.poll([path]))
    assert seen == [False, False, False, False, True, False]


@pytest.mark.parametrize("watched", [False, True])
async def test_a_kubernetes_symlink_swap_is_noticed(tmp_path, watched):
    write(tmp_path / "..1/cds.json", CDS, cluster("a", 1))
    (tmp_path / "..data").symlink_to("..1")
    (tmp_path / "cds.json").symlink_to("..data/cds.json")
    fields = {"watched_directory": {"path": str(tmp_path)}} if watched else {}
    async with ManagerRig(from_file(tmp_path / "cds.json", **fields)) as rig:
        await rig.manager.ready.wait()
        assert rig.clusters == {"a"}
        write(tmp_path / "..2/cds.json", CDS, cluster("b", 1))
        (tmp_path / "..next").symlink_to("..2")
        os.replace(tmp_path / "..next", tmp_path / "..data")
        await until(lambda: rig.clusters == {"b"})


async def test_a_mistake_in_a_file_costs_only_its_resource(tmp_path):
    path = tmp_path / "cds.json"
    write(path, CDS, cluster("a", 1), cluster("b", 1))

    def nack():
        return (rig.manager.status()["types"]["cds"]["last_nack"] or {}).get("error", "")

    async with ManagerRig(from_file(path)) as rig:
        await rig.manager.ready.wait()
        write(path, CDS, cluster("a", 1, typo=1), cluster("b", 1, connect_timeout="-1s"), cluster("c", 1))
        error = await until(nack)
        assert rig.clusters == {"a", "b", "c"}
        assert "resources[0].typo" in error and error.count(f"{path}:") == 2
        assert "resources[1].connect_timeout" in error
        path.write_text("{")
        await until(lambda: nack() != error)
        path.unlink()
        await until(lambda: not rig.manager.status()["servers"][0]["connected"])
        assert rig.clusters == {"a", "b", "c"}
        write(path, CDS)
        await until(lambda: not rig.clusters)


async def test_a_file_is_read_again_for_a_name_that_is_newly_needed(tmp_path):
    write(tmp_path / "rds.json", RDS, routes_to("a", "one"), routes_to("a", "two"))
    source = {"path": str(tmp_path / "rds.json")}
    async with ManagerRig(configs.bootstrap([rds_listener(1, "one", source)], [cluster("a", 1)])) as rig:
        await rig.manager.ready.wait()
        rig.write(configs.bootstrap([rds_listener(1, "two", source)], [cluster("a", 1)]))
        assert await rig.manager.reload()
        await until(lambda: {key.name for key in rig.manager.resources} == {"main", "two", "a"})


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (configs.bootstrap([configs.listener(1)], [cluster("b", 1)]), "backend"),
        (configs.bootstrap([], [cluster("b", 1), cluster("c", 1, connect_timeout="-1s")]), "negative"),
        (
            configs.bootstrap([], [cluster("b", 1)], node={"id": "other"}),
            "node: changing this needs a restart",
        ),
        (configs.bootstrap([rds_listener(1)], []), "ads_config"),
        ({"static_resource": {}}, "static_resource"),
    ],
)
async def test_a_reload_applies_whole_or_not_at_all(broken, message, caplog):
    async with ManagerRig(configs.bootstrap([], [cluster("a", 1)])) as rig:
        rig.write(broken)
        assert not await rig.manager.reload()
        assert message in caplog.text and f"{rig.path}:1: " in caplog.text
        assert message in rig.manager.status()["reload_error"]["error"]
        assert rig.clusters == {"a"}
        rig.write(configs.bootstrap([], [cluster("b", 1)]))
        assert await rig.manager.reload()
        assert rig.clusters == {"b"} and rig.manager.status()["reload_error"] is None


async def test_a_reload_keeps_dynamic_resources_and_the_xds_cluster():
    async with ManagerRig(ads_bootstrap(1)) as rig:
        await (await rig.stream()).push(CDS, cluster("dynamic", 1))
        rig.write(ads_bootstrap(1, clusters=[cluster("static", 1)]))
        assert await rig.manager.reload()
        assert rig.clusters == {"dynamic", "static"}
        config = ads_bootstrap(1)
        del config["static_resources"]
        rig.write(config)
        assert not await rig.manager.reload()


async def test_a_half_rotated_key_pair_keeps_the_last_good_one_and_holds_up_no_update(tmp_path, caplog):
    first, second = (trustme.CA().issue_cert("localhost") for _ in range(2))
    first.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    first.private_key_pem.write_to_path(tmp_path / "key")
    files = {
        "certificate_chain": {"filename": f"{tmp_path}/cert"},
        "private_key": {"filename": f"{tmp_path}/key"},
    }
    tls = configs.extension(
        "tls",
        "envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
        common_tls_context={"tls_certificates": [files]},
    )
    async with ManagerRig(ads_bootstrap(1, clusters=[cluster("a", 1, transport_socket=tls)])) as rig:

        def pem():
            return rig.snapshot.clusters["a"].transport.tls.key_pairs[0].chain

        stream = await rig.stream()
        second.cert_chain_pems[0].write_to_path(tmp_path / "cert")
        await until(lambda: "does not belong to the certificate" in caplog.text)
        await stream.push(CDS, cluster("b", 1))
        assert rig.clusters == {"a", "b"} and first.cert_chain_pems[0].bytes() in pem()
        second.private_key_pem.write_to_path(tmp_path / "key")
        await until(lambda: second.cert_chain_pems[0].bytes() in pem())


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({}, "cds_config: one of ads, self"),
        ({"ads": {}}, "cds_config.ads: the bootstrap has no dynamic_resources.ads_config"),
        ({"self": {}}, "cds_config.self: only a resource that came from a server"),
        ({"path": "absent.yaml"}, "cds_config.path: there is no file 'absent.yaml'"),
        ({"path": __file__, "resource_api_version": "V2"}, "resource_api_version: only V3"),
        ({"path": __file__, "authorities": [{"name": "a"}]}, "authorities: Matchgate does not support"),
        ({"api_config_source": {}}, "api_type: must be GRPC, DELTA_GRPC or REST"),
        ({"api_config_source": {"api_type": "GRPC"}}, "grpc_services: at least one"),
        ({"api_config_source": {"api_type": "REST", "cluster_names": ["a"]}}, "refresh_delay: a REST source"),
        (
            {"api_config_source": {"api_type": "REST", "cluster_names": ["b"]}},
            "cluster_names[0]: an xDS server",
        ),
    ],
)
async def test_a_bad_source_stops_the_start(source, message):
    with pytest.raises(ConfigError) as caught:
        async with ManagerRig(
            configs.bootstrap([], [cluster("a", 1)], dynamic_resources={"cds_config": source})
        ):
            pass
    assert message in str(caught.value) and ".json:1: dynamic_resources.cds_config" in str(caught.value)
