"""What is out of scope is refused by name, and most of what people really run is accepted."""

import json
import os
from pathlib import Path

import pytest
from click.testing import CliRunner

from filters.core.reading.errors import ConfigError
from proxy.cli.loading import load_offline
from proxy.cli.main import main
from proxy.process.settings import ConfigFlags
from tests.support.certificates import Pki
from tests.support.configs import bootstrap, cluster, extension, listener, route_config

REAL_CONFIGS = os.environ.get("REAL_CONFIGS")
EXTENSIONS = "envoy.extensions."
ADS = {"config_source": {"ads": {}}}
BACKEND = cluster("backend", 1)


def with_filter(type_name):
    return listener(1, [extension("filter", f"{EXTENSIONS}filters.http.{type_name}")])


def chain(**fields):
    return listener(1) | {"filter_chains": [listener(1)["filter_chains"][0] | fields]}


def before(type_name):
    return listener(1) | {"listener_filters": [extension("first", f"{EXTENSIONS}filters.{type_name}")]}


UDP = {"socket_address": {"address": "127.0.0.1", "port_value": 1, "protocol": "UDP"}}
QUIC = extension("quic", EXTENSIONS + "transport_sockets.quic.v3.QuicDownstreamTransport")
SCOPED = listener(1, scoped_routes={"name": "scopes"})
del SCOPED["filter_chains"][0]["filters"][0]["typed_config"]["route_config"]
CASES = [
    ("a mesh sidecar's interception", listener(1) | {"use_original_dst": True}, BACKEND),
    ("a mesh sidecar's interception", before("listener.original_dst.v3.OriginalDst"), BACKEND),
    ("a mesh sidecar's interception", listener(1), {"name": "backend", "type": "ORIGINAL_DST"}),
    (
        "TCP proxying",
        chain(filters=[extension("tcp", EXTENSIONS + "filters.network.tcp_proxy.v3.TcpProxy")]),
        BACKEND,
    ),
    ("UDP proxying", before("udp.udp_proxy.v3.UdpProxyConfig"), BACKEND),
    ("UDP proxying", listener(1) | {"address": UDP}, BACKEND),
    ("HTTP/3", listener(1, codec_type="HTTP3"), BACKEND),
    ("HTTP/3", listener(1, http3_protocol_options={}), BACKEND),
    ("HTTP/3", chain(transport_socket=QUIC), BACKEND),
    ("Lua", with_filter("lua.v3.Lua"), BACKEND),
    ("Wasm", with_filter("wasm.v3.Wasm"), BACKEND),
    ("OAuth2", with_filter("oauth2.v3.OAuth2"), BACKEND),
    ("scoped routing", SCOPED, BACKEND),
    ("VHDS", listener(1, route_config=route_config() | {"vhds": ADS}), BACKEND),
]


@pytest.mark.parametrize(("feature", "front", "backend"), CASES, ids=[case[0] for case in CASES])
def test_what_is_out_of_scope_is_refused_by_name(tmp_path, feature, front, backend):
    path = tmp_path / "config.json"
    path.write_text(json.dumps(bootstrap([front], [backend])))
    with pytest.raises(ConfigError, match=f"static_resources.*; {feature} is out of Matchgate's scope"):
        load_offline(path, ConfigFlags())


@pytest.mark.skipif(not REAL_CONFIGS, reason="REAL_CONFIGS does not name a folder of other people's configs")
def test_most_real_configs_pass_the_check(tmp_path, record_property):
    """They name real hosts, so they are only checked. A traceback fails the test."""
    authority = Pki()
    leaf = authority.issue("localhost")
    files = {
        "ca.pem": authority.pem,
        "crl.pem": authority.revoking(),
        "leaf.pem": leaf.chain,
        "leaf.key": leaf.key,
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    cases = sorted(path for path in Path(REAL_CONFIGS).glob("*/*") if path.suffix in (".json", ".yaml"))
    refused = {}
    for case in cases:
        copy = tmp_path / f"{case.parent.name}--{case.name}"
        copy.write_text(case.read_text().replace("@CERTS@", str(tmp_path)))
        result = CliRunner().invoke(main, ["check", "-c", str(copy)], catch_exceptions=False)
        if result.exit_code:
            refused[copy.name] = result.output[-200:]
    record_property("accepted", len(cases) - len(refused))
    assert len(cases) - len(refused) >= 250, refused
