"""`matchgate test`."""

import random
import socket

import pytest

from tests.support.examples import EXAMPLES
from tests.support.loading import saved_as
from tests.support.random_short_files import RandomShortFile, random_call
from tests.support.short_files import HEAD, command, write
from tests.support.trials import as_case

SHOP = (
    HEAD
    + """\
schema: shop.proto
web: {origins: [https://shop.example], json: true}
filters:
- jwt: {issuer: https://id.example, audience: shop, jwks: "http://127.0.0.1:1/keys"}
  unless: request.path.startsWith('/grpc.health.')
- deny: Only admins may delete.
  method: /shop.Orders/Delete*
  unless: "'admin' in jwt.roles"
- deny: At most 100 of an item.
  method: [/shop.Orders/Create, /shop.Orders/Watch]
  when: message.quantity > 100
- limit: 1000/second
  per: jwt.tenant
  method: /shop.*
"""
)
SHOP_CASES = """\
- {call: /shop.Orders/Delete, jwt: {roles: [clerk]}, expect: PERMISSION_DENIED}
- {call: /shop.Orders/Create, jwt: {}, headers: {x-region: eu}, message: {quantity: 3}, expect: OK}
- {call: /shop.Orders/Create, jwt: {}, message: {quantity: 101}, expect: PermissionDenied}
- {call: /shop.Orders/Watch, jwt: {}, message: [{quantity: 1}, {quantity: 101}], expect: 7}
- {call: shop.Orders/Delete, jwt: {roles: [admin]}, expect: ok}
- {call: /shop.Orders/Delete, expect: UNAUTHENTICATED}
- {call: /shop.Orders/Create, jwt: {aud: other}, expect: UNAUTHENTICATED}
- {call: /shop.Orders/Create, jwt: {exp: 1}, expect: UNAUTHENTICATED}
- {call: grpc.health.v1.Health.Check, expect: OK}
- {call: /shop.Orders/Get, jwt: {tenant: a}, times: 1001, expect: RESOURCE_EXHAUSTED}
- {call: /shop.Orders/Get, jwt: {tenant: a}, times: 1000, expect: OK}
- {call: /v1/orders/7, headers: {":method": DELETE}, jwt: {}, expect: PERMISSION_DENIED}
- call: /shop.Orders/Create
  headers: {content-type: application/grpc-web-text}
  jwt: {}
  message: {quantity: 101}
  expect: PERMISSION_DENIED
- {call: /v1/orders, headers: {content-type: application/json}, jwt: {}, message: {quantity: 101}, expect: 7}
"""


def run(tmp_path, config, cases, *flags):
    path = config if hasattr(config, "name") else write(tmp_path, config)
    return command("test", "-c", path, write(tmp_path, cases, "cases.yaml"), *flags)


def test_cases_pass_with_no_socket(tmp_path, monkeypatch):
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it connected"))
    result = run(tmp_path, SHOP, SHOP_CASES)
    assert (result.exit_code, result.output) == (0, "14 passed, 0 failed\n")


def test_a_failure_is_explained_in_the_files_own_words(tmp_path):
    cases = """
        - {call: /shop.Orders/Delete, jwt: {roles: [clerk]}, expect: OK, name: a clerk deletes}
        - {call: /shop.Orders/Create, jwt: {}, message: {quantity: 101}, expect: OK}
        - {call: /grpc.health.v1.Health/Check, expect: UNAUTHENTICATED}
    """
    result = run(tmp_path, SHOP, cases)
    assert result.exit_code == 1
    for words in (
        "cases.yaml:2: a clerk deletes: expected OK, got PERMISSION_DENIED from "
        "deny: Only admins may delete. (line 8)",
        "unless 'admin' in jwt.roles: false",
        "got PERMISSION_DENIED from deny: At most 100 of an item. (line 11)",
        "got OK: nothing refused the call",
        "0 passed, 3 failed",
    ):
        assert words in result.output


def test_rules_that_no_case_reached_are_listed(tmp_path):
    result = run(
        tmp_path, SHOP, "- {call: /shop.Orders/Delete, jwt: {}, expect: 7}\n- {call: /a.B/C, expect: 16}"
    )
    assert (result.exit_code, result.output.splitlines()[:-1]) == (
        0,
        [
            "No case reached:",
            "    deny: At most 100 of an item. (line 11)",
            "    limit: 1000/second (line 14)",
        ],
    )


def test_routes_are_checked_and_listed(tmp_path):
    config = """
        matchgate: 1
        backends: {a: 127.0.0.1:1, b: 127.0.0.1:2}
        routes:
        - {host: b.example, to: b}
        - {method: /a.*, to: {a: 99, b: 1}}
        - {method: /c.*, to: a}
    """
    cases = """
        - {call: /a.B/C, host: b.example, backend: a, expect: OK}
        - {call: /a.B/C, backend: b, expect: OK}
        - {call: /z.B/C, expect: UNIMPLEMENTED}
    """
    output = run(tmp_path, config, cases).output
    assert "expected the backend a, got b" in output
    assert output.endswith("No case reached:\n    route routes[2] (line 7)\n2 passed, 1 failed\n")


def test_a_case_answers_for_side_servers(tmp_path):
    config = HEAD + "filters:\n- quota: 127.0.0.1:1\n- authz: 127.0.0.1:2\n- process: 127.0.0.1:3\n"
    cases = """
        - {call: /a.B/C, authz: allow, times: 2, expect: OK}
        - {call: /a.B/C, authz: deny, expect: PERMISSION_DENIED}
        - {call: /a.B/C, authz: allow, process: deny, expect: PERMISSION_DENIED}
        - {call: /a.B/C, expect: PERMISSION_DENIED}
    """
    result = run(tmp_path, config, cases)
    note, summary = result.output.splitlines()
    assert ("cases.yaml:5" in note, "`authz: allow`" in note, summary) == (True, True, "4 passed, 0 failed")


@pytest.mark.parametrize(
    ("example", "refused"),
    [
        ("ext_authz", "authz: deny, expect: PERMISSION_DENIED"),
        ("ext_authz_http", "authz: deny, expect: PERMISSION_DENIED"),
        ("cached_authz", "authz: deny, expect: PERMISSION_DENIED"),
        ("ext_proc", "process: deny, expect: PERMISSION_DENIED"),
        ("global_rate_limit", "ratelimit: deny, expect: RESOURCE_EXHAUSTED"),
    ],
)
def test_so_it_does_in_the_long_form(tmp_path, example, refused):
    call = "call: /shop.Orders/Create, headers: {x-tenant: a, authorization: b}"
    result = run(
        tmp_path,
        EXAMPLES / f"{example}.yaml",
        f"- {{{call}, authz: allow, expect: OK}}\n- {{{call}, {refused}}}",
    )
    assert result.exit_code == 0, result.output


def test_a_long_form_lists_its_matchers_rules(tmp_path):
    result = run(tmp_path, EXAMPLES / "rbac.yaml", "{call: /a.B/C, expect: PERMISSION_DENIED}")
    assert (result.exit_code, "rule [0], action" in result.output) == (0, True), result.output


def test_a_python_filter_starts_afresh_in_each_case(tmp_path):
    (tmp_path / "once.py").write_text(
        "import asyncio\nseen = []\n"
        "async def on_request_headers(call):\n"
        "    await asyncio.sleep(0)\n    seen.append(1)\n"
        "    if len(seen) > 1:\n        call.deny('ABORTED', 'twice')\n"
    )
    cases = "- {call: /a.B/C, times: 2, expect: ABORTED}\n- {call: /a.B/C, expect: OK}"
    result = run(tmp_path, HEAD + "filters: [python: once]", cases, "--filter", f"once={tmp_path}/once.py")
    assert result.exit_code == 0, result.output


def test_every_mistake_has_its_line(tmp_path):
    cases = """\
        - {call: /a.B/C, expect: DENIED}
        - {call: /a.B/C, expct: OK}
        - {call: /a.B/C, times: 0, expect: OK}
        - {call: /a.B/C, authz: yes, expect: OK}
        - {call: /a.B/C, message: {a: 1}, expect: OK}
        - {call: /shop.Orders/Create, message: {quantty: 1}, expect: OK}
        - {call: /a.B/C, headers: {"a b": c}, expect: OK}
        - {call: /a.B/C, headers: {a: {b: c}}, expect: OK}
        - {call: /a.B/C, client: nowhere, expect: OK}
        - {call: /a.B/C, jwt: token, expect: OK}
        - {call: /a.B/C, jwt: {a: .nan}, backend: shoop, expect: OK}
        - /a.B/C
    """
    result = run(tmp_path, SHOP, cases)
    lines = {int(line.split(":")[2]) for line in result.stderr.splitlines()}
    assert (result.exit_code, lines, result.stdout) == (1, set(range(1, 13)), "")
    assert "did you mean 'quantity'" in result.stderr


@pytest.mark.parametrize("text", ["", "[]", "# nothing", "- {call: [", "\0"])
def test_a_file_with_no_case_fails(tmp_path, text):
    result = run(tmp_path, HEAD, text)
    assert (result.exit_code, result.stderr.startswith("error: ")) == (1, True)


def test_cases_are_read_as_forgivingly_as_config(tmp_path):
    config = write(
        tmp_path, HEAD + "filters: [{deny: No., unless: request.headers.v + request.headers.w == '1.10no'}]"
    )
    cases = tmp_path / "cases.yaml"
    cases.write_bytes(
        saved_as("- call: /a.B/C\n  headers: {V: 1.10, w: no}\n  expect: OK\n", "utf16le-bom", "crlf")
    )
    assert command("test", "-c", config, cases).exit_code == 0


@pytest.mark.parametrize("seed", range(100, 106))
def test_random_files_give_the_manuals_statuses(tmp_path, seed):
    rng = random.Random(seed)
    file, cases = RandomShortFile(rng), []
    for call in (random_call(rng) for _ in range(15)):
        file.refill()
        statuses = [file.judge(call)[0] for _ in range(rng.randint(1, 8))]
        cases.append(as_case(call, statuses[-1], times=len(statuses)))
    result = run(tmp_path, file.form(1, 2), cases)
    assert result.exit_code == 0, result.output
