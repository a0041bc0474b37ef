"""A short file in Matchgate, and its expansion in real Envoy."""

import json
import os
import random
import signal
from collections import Counter
from types import SimpleNamespace

import pytest

from tests.support import http1_peers, tokens
from tests.support.authz import GrpcAuthz, allow, deny, option
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.certificates import Pki
from tests.support.processes import run_envoy
from tests.support.processor import Processor, immediate
from tests.support.random_short_files import RandomShortFile, random_call
from tests.support.ratelimit import QuotaService, assignment, usages
from tests.support.short_files import expanded, run_short, web_call, write, write_certificates
from tests.support.trials import as_case, statuses_in_turn
from tests.support.waiting import free_port, wait_until
from tests.support.web_client import Ask, send

SEEDS = range(int(os.environ.get("SHORT_FILE_SEEDS", "12")))
CALLS = 40


@pytest.fixture(scope="module")
def backend():
    with EchoBackend() as server:
        yield server


def as_one(bootstraps):
    """One Envoy for the listeners of all. They have the same clusters."""
    listeners = [each["static_resources"]["listeners"][0] for each in bootstraps]
    renamed = [listener | {"name": str(at)} for at, listener in enumerate(listeners)]
    return bootstraps[0] | {"static_resources": bootstraps[0]["static_resources"] | {"listeners": renamed}}


def test_random_files_give_the_manuals_statuses_in_both(tmp_path, backend):
    files = [RandomShortFile(random.Random(seed)) for seed in SEEDS]
    ports, own_port, seen = [free_port() for _ in files], free_port(), Counter()
    bootstraps = []
    for seed, (file, port) in enumerate(zip(files, ports, strict=True)):
        for at, entry in enumerate(file.filters):
            if "limit" in entry:
                entry["name"] = f"limit {seed} {at}"  # or a reload would hand its buckets on
        bootstraps.append(expanded(write(tmp_path, file.form(port, backend.port)), "--for", "envoy"))
    path = write(tmp_path, files[0].form(own_port, backend.port))
    with run_envoy(as_one(bootstraps)), run_short(path, own_port) as proxy:
        for seed, (file, port) in enumerate(zip(files, ports, strict=True)):
            write(tmp_path, file.form(own_port, backend.port))
            proxy.popen.send_signal(signal.SIGHUP)
            wait_until(lambda seed=seed: proxy.log.count("reloaded") > seed, "the reload")
            rng = random.Random(seed)
            calls = [random_call(rng) for _ in range(CALLS)]
            offline = iter(statuses_in_turn(path, [as_case(call, "OK") for call in calls]))
            with channel_to(own_port) as ours, channel_to(port) as envoys:
                for call in calls:
                    status, text = file.judge(call)
                    seen[status] += 1
                    assert next(offline) == status, ("test", seed, call, path.read_text())
                    for name, channel in (("matchgate", ours), ("envoy", envoys)):
                        got = unary(channel, call.method, metadata=call.metadata)
                        context = name, seed, call, path.read_text()
                        assert (got.status, text and got.details) == (status, text), context
    assert min(seen[s] for s in ("OK", "PERMISSION_DENIED", "UNAUTHENTICATED", "RESOURCE_EXHAUSTED")) > 10


FEATURES = """
    matchgate: 1
    listen: 127.0.0.1:{port}
    web: {{origins: ["https://*.shop.example"], json: true}}
    schema: shop.proto
    backends:
      plain: 127.0.0.1:{plain.port}
      secure: {{addresses: "127.0.0.1:{secure.port}", tls: {{ca: ca.crt, server_name: orders.test}}}}
      impostor: {{addresses: "127.0.0.1:{secure.port}", tls: {{ca: ca.crt, server_name: other.test}}}}
      site: {{addresses: "127.0.0.1:{site.port}", protocol: http1, health: true}}
      authz: 127.0.0.1:{authz.port}
    routes:
    - {{method: /t.T/Slow, timeout: 50ms, to: plain}}
    - {{method: /t.T/Again, retry: 2, to: plain}}
    - {{method: /t.T/Impostor, to: impostor}}
    - {{host: [a.test, "*.b.test"], to: secure}}
    - {{headers: {{X-Tenant: "100% (a)"}}, to: {{secure: 1, plain: 0}}}}
    - {{path: /site/, to: site}}
    - {{method: [/t.*, /shop.*], to: plain}}
    filters:
    - jwt:
      - {{issuer: {issuer}, jwks: keys.json, optional: yes, forward: no, headers: {{x-tenant: tenant}}}}
      - {{issuer: second, audience: shop, jwks: keys.json}}
      unless: request.path == '/t.T/Open'
    - {{deny: Not here., method: [/site/private, /shop.Orders/Delete, /t.a+b(c)/*.x]}}
    - {{deny: Not you., method: /t.T/Local, unless: "source.address.startsWith('10.')"}}
    - {{authz: authz, method: [/t.T/Ask, /t.T/Steer]}}
    - {{authz: "127.0.0.1:{closed}", method: /t.T/AskNobody}}
    - {{process: "127.0.0.1:{processor.port}", method: /t.T/Process}}
    - {{quota: "127.0.0.1:{quota.port}", per: jwt.tenant, method: /t.T/Quota, domain: {name}}}
    - method: /t.T/Mark
      envoy:
        "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
        mutations: {{request_mutations: [{{append: {{header: {{key: echo-mark, value: "on"}}}}}}]}}
    log: access.log
"""
SWITCH = b"HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n"


def authorize(request, context):
    steers = request.attributes.request.http.path == "/t.T/Steer"
    yield allow(headers=[option("x-tenant", "100% (a)")]) if steers else deny()


@pytest.fixture(scope="module", params=["matchgate", "envoy"])
def rig(request, tmp_path_factory):
    folder, name, port = tmp_path_factory.mktemp("rig"), request.param, free_port()
    leaf = write_certificates(folder, Pki(), "orders.test")
    with (
        EchoBackend() as plain,
        EchoBackend(credentials=leaf.server_credentials()) as secure,
        http1_peers.Backend({"ws": lambda sock, _: (sock.sendall(SWITCH), http1_peers.echo(sock))}) as site,
        GrpcAuthz(authorize) as authz,
        Processor(lambda request, stream: [immediate(401)]) as processor,
        QuotaService() as quota,
    ):
        found = dict(locals())
        path = write(folder, FEATURES.format(**found, closed=free_port(), issuer=tokens.ISSUER))
        proxy = run_short(path, port) if name == "matchgate" else run_envoy(expanded(path, "--for", "envoy"))
        with proxy, channel_to(port) as channel:
            wait_until(
                lambda: send(port, Ask("/site/a", method="GET"), "1.1").status == 200, "a health check"
            )
            yield SimpleNamespace(**found, channel=channel)


@pytest.mark.parametrize(
    ("method", "metadata", "status"),
    [
        ("/t.T/Slow", {"hang": "1"}, "DEADLINE_EXCEEDED"),
        ("/t.T/Impostor", {}, "UNAVAILABLE"),
        ("/other.T/M", {}, "UNIMPLEMENTED"),
        ("/t.a+b(c)/y.x", {}, "PERMISSION_DENIED"),
        ("/t.aabc/yzx", {}, "OK"),
        ("/t.T/Local", {"x-forwarded-for": "10.0.0.1"}, "PERMISSION_DENIED"),
        ("/t.T/Ask", {}, "PERMISSION_DENIED"),
        ("/t.T/AskNobody", {}, "PERMISSION_DENIED"),
        ("/t.T/Process", {}, "UNAUTHENTICATED"),
        ("/t.T/M", tokens.bearer(iss="second"), "OK"),
        ("/t.T/M", tokens.bearer(iss="second", aud="other"), "UNAUTHENTICATED"),
        ("/t.T/M", tokens.bearer(iss="third"), "UNAUTHENTICATED"),
        ("/t.T/M", {"authorization": "Bearer junk"}, "UNAUTHENTICATED"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_statuses(rig, method, metadata, status):
    got = unary(rig.channel, method, metadata=metadata)
    assert got.status == status, got.details


@pytest.mark.parametrize(
    ("host", "backend"),
    [("A.test:443", "secure"), ("x.b.test", "secure"), ("axtest", "plain"), ("b.test", "plain")],
)
def test_a_host_matches_without_its_port(rig, host, backend):
    with channel_to(rig.port, options=[("grpc.default_authority", host)]) as channel:
        assert unary(channel, f"/t.T/{host}").status == "OK"
    assert getattr(rig, backend).calls[-1].method == f"/t.T/{host}"


def test_a_claims_header_routes_and_cannot_be_forged(rig):
    assert unary(rig.channel, "/t.T/Claim", metadata=tokens.bearer(tenant="100% (a)")).status == "OK"
    seen = rig.secure.calls[-1]
    assert (seen.method, seen.header("x-tenant"), seen.header("authorization")) == (
        "/t.T/Claim",
        "100% (a)",
        None,
    )
    assert unary(rig.channel, "/t.T/Open", metadata={"x-tenant": "100% (a)"}).status == "OK"
    assert (rig.plain.calls[-1].method, rig.plain.calls[-1].header("x-tenant")) == ("/t.T/Open", None)


def test_routes_see_what_an_authorizer_sets(rig):
    assert unary(rig.channel, "/t.T/Steer").status == "OK"
    assert rig.secure.calls[-1].method == "/t.T/Steer"


def test_retries_deadlines_and_envoys_form(rig):
    assert unary(rig.channel, "/t.T/Again", metadata={"fail-with": "14"}).status == "UNAVAILABLE"
    assert [call.method for call in rig.plain.calls].count("/t.T/Again") == 3
    assert unary(rig.channel, "/t.T/Mark", timeout=500).headers["echo-mark"] == "on"
    assert 400 < rig.plain.calls[-1].time_remaining < 510
    assert "echo-mark" not in unary(rig.channel, "/t.T/M").headers


def test_a_quota_has_a_bucket_for_each_value(rig):
    def status(**claims):
        return unary(
            rig.channel, "/t.T/Quota", metadata=[*tokens.bearer(**claims), ("x-matchgate-per", "b")]
        ).status

    wanted = [{"name": "quota", "per": "a"}, {"name": "quota"}]
    assert [status(tenant="a"), status()] == ["OK", "OK"]
    wait_until(lambda: all(id in [u[0] for u in usages(rig.quota.reports)] for id in wanted), "the reports")
    rig.quota.push(assignment(wanted[0], {"blanket_rule": "DENY_ALL"}, 600), rig.name)
    wait_until(lambda: status(tenant="a") == "RESOURCE_EXHAUSTED", "the assignment")
    assert status(tenant="b") == "OK"


def test_a_rule_holds_in_every_protocol(rig):
    assert web_call(rig.port, "/shop.Orders/Delete")[:2] == ("PERMISSION_DENIED", "Not here.")
    assert web_call(rig.port, "/shop.Orders/Create")[0] == "OK"
    assert send(rig.port, Ask("/v1/orders/a", method="DELETE"), "1.1").status == 403
    assert json.loads(send(rig.port, Ask("/v1/orders", b'{"sku": "a"}'), "1.1").body) == {"sku": "a"}
    connect = {"content-type": "application/proto", "connect-protocol-version": "1"}
    assert send(rig.port, Ask("/shop.Orders/Delete", b"\n\1a", connect), "1.1").status == 403
    for path in ("/site/private", "/site/private?a", "/site//private", "/site/a/../%70rivate"):
        got = send(rig.port, Ask(path, method="GET"), "1.1")
        assert (got.status, got.body) == (403, b"Not here."), path


def test_http1_passes_websockets(rig):
    with http1_peers.Client(rig.port) as client:
        head = b"GET /site/ws HTTP/1.1\r\nhost: h\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n"
        assert client.ask(head).start == 101
        client.send(b"ping")
        assert client.read(4) == b"ping"
