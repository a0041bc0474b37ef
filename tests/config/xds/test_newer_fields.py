"""Fields from xDS that our protos lack."""

import pytest
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
)

from filters.core.chain.context import Options
from tests.support import configs
from tests.support.certificates import Pki, downstream_tls
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import LDS, ads_bootstrap, packed

FIELD_999 = b"\xb8\x3e\x01"
TLS = downstream_tls(Pki().issue("localhost"))


def with_newer_field(place):
    config = configs.listener(1, [configs.extension("rbac", "envoy.extensions.filters.http.rbac.v3.RBAC")])
    config["filter_chains"][0]["transport_socket"] = TLS
    resource = packed(LDS, config)
    listener = Listener.FromString(resource.value)
    chain = listener.filter_chains[0]
    manager = HttpConnectionManager.FromString(chain.filters[0].typed_config.value)
    policy, router = manager.http_filters
    if place in (packs := {"policy": policy, "router": router, "tls": chain.transport_socket}):
        packs[place].typed_config.value += FIELD_999
    else:
        {"listener": listener, "route": manager.route_config.virtual_hosts[0].routes[0]}[
            place
        ].MergeFromString(FIELD_999)
    chain.filters[0].typed_config.Pack(manager)
    resource.Pack(listener)
    return resource


@pytest.mark.parametrize("ignoring", [False, True])
@pytest.mark.parametrize("place", ["listener", "route", "router", "policy", "tls"])
async def test_a_newer_field_passes_only_on_request_and_outside_policy(place, ignoring, caplog):
    config = ads_bootstrap(1, clusters=[configs.cluster("backend", 1)])
    async with ManagerRig(config, Options(ignore_newer_fields=ignoring)) as rig:
        stream, listener = await rig.stream(), with_newer_field(place)
        for version in "12":
            nack = (await stream.exchange(LDS, listener, version=version)).error_detail.message
        passes = ignoring and place not in ("policy", "tls")
        assert ("main" in rig.snapshot.listeners) == passes
        assert ("field number 999 is not known" in nack) != passes
        assert ("is newer than Matchgate" in caplog.text) == passes
        assert rig.total("matchgate_xds_unknown_fields_total") == passes
