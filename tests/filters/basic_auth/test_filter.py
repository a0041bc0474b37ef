"""Basic authentication, beside real Envoy."""

import base64
import hashlib

import pytest

from config.loading.redaction import redact
from filters.core.reading.errors import ConfigError
from tests.support import configs
from tests.support.fakes import build_filter
from tests.support.side_by_side import side_by_side

TYPE = "envoy.extensions.filters.http.basic_auth.v3.BasicAuth"


def users(**passwords):
    digests = {
        user: base64.b64encode(hashlib.sha1(p.encode()).digest()).decode() for user, p in passwords.items()
    }
    return {"inline_string": "# users\n\n" + "".join(f"{u}:{{SHA}}{d}\n" for u, d in digests.items())}


def basic(text):
    return [("x-login", f"Basic {base64.b64encode(text.encode()).decode()}")]


def config(port, backend_port):
    fields = {"forward_username_header": "x-user", "authentication_header": "x-login"}
    auth = configs.extension("auth", TYPE, users=users(ann="a:b"), **fields)
    own = {"auth": configs.typed(TYPE + "PerRoute", users=users(bob="b"))}
    routes = [configs.route("/own", typed_per_filter_config=own), configs.route()]
    return configs.bootstrap(
        [configs.listener(port, [auth], routes)], [configs.cluster("backend", backend_port)]
    )


@pytest.fixture(scope="module")
def peers():
    with side_by_side(config) as peers:
        yield peers


@pytest.mark.parametrize(
    ("path", "headers", "user"),
    [
        ("/", basic("ann:a:b"), "ann"),
        ("/", [*basic("ann:a:b"), ("x-user", "root")], "ann"),
        ("/", [("x-login", basic("ann:a:b")[0][1].rstrip("="))], "ann"),
        ("/", basic("ann:a"), None),
        ("/", basic("bob:b"), None),
        ("/", basic("ann"), None),
        ("/", [("x-login", "Basic !")], None),
        ("/", [("x-login", "Bearer x")], None),
        ("/", [("authorization", basic("ann:a:b")[0][1])], None),
        ("/own", basic("bob:b"), "bob"),
        ("/own", basic("ann:a:b"), None),
    ],
)
def test_both_give_the_same(peers, path, headers, user):
    seen = peers.agreed(path, headers)
    assert (seen["status"], seen["arrived"].get("x-user")) == ((200, [user]) if user else (401, None))


def test_no_password_shows():
    with pytest.raises(ConfigError, match="line 1 is not of the form") as caught:
        build_filter(configs.typed(TYPE, users={"inline_string": "ann:hunter2"}))
    document = config(1, 2)
    redact(document)
    assert "hunter2" not in str(caught.value)
    assert "{SHA}" not in str(document)
