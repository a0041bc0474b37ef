"""`matchgate replay`."""

import gc
import gzip
import json
import os
import pty
import random
import re
import subprocess
import tracemalloc

import pytest

from proxy.tools.trial import replay as replaying
from proxy.tools.trial.bench import TrialCall
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.configs import bootstrap, cluster, extension, listener
from tests.support.examples import EXAMPLES
from tests.support.processes import MATCHGATE
from tests.support.random_short_files import CLAIMS, HEADERS, RandomShortFile, random_call
from tests.support.short_files import HEAD, command, run_short, write
from tests.support.waiting import free_port, wait_until

JWT = "- jwt: {issuer: https://id.example, audience: shop, jwks: keys.json}\n"
ADMINS = "- {deny: Admins only., method: /shop.Orders/Delete, unless: jwt.role == 'admin'}\n"
SMALL = "- {deny: Too many., method: /shop.Orders/Create, when: message.quantity > 9}\n"


def line(method="/shop.Orders/Get", second=0, status="OK", reason="via_upstream", **more):
    time = f"2026-01-01T00:00:{second:06.3f}Z"
    usual = {"time": time, "method": method, "authority": "shop", "client": "10.0.0.1"}
    return usual | {"status": status, "http_status": 200, "reason": reason, **more}


def token(**claims):
    return {"iss": "https://id.example", **claims}


def policy(tmp_path, filters, name="new.yaml"):
    schema = "schema: shop.proto\n" * ("message." in filters)
    return write(tmp_path, f"{HEAD}{schema}filters:\n{filters}", name)


def replay(tmp_path, new, lines, old=None):
    log = tmp_path / "access.log"
    log.write_bytes(
        b"\n".join(each if isinstance(each, bytes) else json.dumps(each).encode() for each in lines)
    )
    against = [] if old is None else ["--against", policy(tmp_path, old, "old.yaml")]
    result = command("replay", "-c", policy(tmp_path, new) if isinstance(new, str) else new, *against, log)
    assert result.exit_code == 0, result.output
    return [" ".join(text.split()) for text in result.stdout.splitlines()]


def test_changes_are_counted_by_rule(tmp_path):
    lines = [line("/shop.Orders/Delete", jwt=token(role=role)) for role in ("admin", "clerk", None)]
    lines += [line(status="PERMISSION_DENIED", jwt=token(role=None))]  # by the backend
    lines += [line(status="UNAUTHENTICATED", reason="jwt_authn_access_denied{x}", jwt={"iss": None})]
    expected = [
        "Would get another verdict:",
        "2 OK -> PERMISSION_DENIED, by deny: Admins only. (line 5)",
        "such as line 2 /shop.Orders/Delete, line 3 /shop.Orders/Delete",
        "5 calls: 2 changed, 3 unchanged, 0 cannot be judged; 0 lines skipped",
    ]
    assert replay(tmp_path, JWT + ADMINS, lines) == replay(tmp_path, JWT + ADMINS, lines, JWT) == expected
    assert "2 PERMISSION_DENIED -> OK, no longer by deny: Admins only. (line 5)" in replay(
        tmp_path, JWT, lines, JWT + ADMINS
    )


@pytest.mark.parametrize(
    ("filters", "logged", "lack"),
    [
        (JWT + ADMINS, {"jwt": token()}, "needs the claim role"),
        (JWT, {}, "needs the call's token"),
        (JWT, {"jwt": {"iss": None}}, "needs the call's token"),
        (
            "- {deny: No., when: \"request.headers['x-a'] == 'b'\"}",
            {"headers": {"x-c": "d"}},
            "the header x-a",
        ),
        ("- {deny: No., when: \"'x-a' in request.headers\"}", {}, "the header x-a"),
        ("- {deny: No., when: 'request.headers.exists(h, h == \"a\")'}", {}, "all the headers"),
        ("- {deny: No., when: source.address == 'a'}", {"client": None}, "the client's address"),
        ("- {limit: 1/day, per: request.headers.tenant}", {}, "the header tenant"),
        ("- {limit: 1/day, when: request.headers.tenant == 'a'}", {}, "the header tenant"),
        ("- {limit: 1/day}", {"time": "yesterday"}, "the time of the call"),
        ("- authz: 127.0.0.1:1", {}, "a side server's answer"),
        (SMALL.replace("Create", "Delete"), {}, "the request's messages"),
    ],
)
def test_what_was_not_logged_is_not_guessed(tmp_path, filters, logged, lack):
    output = replay(tmp_path, filters, [line("/shop.Orders/Delete") | logged])
    assert (lack in output[1], "0 changed, 0 unchanged, 1 cannot" in output[-1]) == (True, True), output


def test_a_rule_casts_doubt_only_on_its_own_methods(tmp_path):
    filters = (
        SMALL
        + "- {authz: '127.0.0.1:1', method: /a.*}\n- {deny: No., method: /b.*, when: request.referer == ''}"
    )
    lines = [line(method) for method in ("/shop.Orders/Create", "/a.B/C", "/b.B/C", "/c.B/C")]
    assert "1 unchanged, 3 cannot" in replay(tmp_path, filters, lines)[-1]


def test_the_log_speaks_for_a_filter_that_stays_the_same(tmp_path):
    old = SMALL + "- authz: 127.0.0.1:1\n"
    lines = [line("/shop.Orders/Create"), line(), line(status="PERMISSION_DENIED", reason="ext_authz_denied")]
    output = replay(tmp_path, old + "- {deny: No., method: '*/Create'}", lines, old)
    assert "1 changed, 1 unchanged, 1 cannot" in output[-1]


def test_another_audience_needs_the_claim(tmp_path):
    lines = [line(jwt=token()), line(jwt=token(aud="shop"))]
    output = replay(tmp_path, JWT.replace("shop", "mall"), lines, JWT)
    assert "1 changed, 0 unchanged, 1 cannot" in output[-1]


def test_limits_go_by_the_logs_clock(tmp_path):
    lines = [line(second=at, headers={"x-a": a}) for at in (0, 0.1, 0.2, 5, 5, 5) for a in ("a", None)]
    output = replay(tmp_path, "- {limit: 2/second, per: \"request.headers['x-a']\"}", lines)
    assert output[1:3] == [
        "4 OK -> RESOURCE_EXHAUSTED, by limit: 2/second (line 4)",
        "such as line 5 /shop.Orders/Get, line 6 /shop.Orders/Get, line 11 /shop.Orders/Get",
    ]


def test_envoys_usual_keys_are_understood(tmp_path):
    gateway = {
        ":authority": "shop",
        "method": "POST",
        "x-envoy-origin-path": "/a.B/C",
        "response_code": 200,
        "response_code_details": "via_upstream",
        "start_time": "2026-01-01T00:00:00.000Z",
        "user-agent": "bot",
    }
    mesh = {"path": "/a.B/C", "method": "POST", "user_agent": "bot", "upstream_host": "10.0.0.2:1"}
    refused = {"path": "/a.B/C", "user_agent": "-", "grpc_status": "PermissionDenied", "upstream_host": "-"}
    silent = {"path": "/a.B/C", "user_agent": "-", "response_code": "200"}
    prefixed = b"2026-01-01T00:00:00Z stdout F " + json.dumps(mesh).encode()
    output = replay(
        tmp_path,
        "- {deny: No., when: request.useragent == 'bot'}",
        [gateway, mesh, prefixed, refused, silent],
    )
    assert output[1].startswith("3 OK -> PERMISSION_DENIED")
    assert output[3].startswith("1 PERMISSION_DENIED -> OK")
    assert "1 the line does not tell its verdict; give --against" in output


def test_a_configs_own_log_format_says_what_its_keys_mean(tmp_path):
    layout = {"json_format": {"rpc": "%REQ(:PATH)%", "who": "%REQ(X-WHO)%", "why": "%RESPONSE_CODE_DETAILS%"}}
    log = extension("log", "envoy.extensions.access_loggers.stream.v3.StdoutAccessLog", log_format=layout)
    who = {"header": {"name": "x-who", "string_match": {"exact": "eve"}}}
    rules = {"action": "DENY", "policies": {"eve": {"permissions": [{"any": True}], "principals": [who]}}}
    rbac = extension("rbac", "envoy.extensions.filters.http.rbac.v3.RBAC", rules=rules)
    config = write(
        tmp_path, json.dumps(bootstrap([listener(1, [rbac], access_log=[log])], [cluster("backend", 2)]))
    )
    output = replay(
        tmp_path, config, [{"rpc": "/a.B/C", "who": name, "why": "via_upstream"} for name in ("eve", "al")]
    )
    assert output[1] == "1 OK -> PERMISSION_DENIED, by filter rbac, rule eve"


def test_lines_that_cannot_be_read_are_skipped_and_counted(tmp_path):
    bad = [b"[info] starting", b'{"cut": ', b"\xff\xfe{", b"[1]", b"{}", b"{" * 5000, b"x" * (3 << 20)]
    bad += [line(5), line("a"), line("/a\nb"), line(headers={"a b": "c"})]
    odd = [line() | {"time": [], "client": 5, "status": {}, "headers": 7, "jwt": [], "peer": 1, "reason": 3}]
    output = replay(tmp_path, "- deny: No.", [*bad, b"", *odd, line("/\x7e\u202e")])
    assert output[-1].startswith("2 calls")
    assert output[-1].endswith("11 lines skipped")
    assert "\u202e" not in "".join(output)


def test_a_log_may_be_zipped_and_one_with_no_call_is_an_error(tmp_path):
    config, log = EXAMPLES / "rbac.yaml", tmp_path / "log"
    zipped = gzip.compress(json.dumps(line()).encode() + b"\n")
    for content, code, words in (
        (zipped, 0, "1 calls"),
        (zipped[:-4], 1, "cannot be read past"),
        (b"a", 1, "no line"),
    ):
        log.write_bytes(content)
        result = command("replay", "-c", config, log)
        assert (result.exit_code, words in result.output) == (code, True), result.output


def test_memory_does_not_grow_with_the_log(tmp_path, monkeypatch):
    sizes = []
    monkeypatch.setattr(replaying, "LINES_PER_REPORT", 1000)
    monkeypatch.setattr("proxy.tools.trial.passages.MAX_REMEMBERED", 10)

    def measure(lines):
        tracemalloc.start()
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])

    monkeypatch.setattr("proxy.cli.replay._show_progress", measure)
    lines = [line(f"/a.B/C{at % 50}", jwt=token(role=f"r{at}")) for at in range(4000)]
    try:
        replay(tmp_path, JWT + "- {deny: No., when: jwt.role > 'r3'}", lines)
    finally:
        tracemalloc.stop()
    assert sizes[-1] - sizes[1] < 50_000


def test_a_terminal_is_shown_the_progress(tmp_path):
    reading, terminal = pty.openpty()
    arguments = [MATCHGATE, "replay", "-c", policy(tmp_path, "- deny: No."), "-"]
    log = (json.dumps(line()) + "\n") * replaying.LINES_PER_REPORT
    done = subprocess.run(
        arguments, input=log, text=True, stdout=subprocess.PIPE, stderr=terminal, check=True
    )
    shown = os.read(reading, 1000)
    for each in (reading, terminal):
        os.close(each)
    assert (b"\r5,000 lines" in shown, "5,000 changed" in done.stdout) == (True, True)


def test_a_running_proxys_log_has_the_verdicts_of_its_own_file(tmp_path):
    rng, port, log = random.Random(5), free_port(), tmp_path / "access.log"
    filters = [
        entry for _ in range(3) for entry in RandomShortFile(rng).filters if entry.keys() & {"method", "jwt"}
    ]
    with EchoBackend() as backend:
        path = write(
            tmp_path,
            RandomShortFile(rng).form(port, backend.port) | {"filters": filters, "log": "access.log"},
        )
        with run_short(path, port), channel_to(port) as channel:
            calls = [random_call(rng) for _ in range(80)]
            statuses = {unary(channel, call.method, metadata=call.metadata).status for call in calls}
            wait_until(lambda: log.exists() and log.read_text().count("\n") == 80, "the log")
    output = command("replay", "-c", path, log).output
    assert len(statuses) > 2
    assert "80 calls: 0 changed, 80 unchanged" in output, output


@pytest.mark.parametrize("seed", range(200, 205))
def test_random_files_give_the_manuals_statuses(tmp_path, seed):
    """Calls of one kind share a passage, and must still be judged each by its own values."""
    rng, lines = random.Random(seed), []
    file = RandomShortFile(rng)
    for call in (random_call(rng) for _ in range(300)):
        if call.claims is not None and call.is_for_us:
            status, claims = file.judge(call)[0], token(**dict.fromkeys(CLAIMS) | call.claims)
            logged = {"headers": dict.fromkeys(HEADERS) | call.headers, "jwt": claims}
            lines.append(line(call.method, 0, status, "via_upstream" if status == "OK" else "no", **logged))
    output = replay(tmp_path, write(tmp_path, file.form(1, 2)), lines)
    assert f"0 changed, {len(lines)} unchanged" in output[-1], output


def test_a_line_in_a_code_page_is_called_that(tmp_path):
    other = json.dumps(line(note="é"), ensure_ascii=False).encode("cp1252")
    assert "1 it is not UTF-8" in replay(
        tmp_path, ADMINS.replace("jwt.role", "request.host"), [line(), other]
    )


def test_a_log_in_utf_16_is_read(tmp_path):
    (log := tmp_path / "access.log").write_text(f"{json.dumps(line())}\r\n" * 2, "utf-16")
    output = command("replay", "-c", policy(tmp_path, "- {deny: No., method: /shop.*}"), log).stdout
    assert "2 calls: 2 changed" in output


@pytest.mark.parametrize(
    ("rule", "is_denied", "has_few_kinds"),
    [
        ("method: /v1.a/1*", lambda path: path.startswith("/v1.a/1"), True),
        ("method: '*/1*2'", lambda path: re.fullmatch(r".*/1.*2", path.partition("?")[0]), True),
        ("when: request.path.endsWith('7')", lambda path: path.endswith("7"), True),
        ("when: request.url_path.endsWith('7')", lambda path: path.partition("?")[0].endswith("7"), True),
        ("when: request.path.contains('=3')", lambda path: "=3" in path, True),
        ("when: request.path.matches('1[0-4]')", lambda path: re.search("1[0-4]", path), True),
        ("when: \"request.path in ['/v1.a/8', '/b/c']\"", lambda path: path == "/v1.a/8", True),
        ("when: size(request.path) == 8", lambda path: len(path) == 8, False),
        ("when: \"request.headers[':path'].endsWith('7')\"", lambda path: path.endswith("7"), False),
        ("when: request.query == 'n=5'", lambda path: path.endswith("?n=5"), False),
        ("when: \"['8'].exists(x, request.path.endsWith(x))\"", lambda path: path.endswith("8"), False),
    ],
)
def test_one_path_stands_only_for_those_that_no_rule_tells_apart(
    tmp_path, monkeypatch, rule, is_denied, has_few_kinds
):
    passed, start = [], TrialCall.start
    monkeypatch.setattr(TrialCall, "start", lambda *arguments: passed.append(1) or start(*arguments))
    paths = [f"/v1.a/{n}" + f"?n={n % 11}" * (n % 2) for n in range(150)]
    lines = [line(path, http_method="GET") for path in paths]
    denied = sum(bool(is_denied(path)) for path in paths)
    assert denied
    assert f" {denied} changed" in replay(tmp_path, f"- deny: No.\n  {rule}", lines)[-1]
    assert (len(passed) < 20) == has_few_kinds
