"""`--cel-engine` and `--cel-unrestricted` reach workers, `check`, `explain` and format strings."""

import json
import subprocess
import sys

from tests.support import configs, plain_http2
from tests.support import matchers as m
from tests.support.processes import matchgate, run_matchgate
from tests.support.waiting import free_port

ENGINE = ("--cel-engine", "cel-python")
RULE = "xds.node.id == 'test' && xds.route_name == 'only' && request.headers['x-tenant'] == 'acme'"


def bootstrap(port, rule, **route_fields):
    rbac = configs.extension("rbac", m.RBAC, matcher=m.rules((m.cel(rule), "ok")))
    route = {"name": "only", "match": {"prefix": "/"}, "direct_response": {"status": 200}, **route_fields}
    return configs.bootstrap([configs.listener(port, [rbac], [route])], [])


def test_workers_serve_with_both_flags():
    port, shout = free_port(), {"header": {"key": "x-who", "value": "%CEL(xds.node.id.upperAscii())%"}}
    config = bootstrap(port, RULE, response_headers_to_add=[shout])
    usual = [(":method", "GET"), (":scheme", "http"), (":path", "/"), (":authority", "a")]
    with run_matchgate(config, *ENGINE, "--cel-unrestricted", "--concurrency", "2"):
        allowed, denied = (
            dict(plain_http2.request(port, [*usual, ("x-tenant", tenant)]).headers)
            for tenant in ("acme", "other")
        )
    assert (allowed[":status"], allowed["x-who"], denied[":status"]) == ("200", "TEST", "403")


def test_explain_and_check(tmp_path):
    path = tmp_path / "config.json"
    path.write_text(json.dumps(bootstrap(1, RULE)))
    assert (
        'allowed by policy "ok"'
        in matchgate("explain", *ENGINE, "-c", path, "/a.B/C", "-H", "x-tenant:acme").stdout
    )
    path.write_text(json.dumps(bootstrap(1, "re.capture(request.path, '(.*)') == '/'")))
    refused = matchgate("check", *ENGINE, "-c", path)
    assert refused.returncode == 1
    assert "cel-python cannot run this" in refused.stderr


def test_neither_is_imported_unless_chosen():
    code = """
import sys
from filters.cel.expression import compile_text
from filters.core.chain.context import Options
from filters.core.reading.errors import Where
compile_text("request.path == '/'", Where(), Options())
assert not {"celpy", "filters.cel.libraries.strings", "filters.cel.libraries.network"} & {*sys.modules}
"""
    subprocess.run([sys.executable, "-c", code], check=True)
