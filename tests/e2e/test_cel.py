"""Real Envoy runs what `matchgate cel compile` prints, and gives the verdicts that Matchgate gives."""

import json
import random
from collections import Counter

import pytest
from click.testing import CliRunner

from proxy.cli.main import main
from tests.support import configs
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.cel_expressions import random_expression, random_request
from tests.support.matchers import HTTP, RBAC, action, cel, rules
from tests.support.processes import ENVOY, MATCHGATE, Process
from tests.support.waiting import free_port

WRITTEN = [
    "request.headers['x-a'] == 'acme' && request.path.startsWith('/shop.')",
    "request.headers['X-A'] != null",
    "request.headers['host'] == request.host",
    "request.headers[':method'] == 'POST' && has(request.headers.te)",
    "request.scheme == 'http' && request.protocol == 'HTTP/2'",
    "request.query == '' && size(request.id) == 36",
    "request.useragent.startsWith('grpc-') && request.url_path == request.path",
    "request.time > timestamp('2020-01-01T00:00:00Z')",
    "source.address.startsWith('127.0.0.1:') && source.port > 0u && destination.port != source.port",
    "!connection.mtls && connection.requested_server_name == '' && connection.id >= 0",
    "connection.tls_version == ''",
    r"!(request.path in ['n', '1e5', 'é😀', '\x7f\n\'\"\\', ' # : '])",
    "google.protobuf.Int64Value{value: 1} == 1 && type(request.path) == string",
    " || ".join(f"request.headers['x-n'] == '{number}'" for number in range(60)),
]


def pasted(texts, port, backend_port):
    """A YAML bootstrap with a route for each expression, which lets a call through if that is true."""
    routes = []
    for at in range(len(texts)):
        matcher = rules((cel(PASTE=at), action("allow")), otherwise=action("deny", "DENY"))
        override = {"rbac": configs.typed(HTTP + "rbac.v3.RBACPerRoute", rbac={"matcher": matcher})}
        routes.append(configs.route(typed_per_filter_config=override))
        routes[-1]["match"]["headers"] = [{"name": "rule", "string_match": {"exact": str(at)}}]
    listener = configs.listener(port, [configs.extension("rbac", RBAC)], routes)
    document = "---\n" + json.dumps(configs.bootstrap([listener], [configs.cluster("backend", backend_port)]))
    for at, text in enumerate(texts):
        printed = CliRunner().invoke(main, ["cel", "compile", "--", text], catch_exceptions=False).stdout
        document = document.replace(f'{{"PASTE": {at}}}', f"{{{printed.strip()}}}")
    return document


@pytest.mark.skipif(not ENVOY.exists(), reason="real Envoy is not installed; `make test` installs it")
def test_envoy_runs_compiled_expressions_to_the_same_verdicts(tmp_path):
    dice = random.Random(5)
    expressions = [*WRITTEN, *(random_expression(dice) for _ in range(35))]
    # Only an error is refused both as it is and negated.
    texts = [form for text in expressions for form in (text, f"!({text})")]
    requests = [random_request(dice) for _ in range(3)] + [("/shop.Orders/List", {"x-a": "acme", "x-n": "7"})]
    requests = [(path, {k: v for k, v in headers.items() if v.isascii()}) for path, headers in requests]
    commands = {"envoy": [ENVOY, "--disable-hot-restart", "--concurrency", "1"], "ours": [MATCHGATE, "run"]}
    verdicts = {}
    with EchoBackend() as backend:
        document = pasted(texts, 999_999, backend.port)
        for name, command in commands.items():
            port, path = free_port(), tmp_path / f"{name}.yaml"
            path.write_text(document.replace('"port_value": 999999', f'"port_value": {port}'), "utf-8")
            with Process([*command, "-c", path], [port]), channel_to(port) as channel:
                verdicts[name] = {
                    (text, number): unary(channel, method, metadata={**headers, "rule": str(at)}).status
                    for at, text in enumerate(texts)
                    for number, (method, headers) in enumerate(requests)
                }
    assert verdicts["ours"] == verdicts["envoy"]
    assert [text for text in WRITTEN if verdicts["envoy"][text, 3] != "OK"] == [
        "connection.tls_version == ''"
    ]
    counts = Counter(verdicts["envoy"].values())
    assert 80 < counts["OK"] < counts["PERMISSION_DENIED"]
