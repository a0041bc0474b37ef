"""The README, Getting started and the recipes do what they say. Only their addresses are changed."""

import contextlib
import re
import shlex
from pathlib import Path

import pytest

from tests.support import authz, tokens
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.examples import EXAMPLES
from tests.support.manual import PAGES, blocks, commands_in, files_in
from tests.support.processes import MATCHGATE, Process
from tests.support.short_files import command, web_call, write
from tests.support.waiting import free_port, wait_until

RECIPES = dict(section.split("\n", 1) for section in PAGES["docs/recipes.md"].split("\n## ")[1:])
GET = "/shop.Orders/Get"


class Desk:
    """A reader's folder, with a free port in place of each that the manual names."""

    def __init__(self, stack, backend):
        self.stack, self.backend, self.port = stack, backend, free_port()
        self.ports = {"10000": self.port, "50051": backend.port, "9901": free_port(), "18000": free_port()}

    def moved(self, text):
        return re.sub(rf"\b({'|'.join(self.ports)})\b", lambda found: str(self.ports[found[0]]), text)

    def save(self, text, name="policy.yaml", folder="."):
        if "matchgate: 1" in text and "listen:" not in text:
            text += "listen: 127.0.0.1:10000\n"
        write(Path(folder), self.moved(text), name)

    def start(self, line, port=None):
        arguments = shlex.split(self.moved(line).removesuffix("&"))[1:]
        return self.stack.enter_context(Process([MATCHGATE, *arguments], [port or self.port]))

    def connect(self):
        return self.stack.enter_context(channel_to(self.port))

    def serve(self, title):
        self.save(policy(title))
        self.start("matchgate run -c policy.yaml --watch")
        return self.connect()


def policy(title):
    return files_in(RECIPES[title])["policy.yaml"]


@pytest.fixture
def desk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with EchoBackend() as backend, contextlib.ExitStack() as stack:
        yield Desk(stack, backend)


def offline(line):
    result = command(*shlex.split(line)[1:])
    assert result.exit_code == 0, result.output
    return result.stdout


def test_every_recipe_has_a_test():
    assert [title for title in RECIPES if f"test_{title.lower().replace(' ', '_')}" not in globals()] == []


def test_the_readme(desk):
    desk.save(files_in(PAGES["README.md"])["policy.yaml"])
    explain = commands_in(PAGES["README.md"])[0]
    assert "Only admins may delete." in offline(explain).splitlines()[-1]
    assert "orders" in offline(explain.replace("clerk", "admin")).splitlines()[-1]


def test_getting_started(desk):
    page = PAGES["docs/getting-started.md"]
    for name, text in files_in(page).items():
        desk.save(text, name)
    typed, printed = blocks(page, "console")[0].split("\n", 1)
    assert offline(typed.removeprefix("$ ")) == printed

    desk.start(*commands_in(page))
    channel = desk.connect()

    def status():
        return unary(channel, "/shop.Admin/Reset", metadata={"x-tenant": "acme"}).status

    assert status() == "PERMISSION_DENIED"
    desk.save(files_in(page)["policy.yaml"].replace("'ops'", "'acme'"))
    wait_until(lambda: status() == "OK", "the edit")


def test_require_a_token(desk):
    channel = desk.serve("Require a token")
    assert unary(channel, GET).status == "UNAUTHENTICATED"
    assert unary(channel, GET, metadata=tokens.bearer(aud="other")).status == "UNAUTHENTICATED"
    assert unary(channel, "/grpc.health.v1.Health/Check").status == "OK"
    assert unary(channel, GET, metadata=[*tokens.bearer(sub="ann"), ("x-user", "root")]).status == "OK"
    assert desk.backend.calls[-1].header("x-user") == "ann"


def assert_its_cases_need_its_rule(desk, title):
    for name, text in files_in(RECIPES[title]).items():
        desk.save(text, name)
    offline("matchgate test -c policy.yaml cases.yaml")
    desk.save(policy(title).replace("100", "1000"))
    assert command("check", "-c", "policy.yaml").exit_code == 0
    assert command("test", "-c", "policy.yaml", "cases.yaml").exit_code == 1


def test_limit_by_tenant(desk):
    assert_its_cases_need_its_rule(desk, "Limit by tenant")
    desk.save(policy("Limit by tenant").replace("100/minute", "1/day"))
    desk.start("matchgate run -c policy.yaml")
    channel = desk.connect()
    got = [unary(channel, GET, metadata={"x-tenant": name}).status for name in ("a", "a", "b")]
    assert got == ["OK", "RESOURCE_EXHAUSTED", "OK"]


def test_serve_a_browser(desk):
    desk.serve("Serve a browser")
    for origin, allowed in (("https://shop.example", b"https://shop.example"), ("https://x.example", None)):
        status, _, got = web_call(desk.port, GET, b"hello", {"origin": origin})
        assert (status, got.get(b"access-control-allow-origin")) == ("OK", allowed)
        assert b"hello" in got.body


def test_canary(desk):
    canary = desk.stack.enter_context(EchoBackend())
    desk.ports["50052"] = canary.port
    channel = desk.serve("Canary")
    assert {unary(channel, GET).status for _ in range(200)} == {"OK"}
    assert 0 < len(canary.calls) < 55  # a tenth of 200 misses this less than once in 10⁹ runs
    assert {unary(channel, GET, metadata={"x-canary": "always"}).status for _ in range(10)} == {"OK"}
    assert sum(call.header("x-canary") == "always" for call in canary.calls) == 10


def test_ask_opa(desk):
    def decide(request, _):
        http = request.attributes.request.http
        yield authz.allow() if (http.path, http.headers.get("x-user")) == (GET, "ann") else authz.deny()

    server = desk.stack.enter_context(authz.GrpcAuthz(decide))
    desk.ports["9191"] = server.port
    channel = desk.serve("Ask OPA")
    assert unary(channel, GET, metadata={"x-user": "ann"}).status == "OK"
    assert unary(channel, GET, metadata={"x-user": "bob"}).status == "PERMISSION_DENIED"
    server.stop()
    assert unary(channel, GET, metadata={"x-user": "ann"}).status != "OK"
    assert len(desk.backend.calls) == 1


def test_guard_a_message_field(desk):
    desk.save((EXAMPLES / "message_policy.proto").read_text(), "shop.proto")
    assert_its_cases_need_its_rule(desk, "Guard a message field")


def test_drive_a_fleet_over_xds(desk):
    plane_line, proxy_line = commands_in(RECIPES["Drive a fleet over xDS"])
    Path("fleet").mkdir()
    desk.save(policy("Require a token"), folder="fleet")
    desk.save((EXAMPLES / "xds.yaml").read_text(), "xds.yaml")
    plane = desk.start(plane_line, desk.ports["18000"])
    proxy = desk.start(proxy_line)
    channel = desk.connect()
    stream = OpenStream(channel, metadata=tokens.bearer())
    assert stream.echoes()

    desk.save(policy("Require a token").replace("audience: shop", "audience: mall"), folder="fleet")
    wait_until(lambda: unary(channel, GET, metadata=tokens.bearer(aud="mall")).status == "OK", "the push")
    assert stream.echoes()
    stream.finish()

    channel.close()
    plane.stop()
    proxy.popen.terminate()
    proxy.popen.wait()
    desk.start(proxy_line)
    assert unary(desk.connect(), GET, metadata=tokens.bearer(aud="mall")).status == "OK"


def test_replace_envoy(desk):
    check, run = commands_in(RECIPES["Replace Envoy"])
    desk.save((EXAMPLES / "rbac.yaml").read_text(), "envoy.yaml")
    offline(check)
    desk.start(run)
    channel = desk.connect()
    assert unary(channel, GET, metadata={"x-tenant": "acme"}).reply == b"hello"
    assert unary(channel, GET, metadata={"x-tenant": "blocked"}).status == "PERMISSION_DENIED"
