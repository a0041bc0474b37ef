"""The kept sample of a short file, served."""

import contextlib
import json
import os
import re
import signal
import ssl
from types import SimpleNamespace

import pytest

from tests.support import configs, http1_peers, tokens
from tests.support.admin import fetch, fetch_json, metric
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.certificates import Pki
from tests.support.examples import load_example
from tests.support.processes import MATCHGATE, Process, run_matchgate
from tests.support.shop import order
from tests.support.short_files import SAMPLES, run_short, web_call, write, write_certificates
from tests.support.waiting import accepts_connections, free_port, wait_until

SAMPLE = (SAMPLES / "shop.yaml").read_text()
CREATE, DELETE, WATCH = (f"/shop.Orders/{name}" for name in ("Create", "DeleteAll", "Watch"))
ADMINS, TOO_MANY = (
    ("PERMISSION_DENIED", "Only admins may delete."),
    ("PERMISSION_DENIED", "At most 100 of an item."),
)


@contextlib.contextmanager
def serving(folder, *flags):
    keys, pki, port, admin = tokens.key_set("ES256").encode(), Pki(), free_port(), free_port()
    answer = b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%s" % (len(keys), keys)
    write_certificates(folder, pki)
    with EchoBackend() as one, EchoBackend() as two, http1_peers.Backend({"keys": answer}) as issuer:
        ports = {"PORT": port, "ADMIN_PORT": admin, "ORDERS_1": one.port, "ORDERS_2": two.port}
        environment = os.environ | {k: str(v) for k, v in (ports | {"KEYS_PORT": issuer.port}).items()}
        path = write(folder, SAMPLE + "log: access.log\n")
        with (
            run_short(path, admin, *flags, env=environment) as proxy,
            channel_to(port, pki.credentials()) as channel,
        ):
            yield SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("shop")) as found:
        yield found


def call(shop, protocol, method, message, metadata):
    if protocol == "grpc":
        got = unary(shop.channel, method, message, metadata)
        return got.status, got.details
    context = ssl.create_default_context(cadata=shop.pki.pem.decode())
    return web_call(shop.port, method, message, metadata, context)[:2]


@pytest.mark.parametrize("protocol", ["grpc", "web"])
@pytest.mark.parametrize(
    ("method", "quantity", "claims", "expected"),
    [
        ("/grpc.health.v1.Health/Check", 0, None, ("OK",)),
        (CREATE, 1, None, ("UNAUTHENTICATED",)),
        (CREATE, 1, {"aud": "other"}, ("UNAUTHENTICATED",)),
        (CREATE, 1, {"exp": 1}, ("UNAUTHENTICATED",)),
        (CREATE, 100, {}, ("OK",)),
        (CREATE, 101, {}, TOO_MANY),
        (DELETE, 101, {"roles": ["admin"]}, ("OK",)),
        (DELETE, 1, {"roles": ["clerk"]}, ADMINS),
        (DELETE, 1, {}, ADMINS),
    ],
)
def test_the_sample_is_enforced(shop, protocol, method, quantity, claims, expected):
    metadata = [] if claims is None else tokens.bearer(**claims)
    assert call(shop, protocol, method, order(quantity=quantity), metadata)[: len(expected)] == expected


def test_a_page_may_call_and_read_the_status(shop):
    context = ssl.create_default_context(cadata=shop.pki.pem.decode())
    asked = "access-control-request-method: POST\r\naccess-control-request-headers: authorization,x-grpc-web"
    with http1_peers.Client(shop.port, context) as client:
        head = (
            f"OPTIONS {CREATE} HTTP/1.1\r\nhost: localhost\r\norigin: https://shop.example\r\n{asked}\r\n\r\n"
        )
        assert client.ask(head.encode()).get(b"access-control-allow-headers") == b"authorization,x-grpc-web"
    for origin, allowed in (
        ("https://shop.example", b"https://shop.example"),
        ("https://shopxexample", None),
    ):
        status, _, got = web_call(shop.port, CREATE, b"", {"origin": origin}, context)
        assert (status, got.get(b"access-control-allow-origin")) == ("UNAUTHENTICATED", allowed)
        assert (b"grpc-status" in (got.get(b"access-control-expose-headers") or b"")) == bool(allowed)


@pytest.mark.parametrize("protocol", ["grpc", "web"])
def test_a_refusal_counts_under_its_method_and_is_explained_by_its_token(shop, protocol):
    name, token = f"DeleteBy_{protocol}", tokens.bearer(roles=["visitor"])
    assert call(shop, protocol, f"/shop.Orders/{name}", b"", tokens.bearer(roles=["admin"]))[0] == "OK"
    assert call(shop, protocol, f"/shop.Orders/{name}", b"", token) == ADMINS
    assert metric(shop.admin, "matchgate_grpc_calls_total", grpc_method=name, status=ADMINS[0]) == 1
    assert metric(shop.admin, "matchgate_grpc_response_messages_total", grpc_method=name) == 1
    answer = fetch(shop.admin, "/answer" + re.findall(r"\?refusal=\w+", fetch(shop.admin, "/")[1])[0])[1]
    assert "(line 12) ends the call" in answer
    assert "visitor" in answer
    assert [part for part in dict(token)["authorization"].split(".") if part[-20:] in answer] == []


def test_the_admin_server_and_the_log_use_the_written_words(shop):
    token = tokens.bearer(roles=["guest"], tenant="t", email="ann@shop.example")
    assert call(shop, "grpc", DELETE, b"", token) == ADMINS
    name = "deny: Only admins may delete."
    assert metric(shop.admin, "matchgate_rbac_decisions_total", filter=name, outcome="denied") > 0
    page = fetch(shop.admin, "/")[1]
    assert f"filter {name} (line 12)" in page
    assert "message.quantity &gt; 100" in page
    assert "filter_metadata" not in page
    assert "envoy.filters" not in page
    assert fetch_json(shop.admin, f"/explain?path={DELETE}")["result"]["line"] == 10

    log = shop.folder / "access.log"
    text = wait_until(
        lambda: next((x for x in log.read_text().splitlines() if "guest" in x), None), "the line"
    )
    line = json.loads(text)
    assert line["jwt"] == {"iss": tokens.ISSUER, "roles": ["guest"], "tenant": "t"}
    facts = [line[key] for key in ("method", "authority", "client", "status", "rule")]
    assert facts == [DELETE, f"127.0.0.1:{shop.port}", "127.0.0.1", "PERMISSION_DENIED", name]
    assert token[0][1][-20:] not in text


@pytest.mark.parametrize("flags", [["--watch"], ["--concurrency", "2"]])
def test_it_swaps_under_an_open_stream(tmp_path, flags):
    def change(text, awaited):
        before = shop.proxy.log.count(awaited)
        write(tmp_path, text)
        if "--watch" not in flags:
            shop.proxy.popen.send_signal(signal.SIGHUP)
        wait_until(lambda: shop.proxy.log.count(awaited) > before, awaited)

    def status(tenant, method=CREATE):
        return unary(shop.channel, method, b"", tokens.bearer(tenant=tenant, roles=["a"])).status

    with serving(tmp_path, *flags) as shop:
        stream = OpenStream(shop.channel, WATCH, tokens.bearer())
        assert stream.echoes()
        stricter = SAMPLE.replace("100/second", "2/hour")
        change(stricter, "reloaded the config")
        assert [status(tenant) for tenant in "aaab"] == ["OK", "OK", "RESOURCE_EXHAUSTED", "OK"]
        change(stricter.replace("unless: req", "unles: req"), "policy.yaml:11: filters[0].unles: unknown key")

        # An entry keeps its buckets when it moves.
        macro = (
            "- deny: No.\n  method: /shop.Orders/Watch\n  when: jwt.roles.exists(r, r + 'b' == 'ab')\n- limit"
        )
        change(stricter.replace("- limit", macro), "reloaded the config")
        assert [status("a"), status("c", WATCH)] == ["RESOURCE_EXHAUSTED", "PERMISSION_DENIED"]
        assert stream.echoes()
        assert stream.finish() == "OK"


@pytest.mark.parametrize("command", [["run"], ["envoy", "--concurrency", "1", "--service-node", "n"]])
def test_the_files_that_it_names_rotate_without_a_reload(tmp_path, command):
    port, old, new = free_port(), Pki(), Pki()
    write_certificates(tmp_path, old)

    def status(pki, key="ES256"):
        with channel_to(port, pki.credentials()) as channel:
            return unary(channel, CREATE, order(quantity=101), tokens.bearer(key)).status

    with EchoBackend() as backend:
        form = {
            "matchgate": 1,
            "listen": f"127.0.0.1:{port}",
            "backends": {"shop": f"127.0.0.1:{backend.port}"},
        }
        form |= {"tls": {"cert": "tls.crt", "key": "tls.key"}, "schema": "shop.proto"}
        form["filters"] = [
            {"jwt": {"issuer": tokens.ISSUER, "jwks": "keys.json"}},
            {"deny": "Too many.", "method": CREATE, "when": "message.quantity > 100"},
        ]
        with Process([MATCHGATE, *command, "-c", write(tmp_path, form)], [port]):
            assert status(old) == "PERMISSION_DENIED"
            write(tmp_path, form | {"filters": [{"deny": "Only SIGHUP applies this."}]})
            write_certificates(tmp_path, new)
            write(tmp_path, tokens.key_set("ES384"), "keys.json")
            write(tmp_path, (SAMPLES / "shop.proto").read_text().replace("= 2", "= 3"), "shop.proto")
            wait_until(lambda: status(new, "ES384") == "OK", "all three files")
            assert status(new) == "UNAUTHENTICATED"


def test_the_control_plane_serves_it(tmp_path, backend):
    port, xds = free_port(), free_port()
    form = {"matchgate": 1, "listen": f"127.0.0.1:{port}", "backends": {"shop": f"127.0.0.1:{backend.port}"}}
    form["filters"] = [
        {"jwt": {"issuer": tokens.ISSUER, "jwks": "keys.json"}},
        {"deny": "Admins only.", "unless": "jwt.roles.exists(role, role == 'admin')"},
    ]
    write(tmp_path, form)
    with (
        Process([MATCHGATE, "control-plane", tmp_path, "--listen", f"127.0.0.1:{xds}"], [xds]) as plane,
        run_matchgate(load_example("xds", {18000: xds}), "--cel-unrestricted"),
    ):
        assert "filters[1].unless: this needs --cel-unrestricted on the proxies" in plane.log
        wait_until(lambda: accepts_connections(port), "the listener")
        with channel_to(port) as channel:
            assert unary(channel, metadata=tokens.bearer(roles=["admin"])).status == "OK"
            assert unary(channel, metadata=tokens.bearer()).details == "Admins only."
            write(tmp_path, tokens.key_set("ES384"), "keys.json")
            token = tokens.bearer("ES384", roles=["admin"])
            wait_until(lambda: unary(channel, metadata=token).status == "OK", "the new key")


def test_each_config_gets_its_warnings_and_wider_cel_waits_for_a_restart():
    port, routes = free_port(), [configs.route("/"), configs.route("/shop.")]
    long = configs.bootstrap([configs.listener(port, routes=routes)], [configs.cluster("backend", 1)])
    del long["node"]
    short = {"matchgate": 1, "listen": f"127.0.0.1:{port}", "backends": {"shop": "127.0.0.1:1"}}
    with run_matchgate(long) as proxy:
        wait_until(lambda: re.search(r"WARNING .*config.json:1: .*routes\[1\]", proxy.log))
        for condition, said in (
            ("[1].exists(x, x > 1)", r"filters\[0\].when: this needs a restart"),
            ("request.path == 'a.B/C'", r"WARNING .*filters\[0\].when"),
        ):
            proxy.write_config(short | {"filters": [{"deny": "No.", "when": condition}]})
            proxy.popen.send_signal(signal.SIGHUP)
            wait_until(lambda said=said: re.search(said, proxy.log), said)
