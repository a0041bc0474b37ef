"""API keys, beside real Envoy."""

import pytest

from config.loading.redaction import redact
from tests.support import configs
from tests.support.side_by_side import side_by_side

TYPE = "envoy.extensions.filters.http.api_key_auth.v3.ApiKeyAuth"
ROUTES = {
    "only-bob": {"allowed_clients": ["bob"], "forwarding": {"header": "x-client"}},
    "own": {
        "credentials": [{"key": "key-c", "client": "cy"}],
        "key_sources": [{"header": "x-own"}],
        "forwarding": {"header": "x-client", "hide_credentials": True},
    },
    "inherits": {"allowed_clients": ["ann"]},
    "shown": {"forwarding": {"header": "x-client"}},
}


def config(port, backend_port):
    auth = configs.extension(
        "auth",
        TYPE,
        credentials=[{"key": "key-a", "client": "ann"}, {"key": "key-b", "client": "bob"}],
        key_sources=[{"header": "X-Key"}, {"query": "k"}, {"cookie": "k"}],
        forwarding={"header": "x-client", "hide_credentials": True},
    )
    routes = [
        configs.route(
            f"/{name}", typed_per_filter_config={"auth": configs.typed(TYPE + "PerRoute", **fields)}
        )
        for name, fields in ROUTES.items()
    ]
    listener = configs.listener(port, [auth], [*routes, configs.route()])
    return configs.bootstrap([listener], [configs.cluster("backend", backend_port)])


@pytest.fixture(scope="module")
def peers():
    with side_by_side(config) as peers:
        yield peers


@pytest.mark.parametrize(
    ("path", "headers", "outcome"),
    [
        ("/", [("x-key", "key-a"), ("x-client", "root")], "ann"),
        ("/", [("x-key", "Bearer key-b")], "bob"),
        ("/", [("x-key", "key-a"), ("x-key", "key-b")], "ann"),
        ("/?a=1&k=key%2Db", [], "bob"),
        ("/?k=key-b", [("x-key", "key-a")], "ann"),
        ("/?k=key-b", [("x-key", "wrong")], 401),
        ("/", [("cookie", "a=b; k=key-a; z=1")], "ann"),
        ("/", [("cookie", "k=key-a")], "ann"),
        ("/", [], 401),
        ("/only-bob", [("x-key", "key-a")], 403),
        ("/only-bob", [("x-key", "key-b")], "bob"),
        ("/own", [("x-own", "key-c")], "cy"),
        ("/own", [("x-own", "key-a")], 401),
        ("/shown?k=1", [("x-key", "key-a")], "ann"),
    ],
)
def test_both_give_the_same(peers, path, headers, outcome):
    seen = peers.agreed(path, headers)
    assert seen["arrived"].get("x-client", [seen["status"]]) == [outcome]


def test_no_key_is_in_a_dump():
    document = config(1, 2)
    redact(document)
    assert "key-" not in str(document)


def test_a_route_without_forwarding_keeps_the_filters(peers):
    arrived = peers.observe("matchgate", "/inherits", [("x-key", "key-a"), ("x-client", "root")])["arrived"]
    assert (arrived["x-client"], arrived.get("x-key")) == (["ann"], None)
