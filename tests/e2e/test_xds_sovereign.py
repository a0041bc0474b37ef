"""The REST client against sovereign, a third-party control plane."""

import json
import sys
from pathlib import Path

import pytest

from tests.support import configs
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.processes import Process, run_matchgate
from tests.support.waiting import free_port, wait_until
from tests.support.xds_server import eds_cluster, rds_listener, routes_to

PYTHON = Path(sys.prefix) / "sovereign/bin/python"
TYPES = ("listeners", "routes", "clusters", "endpoints")
SOURCE = {
    "api_config_source": {
        "api_type": "REST",
        "cluster_names": ["sovereign"],
        "refresh_delay": "0.05s",
        "request_timeout": "30s",
    }
}
# A sovereign template, which runs at each request.
TEMPLATE = """
import json, pathlib

def call(discovery_request, **context):
    print("NACK:", discovery_request.error_detail)
    return json.loads(pathlib.Path(__file__).with_suffix(".json").read_text())
"""


def publish(folder, **resources):
    for name, listed in resources.items():
        (folder / "draft").write_text(json.dumps(listed))
        (folder / "draft").replace(folder / f"{name}.json")


def run_sovereign(folder, port):
    if not PYTHON.exists():
        pytest.skip("sovereign is not installed; `make test` installs it")
    templates = []
    for name in TYPES:
        (folder / f"{name}.py").write_text(TEMPLATE)
        spec = {"protocol": "python", "serialization": "raw", "path": str(folder / f"{name}.py")}
        templates.append({"type": name, "spec": spec})
    (folder / "sovereign.yaml").write_text(json.dumps({"templates": {"default": templates}}))
    # One process, on loopback. Its own launcher forks workers, and by default listens on every address.
    code = f"import uvicorn, sovereign.app as s; uvicorn.run(s.app, host='127.0.0.1', port={port})"
    environment = {"SOVEREIGN_CONFIG": f"file://{folder}/sovereign.yaml", "SOVEREIGN_HOST": "127.0.0.1"}
    return Process([PYTHON, "-u", "-c", code], [port], env=environment, cwd=folder)


def test_sovereign_configures_the_proxy_moves_a_route_and_hears_of_a_nack(tmp_path, backend):
    port, xds_port = free_port(), free_port()
    clusters = [eds_cluster(name, SOURCE) for name in ("old", "new")]
    server = configs.cluster("sovereign", xds_port)
    del server["typed_extension_protocol_options"]
    config = configs.bootstrap([], [server], dynamic_resources={"lds_config": SOURCE, "cds_config": SOURCE})
    with EchoBackend() as new_backend:
        publish(
            tmp_path,
            listeners=[rds_listener(port, source=SOURCE)],
            routes=[routes_to("old")],
            clusters=clusters[:1],
            # Its version covers both, so it sends the second only to a client that drops the version.
            endpoints=[
                configs.load_assignment("old", backend.port),
                configs.load_assignment("new", new_backend.port),
            ],
        )
        with (
            run_sovereign(tmp_path, xds_port) as sovereign,
            run_matchgate(config, ports=[port]),
            channel_to(port) as channel,
        ):

            def moved():
                assert unary(channel).status == "OK"
                return new_backend.calls

            assert not moved()
            publish(tmp_path, clusters=clusters[1:], routes=[routes_to("new")])
            wait_until(moved, "a call at the new backend")

            publish(tmp_path, clusters=[eds_cluster("new", SOURCE, connect_timeout="-1s")])
            wait_until(lambda: "a duration cannot be negative" in sovereign.log, "the NACK")
            assert unary(channel).status == "OK"
