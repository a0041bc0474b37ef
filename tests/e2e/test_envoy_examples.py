"""The configs of github.com/envoyproxy/examples, from a checkout that ENVOY_EXAMPLES names."""

import os
from pathlib import Path

import pytest

from tests.support.processes import matchgate

CHECKOUT = Path(os.environ.get("ENVOY_EXAMPLES", "")).absolute()
pytestmark = pytest.mark.skipif(
    not os.environ.get("ENVOY_EXAMPLES"),
    reason="ENVOY_EXAMPLES does not name a checkout of envoyproxy/examples",
)

# Each file, and the unsupported feature that it is refused for.
EXPECTED = {
    "ext_authz/config/grpc-service/v3.yaml": None,
    "ext_authz/config/opa-service/v3.yaml": None,
    "ext_authz/config/http-service.yaml": None,
    "local_ratelimit/envoy.yaml": None,
    "rbac/envoy.yaml": None,
    "tls/envoy-http-https.yaml": None,
    "tls/envoy-https-http.yaml": None,
    "tls/envoy-https-https.yaml": None,
    "tls/envoy-https-passthrough.yaml": "TcpProxy",
    "dynamic-config-cp/envoy.yaml": None,
}


@pytest.mark.parametrize("name", EXPECTED)
def test_an_example_passes_or_is_refused_by_name(name):
    path = CHECKOUT / name
    result = matchgate("check", "-c", path.name, cwd=path.parent)
    if EXPECTED[name] is None:
        assert result.returncode == 0, result.stderr
    else:
        assert result.returncode == 1
        assert f"{EXPECTED[name]}' is not supported" in result.stderr


def test_dynamic_config_from_files(tmp_path):
    """Its container has these files in /var/lib/envoy."""
    folder = CHECKOUT / "dynamic-config-fs"
    text = (folder / "envoy.yaml").read_text().replace("/var/lib/envoy", str(folder / "configs"))
    (tmp_path / "envoy.yaml").write_text(text)
    result = matchgate("check", "-c", tmp_path / "envoy.yaml")
    assert result.returncode == 0, result.stderr
