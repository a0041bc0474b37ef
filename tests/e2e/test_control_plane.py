"""`matchgate control-plane` driving Matchgate and real Envoy from the example folder."""

import re
import shutil

import grpc
import pytest
import trustme
from envoy.service.discovery.v3.discovery_pb2 import DiscoveryRequest

from proxy.servers.control_plane.server import ControlPlane
from tests.support import configs
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.examples import EXAMPLES, load_example
from tests.support.processes import MATCHGATE, PROXIES, Process, run_matchgate
from tests.support.waiting import free_port, wait_until
from tests.support.xds_server import CDS, LDS, ads_bootstrap, with_type


def edit(path, *replacements):
    text = path.read_text()
    for old, new in replacements:
        assert str(old) in text
        text = text.replace(str(old), str(new))
    path.write_text(text)


def run_control_plane(folder, port, *flags):
    return Process([MATCHGATE, "control-plane", folder, "--listen", f"127.0.0.1:{port}", *flags], [port])


@pytest.mark.parametrize(
    ("proxy", "api_type"), [("matchgate", "DELTA_GRPC"), ("envoy", "GRPC"), ("envoy", "DELTA_GRPC")]
)
def test_the_example_folder_drives_a_proxy_and_a_move_fails_no_call(proxy, api_type, tmp_path, backend):
    port, xds_port = free_port(), free_port()
    folder = shutil.copytree(EXAMPLES / "control_plane", tmp_path / "v1")
    edit(folder / "listeners.yaml", (10000, port))
    edit(folder / "clusters.yaml", (50051, backend.port))
    current = tmp_path / "current"
    current.symlink_to(folder)
    config = load_example("xds", {18000: xds_port})
    config["dynamic_resources"]["ads_config"]["api_type"] = api_type
    with (
        run_control_plane(current, xds_port) as plane,
        PROXIES[proxy](config, ports=[port]),
        channel_to(port) as channel,
        EchoBackend() as second,
    ):

        def acks(api):
            assert unary(channel).status == "OK"
            return len(re.findall(f"node 'edge-1' ACK {api} ", plane.log))

        wait_until(lambda: all(acks(api) for api in ("cds", "eds", "lds", "rds")), "an ACK of each type")
        assert unary(channel, metadata={"x-tenant": "blocked"}).status == "PERMISSION_DENIED"

        edit(folder / "routes.yaml", ("prefix:", "prefx:"))
        wait_until(lambda: "not pushed" in plane.log, "the broken change")
        assert re.search(r"error: .*routes\.yaml:9: .*prefx", plane.log)

        moved = shutil.copytree(folder, tmp_path / "v2")
        edit(moved / "routes.yaml", ("prefx:", "prefix:"), ("cluster: backend", "cluster: second"))
        edit(moved / "clusters.yaml", ("name: backend", "name: second"), (backend.port, second.port))
        (tmp_path / "next").symlink_to(moved)
        (tmp_path / "next").replace(current)
        wait_until(lambda: acks("cds") == 3, "the new cluster, and the old one's removal")
        assert acks("rds") == 2 and second.calls
        assert "NACK" not in plane.log


def test_resources_are_pushed_from_code_and_a_nack_comes_back(backend):
    port = free_port()
    cluster = with_type(CDS, configs.cluster("backend", backend.port))
    with ControlPlane() as plane, run_matchgate(ads_bootstrap(plane.port)), channel_to(port) as channel:
        plane.publish([cluster, with_type(LDS, configs.listener(port))])
        assert plane.wait_for_answers() == []
        assert unary(channel).status == "OK"
        plane.publish([cluster, with_type(LDS, {"name": "main"})])
        (error,) = plane.wait_for_answers()
        assert error.startswith('listener["main"]')
        assert unary(channel).status == "OK"


def test_mutual_tls_admits_only_the_nodes_of_its_authority_and_a_nack_is_shown(tmp_path):
    ours, theirs = trustme.CA(), trustme.CA()
    ours.cert_pem.write_to_path(tmp_path / "ca.pem")
    ours.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    flags = ["--tls-cert", tmp_path / "server.pem", "--tls-key", tmp_path / "server.pem"]
    port = free_port()

    def fetch(authority):
        node = authority and authority.issue_cert("node")
        identity = (node.private_key_pem.bytes(), node.cert_chain_pems[0].bytes()) if node else ()
        requests = [
            DiscoveryRequest(type_url=CDS, node={"id": "a\nb"}),
            DiscoveryRequest(type_url=CDS, response_nonce="1", error_detail={"message": "no\x1b[0m"}),
        ]
        with channel_to(port, grpc.ssl_channel_credentials(ours.cert_pem.bytes(), *identity)) as channel:
            method = "/envoy.service.discovery.v3.AggregatedDiscoveryService/StreamAggregatedResources"
            call = channel.stream_stream(method)((each.SerializeToString() for each in requests), timeout=30)
            try:
                return len(list(call))
            except grpc.RpcError as error:
                return error.code().name

    folder = EXAMPLES / "control_plane"
    with run_control_plane(folder, port, *flags, "--tls-client-ca", tmp_path / "ca.pem") as plane:
        assert [fetch(None), fetch(theirs), fetch(ours)] == ["UNAVAILABLE", "UNAVAILABLE", 1]
        assert re.search(r"node 'a\\nb' NACK cds \w+: no\\x1b\[0m\n", plane.log)
        plane.popen.terminate()
        assert plane.popen.wait(30) == 0
