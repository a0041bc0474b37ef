"""Injected credentials, beside real Envoy."""

import json

import pytest

from tests.support import configs
from tests.support.processes import matchgate
from tests.support.side_by_side import side_by_side
from tests.support.waiting import wait_until

TYPE = "envoy.extensions.filters.http.credential_injector.v3.CredentialInjector"
GENERIC = "envoy.extensions.http.injected_credentials.generic.v3.Generic"
SECRET = "envoy.extensions.transport_sockets.tls.v3.Secret"


def secret(name, value):
    return {"name": name, "generic_secret": {"secret": {"inline_string": value}}}


def write_sds(path, value):
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps({"resources": [configs.typed(SECRET, **secret("moving", value))]}))
    draft.replace(path)


def config(port, backend_port, sds, fixed="Bearer one\n"):
    moving = {"name": "moving", "sds_config": {"path_config_source": {"path": str(sds)}}}
    injectors = {
        "plain": ({"credential": {"name": "fixed"}}, {}),
        "over": ({"credential": {"name": "fixed"}, "header": "X-Key"}, {"overwrite": True}),
        "empty": ({"credential": {"name": "empty"}}, {}),
        "optional": ({"credential": {"name": "empty"}}, {"allow_request_without_credential": True}),
        "moving": ({"credential": moving}, {}),
    }
    filters = [
        configs.extension(name, TYPE, credential=configs.extension("generic", GENERIC, **generic), **fields)
        | {"disabled": True}
        for name, (generic, fields) in injectors.items()
    ]
    enabled = configs.typed("envoy.config.route.v3.FilterConfig", config={})
    routes = [configs.route(f"/{name}", typed_per_filter_config={name: enabled}) for name in injectors]
    listener = configs.listener(port, filters, routes)
    bootstrap = configs.bootstrap([listener], [configs.cluster("backend", backend_port)])
    bootstrap["static_resources"]["secrets"] = [secret("fixed", fixed), secret("empty", "")]
    return bootstrap


@pytest.fixture(scope="module")
def sds(tmp_path_factory):
    path = tmp_path_factory.mktemp("sds") / "secret.json"
    write_sds(path, "first")
    return path


@pytest.fixture(scope="module")
def peers(sds):
    with side_by_side(lambda *ports: config(*ports, sds)) as peers:
        yield peers


@pytest.mark.parametrize(
    ("path", "headers", "status", "arrived"),
    [
        ("/plain", [], 200, {"authorization": ["Bearer one"]}),
        ("/plain", [("authorization", "mine")], 200, {"authorization": ["mine"]}),
        ("/over", [("x-key", "a"), ("x-key", "b")], 200, {"x-key": ["Bearer one"]}),
        ("/empty", [], 401, {}),
        ("/optional", [], 200, {}),
    ],
)
def test_both_give_the_same(peers, path, headers, status, arrived):
    seen = peers.agreed(path, headers)
    assert (seen["status"], {n: v for n, v in seen["arrived"].items() if n[0] != ":"}) == (status, arrived)


def test_a_secret_by_sds_rotates(peers, sds):
    assert peers.agreed("/moving")["arrived"]["authorization"] == ["first"]
    write_sds(sds, "second")
    for proxy in peers.ports:
        wait_until(
            lambda p=proxy: peers.observe(p, "/moving")["arrived"]["authorization"] == ["second"], proxy
        )


def test_a_secret_that_is_no_header_value_is_refused_unquoted(sds, tmp_path):
    (path := tmp_path / "config.json").write_text(json.dumps(config(1, 2, sds, "hunter2\r\nx: y")))
    result = matchgate("check", "-c", path)
    assert result.returncode and "control character" in result.stderr and "hunter2" not in result.stderr
