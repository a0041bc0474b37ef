"""The check of a request's origin, beside real Envoy."""

import pytest

from tests.support import configs
from tests.support.side_by_side import side_by_side

TYPE = "envoy.extensions.filters.http.csrf.v3.CsrfPolicy"
ALL, NONE = ({"default_value": {"numerator": share}} for share in (100, 0))


def config(port, backend_port):
    csrf = configs.extension("csrf", TYPE, filter_enabled=ALL, additional_origins=[{"suffix": ".friend"}])
    shadow = {"csrf": configs.typed(TYPE, filter_enabled=NONE, shadow_enabled=ALL)}
    routes = [configs.route("/shadow", typed_per_filter_config=shadow), configs.route()]
    return configs.bootstrap(
        [configs.listener(port, [csrf], routes)], [configs.cluster("backend", backend_port)]
    )


@pytest.fixture(scope="module")
def peers():
    with side_by_side(config) as peers:
        yield peers


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"origin": "http://a"}, 200),
        ({"origin": "https://a"}, 200),
        ({"origin": "a"}, 200),
        ({"origin": "http://a:81"}, 403),
        ({"origin": "http://a:81", ":authority": "a:81"}, 200),
        ({"origin": "http://b"}, 403),
        ({"origin": "http://b", ":method": "GET"}, 200),
        ({"origin": "http://b", ":method": "PATCH"}, 403),
        ({"origin": "http://b", ":path": "/shadow"}, 200),
        ({"origin": "http://b", "referer": "http://a/"}, 403),
        ({"origin": "https://x.friend"}, 200),
        ({"origin": "null"}, 403),
        ({"origin": "null", "referer": "http://a/page"}, 403),
        ({"referer": "http://a/page?x=1"}, 200),
        ({"referer": "http://b/x.friend"}, 403),
        ({"referer": "http://a@b/"}, 403),
        ({}, 403),
    ],
)
def test_both_give_the_same(peers, headers, status):
    assert peers.agreed("/", list(headers.items()))["status"] == status
