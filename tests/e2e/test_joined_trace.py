"""One trace through peers that OpenTelemetry's own packages instrument, with Matchgate or Envoy between."""

import json
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from tests.support import configs
from tests.support.authz import ext_authz
from tests.support.collector import PROMPTLY, http_service, provider
from tests.support.processes import PROXIES, ROOT
from tests.support.waiting import free_port, wait_until

PYTHON = Path(sys.prefix) / "otel/bin/python"
SERVER, CLIENT = 2, 3
TO_AUTHORIZER = [("client", CLIENT), ("proxy", SERVER), ("proxy", CLIENT), ("authorizer", SERVER)]
# Each listener's tracing, and the ancestry of the backend's span.
CASES = [
    ({"provider": provider()}, [*TO_AUTHORIZER[:2], ("backend", SERVER)]),
    (
        {"provider": provider(http_service=http_service("/v1/traces")), "spawn_upstream_span": True},
        [*TO_AUTHORIZER[:3], ("backend", SERVER)],
    ),
]


@pytest.fixture(scope="module")
def peers():
    if not PYTHON.exists():
        pytest.skip("OpenTelemetry's packages are not installed; `make test` installs them")
    command = [PYTHON, "-E", "-m", "tests.support.otel_peers"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd=ROOT
    ) as process:
        process.ports, process.spans = json.loads(process.stdout.readline()), []
        reader = threading.Thread(
            target=lambda: [process.spans.append(json.loads(s)) for s in process.stdout]
        )
        reader.start()
        yield process
        process.kill()
        reader.join()


def ancestries(spans):
    """For each service whose span has no child, the spans from the root to it. None while one is missing."""
    by_id, found = {span["id"]: span for span in spans}, {}
    for span in spans:
        if span["service"] in ("authorizer", "backend"):
            line = [span]
            while line[0]["parent"]:
                if line[0]["parent"] not in by_id:
                    return None
                line.insert(0, by_id[line[0]["parent"]])
            found[span["service"]] = [(each["service"], each["kind"]) for each in line]
    return found if len(found) == 2 else None


@pytest.mark.parametrize("proxy", PROXIES)
def test_a_trace_joins_client_proxy_authorizer_and_backend(peers, proxy):
    ports = [free_port() for _ in CASES]
    authz = {"name": "authz", "typed_config": ext_authz()}
    authz["typed_config"]["grpc_service"] = {"envoy_grpc": {"cluster_name": "authz"}, "timeout": "20s"}
    listeners = [
        configs.listener(port, [authz], name=str(port), tracing=tracing)
        for port, (tracing, _) in zip(ports, CASES, strict=True)
    ]
    clusters = {name: configs.cluster(name, port) for name, port in peers.ports.items()}
    del clusters["http_collector"]["typed_extension_protocol_options"]
    with PROXIES[proxy](configs.bootstrap(listeners, clusters.values(), layered_runtime=PROMPTLY)):
        for port, (_, to_backend) in zip(ports, CASES, strict=True):
            peers.spans.clear()
            print(port, file=peers.stdin, flush=True)
            found = wait_until(lambda: ancestries(list(peers.spans)), "the whole trace")
            assert found == {"authorizer": TO_AUTHORIZER, "backend": to_backend}
            assert len({span["trace"] for span in peers.spans}) == 1
