"""Settings of an xDS server."""

from config.xds import grpc_stream
from tests.support import configs
from tests.support.xds_rig import ManagerRig
from tests.support.xds_server import ADS, ads_bootstrap, eds_cluster, grpc_api


async def test_retry_back_off_sets_the_wait_for_the_next_stream(monkeypatch):
    monkeypatch.setattr(grpc_stream, "FIRST_RETRY_DELAY", 999)
    monkeypatch.setattr(grpc_stream, "MAX_RETRY_DELAY", 999)
    config = ads_bootstrap(1)
    service = config["dynamic_resources"]["ads_config"]["grpc_services"][0]["envoy_grpc"]
    service["retry_policy"] = {"retry_back_off": {"base_interval": "0.001s"}}
    async with ManagerRig(config) as rig:
        (await rig.stream()).close()
        assert (await rig.stream(1)).requests


async def test_a_server_whose_own_endpoints_come_by_xds_is_warned_of(caplog):
    dynamic = {"ads_config": grpc_api(), "cds_config": ADS}
    async with ManagerRig(configs.bootstrap([], [eds_cluster("xds")], dynamic_resources=dynamic)):
        assert "is of type EDS, so it may wait for its own answer" in caplog.text
