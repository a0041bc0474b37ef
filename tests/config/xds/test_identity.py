"""A resource is known by its source and its name."""

import json

import pytest

from config.loading.kinds import Kind
from tests.support import configs
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.certificates import Pki, downstream_tls, inline
from tests.support.processes import PROXIES
from tests.support.waiting import free_port, until
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import (
    CDS,
    ECDS,
    EDS,
    LDS,
    RDS,
    SDS,
    ads_bootstrap,
    eds_cluster,
    rds_listener,
    routes_to,
    with_type,
)

RBAC = "envoy.extensions.filters.http.rbac.v3.RBAC"
OK, DENIED, UNAVAILABLE = "OK", "PERMISSION_DENIED", "UNAVAILABLE"


def discovered(source, **fields):
    urls = [f"type.googleapis.com/{RBAC}"]
    return {"name": "f", "config_discovery": {"config_source": source, "type_urls": urls, **fields}}


def outcome(port, credentials=None):
    with channel_to(port, credentials) as channel:
        return unary(channel).status


@pytest.mark.parametrize("proxy", PROXIES)
def test_two_sources_each_have_their_own_resource_of_one_name(tmp_path, proxy):
    def source(url, resource):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.json"
        path.write_text(json.dumps({"resources": [with_type(url, resource)]}))
        return {"path_config_source": {"path": str(path)}}

    def filtered(**rules):
        return [discovered(source(ECDS, {"name": "f", "typed_config": configs.typed(RBAC, **rules)}))]

    def trust(authority):
        return {"name": "ca", "validation_context": {"trusted_ca": inline(authority.pem)}}

    def trusting(name, **sds):
        listener = configs.listener(ports[name], name=name)
        socket = downstream_tls(first.issue("127.0.0.1"), required=True)
        socket["typed_config"]["common_tls_context"]["validation_context_sds_secret_config"] = {
            "name": "ca",
            **sds,
        }
        listener["filter_chains"][0]["transport_socket"] = socket
        return listener

    def hosts(name, port):
        cluster = eds_cluster(name, source(EDS, configs.load_assignment("same", port)))
        cluster["eds_cluster_config"]["service_name"] = "same"
        return cluster

    first, second, third = Pki(), Pki(), Pki()
    names = ["deny", "allow", "rds-up", "rds-down", "eds-up", "eds-down", "first", "second", "static"]
    ports = {name: free_port() for name in names}
    with EchoBackend() as backend:
        listeners = [
            configs.listener(ports["deny"], filtered(rules={}), name="deny"),
            configs.listener(ports["allow"], filtered(), name="allow"),
            rds_listener(ports["rds-up"], source=source(RDS, routes_to("backend")), name="rds-up"),
            rds_listener(ports["rds-down"], source=source(RDS, routes_to("down")), name="rds-down"),
            configs.listener(ports["eds-up"], routes=[configs.route(cluster="backend")], name="eds-up"),
            configs.listener(ports["eds-down"], routes=[configs.route(cluster="down")], name="eds-down"),
            trusting("first", sds_config=source(SDS, trust(first))),
            trusting("second", sds_config=source(SDS, trust(second))),
            trusting("static"),
        ]
        config = configs.bootstrap(listeners, [hosts("backend", backend.port), hosts("down", free_port())])
        config["static_resources"]["secrets"] = [trust(third)]
        with PROXIES[proxy](config):
            assert [outcome(ports[name]) for name in names[:6]] == [DENIED, OK] + [OK, UNAVAILABLE] * 2
            for own, name in zip((first, second, third), names[6:], strict=True):
                for authority in (first, second, third):
                    credentials = first.credentials(authority.issue("client"))
                    assert outcome(ports[name], credentials) == (OK if authority is own else UNAVAILABLE)


async def test_a_second_spelling_of_a_source_gets_what_the_first_holds():
    async with ManagerRig(ads_bootstrap(1)) as rig:
        stream, first = await rig.stream(), rds_listener(1, name="a")
        await stream.push(CDS, configs.cluster("backend", 1))
        stream.send(LDS, first)
        await stream.push(RDS, routes_to("backend"))
        await stream.push(LDS, first, rds_listener(2, source={"self": {}}, name="b"))
        assert set(rig.snapshot.listeners) == {"a", "b"}
        await stream.push(RDS, {"name": "routes"}, version="2")
        await until(
            lambda: {v for k, v in rig.manager.live_versions().items() if k.kind is Kind.ROUTES} == {"2"}
        )


async def test_a_default_config_must_be_among_the_type_urls():
    default = configs.typed("envoy.extensions.filters.http.header_mutation.v3.HeaderMutation")
    async with ManagerRig(ads_bootstrap(1)) as rig:
        listener = configs.listener(1, [discovered({"ads": {}}, default_config=default)])
        answer = await (await rig.stream()).exchange(LDS, listener)
        assert "default_config: envoy.extensions.filters.http.header_mutation" in answer.error_detail.message
        assert "not among the type_urls" in answer.error_detail.message
