"""Trust and verdicts hold by HTTP/1.1 as by HTTP/2, on both sides, and with workers. Envoy runs each too."""

import contextlib
import json
import random
from types import SimpleNamespace

import pytest

from filters.core.base.inline_headers import IN_REQUESTS
from tests.support import http1_peers, matchers, plain_http2
from tests.support.backend import channel_to, unary
from tests.support.certificates import Pki, downstream_tls, inline, upstream_tls
from tests.support.configs import bootstrap, cluster, extension, listener, route, typed
from tests.support.processes import PROXIES
from tests.support.routing_scenarios import add
from tests.support.tls_peers import HandshakeBackend, context, issue
from tests.support.waiting import free_port, wait_until

AUTHORITIES = {"a": Pki(), "b": Pki()}
GOOD = {name: issue(authority, "a.test") for name, authority in AUTHORITIES.items()}
REVOKED = {name: issue(authority, "a.test") for name, authority in AUTHORITIES.items()}
RBAC = "envoy.extensions.filters.http.rbac.v3.RBAC"
BLOCKED = {"remote_ip": {"address_prefix": "192.0.2.0", "prefix_len": 24}}
DENIED = {"permissions": [{"any": True}], "principals": [BLOCKED]}
ONLY_MARKED = {"retry_on": "5xx", "per_try_timeout": "30s", "retriable_request_headers": [{"name": "x-mark"}]}
PLAIN_NAMES = ["referer", "accept", "authorization", "user-agent", "origin", "via", "pragma", "x-plain"]


def from_file(socket, name, folder):
    """Each file has a secret of the same name: an authority, and then its list."""
    authority, path = AUTHORITIES[name], folder / f"{name}.json"
    trust = {"trusted_ca": inline(authority.pem + authority.revoking(REVOKED[name]))}
    secret = typed("envoy.extensions.transport_sockets.tls.v3.Secret", name="ca", validation_context=trust)
    path.write_text(json.dumps({"resources": [secret]}))
    source = {"name": "ca", "sds_config": {"path_config_source": {"path": str(path)}}}
    common = socket["typed_config"]["common_tls_context"]
    common["validation_context_sds_secret_config"] = source
    del common["alpn_protocols"]
    return socket


def answer(prefix, status, **match):
    shown = [add("x-shown", "%DOWNSTREAM_REMOTE_ADDRESS%")]
    reply = {"direct_response": {"status": status}, "response_headers_to_add": shown}
    return {"match": {"prefix": prefix, **match}, **reply}


@pytest.fixture(scope="module", params=PROXIES)
def site(request, tmp_path_factory):
    folder, ports = (
        tmp_path_factory.mktemp("sds"),
        {name: free_port() for name in ("a", "b", "plain", "port")},
    )
    with contextlib.ExitStack() as stack:
        listeners, clusters, backends = [], [], {}
        for name in AUTHORITIES:
            listeners.append(listener(ports[name], routes=[answer("/", 200)], name=name))
            socket = from_file(downstream_tls(GOOD["a"], required=True), name, folder)
            listeners[-1]["filter_chains"][0]["transport_socket"] = socket
            for label, own in {"a": GOOD["a"], "b": GOOD["b"], "revoked": REVOKED[name]}.items():
                backend = backends[f"{name}-{label}"] = stack.enter_context(HandshakeBackend(own))
                socket = from_file(upstream_tls(None), name, folder)
                clusters.append(cluster(f"{name}-{label}", backend.port, transport_socket=socket))
        http1 = stack.enter_context(http1_peers.Backend({"cut": http1_peers.then_close(b"")}))
        clusters.append(cluster("http1", http1.port, typed_extension_protocol_options={}))
        half = {"default_value": {"numerator": 50}}
        routes = [answer("/draw", status, runtime_fraction=half) for status in (201, 202)]
        shown = [add("x-shown", "%RESPONSE_FLAGS%")]
        routes.append(
            route("/unmarked/", "http1", {"retry_policy": ONLY_MARKED}, response_headers_to_add=shown)
        )
        routes += [*(route(f"/{each['name']}/", each["name"]) for each in clusters), answer("/", 200)]
        deny = extension("rbac", RBAC, rules={"action": "DENY", "policies": {"blocked": DENIED}})
        listeners.append(listener(ports["plain"], [deny], routes, "plain"))
        is_zero = matchers.value(matchers.network_input("SourcePort"), exact="0")
        by_port = matchers.rules((is_zero, matchers.action("zero", "DENY")), otherwise=matchers.action("ok"))
        deny = extension("rbac", RBAC, matcher=by_port)
        listeners.append(listener(ports["port"], [deny], [answer("/", 200)], "port"))
        flags = ("--concurrency", "2") if request.param == "matchgate" else ()
        stack.enter_context(PROXIES[request.param](bootstrap(listeners, clusters), *flags))
        yield SimpleNamespace(ports=ports, backends=backends, http1=http1)


def by_http1(port, path, headers=(), tls=None):
    lines = "".join(f"{name.title()}: {value}\r\n" for name, value in headers)
    with contextlib.suppress(OSError), http1_peers.Client(port, tls) as client:
        if response := client.ask(f"GET {path} HTTP/1.1\r\nHost: a\r\n{lines}\r\n".encode()):
            return response.start, (response.get(b"x-shown") or b"").decode()
    return None, ""


def by_http2(port, path, headers=()):
    start = [(":method", "GET"), (":scheme", "http"), (":authority", "a"), (":path", path)]
    fields = dict(plain_http2.request(port, [*start, *headers]).headers)
    return int(fields[":status"]), fields.get("x-shown", "")


either_protocol = pytest.mark.parametrize("ask", [by_http1, by_http2])


@pytest.mark.parametrize("name", AUTHORITIES)
def test_a_listener_trusts_its_own_files_authority_and_list(site, name):
    def is_served(own, tls12):
        return by_http1(site.ports[name], "/", tls=context(own=own, tls12=tls12, alpn=["http/1.1"]))[0] == 200

    for tls12 in (False, True) * 3:
        assert [each for each, own in GOOD.items() if is_served(own, tls12)] == [name]
        assert not is_served(REVOKED[name], tls12)


def test_so_does_a_cluster(site):
    with channel_to(site.ports["plain"]) as channel:
        for name in site.backends:
            unary(channel, f"/{name}/Say")
    assert [name for name, each in site.backends.items() if each.greeted.get(timeout=30)] == ["a-a", "b-b"]


@either_protocol
@pytest.mark.parametrize(
    ("copies", "status"),
    [
        (["192.0.2.7", ""], 403),
        (["", "192.0.2.7", "", ""], 403),
        (["10.0.0.1", "10.0.0.2 ,\t192.0.2.7", ""], 403),
        (["192.0.2.7", "", "10.0.0.1"], 200),
        (["192.0.2.7,"], 200),
    ],
)
def test_which_copy_names_the_client(site, ask, copies, status):
    assert ask(site.ports["plain"], "/", [("x-forwarded-for", each) for each in copies])[0] == status


@either_protocol
def test_a_claimed_address_has_port_zero_even_if_it_is_the_peers(site, ask):
    claim = [("x-forwarded-for", "127.0.0.1")]
    assert ask(site.ports["plain"], "/", claim) == (200, "127.0.0.1:0")
    assert [ask(site.ports["port"], "/", headers)[0] for headers in (claim, [])] == [403, 200]


@either_protocol
def test_one_draw_for_a_request(site, ask):
    assert {ask(site.ports["plain"], "/draw")[0] for _ in range(40)} == {200, 201}


@either_protocol
def test_the_copies_that_an_http1_backend_gets(site, ask):
    pick = random.Random(1)
    for number in range(20):
        sent = [(pick.choice(PLAIN_NAMES), pick.choice(["", "", "a", "b"])) for _ in range(12)]
        label = f"{ask.__name__}{number}"
        ask(site.ports["plain"], f"/http1/{label}", sent)
        [seen] = wait_until(lambda label=label: site.http1.seen_at(label))
        for name in dict(sent):
            copies = [value.encode() for key, value in sent if key == name]
            expected = [b",".join(filter(None, copies))] if name.encode() in IN_REQUESTS else copies
            assert [value for key, value in seen.headers if key.lower() == name.encode()] == expected


def test_a_request_that_may_not_be_retried_has_not_used_up_its_retries(site):
    assert by_http1(site.ports["plain"], "/unmarked/cut") == (503, "UC")
