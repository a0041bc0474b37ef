"""Tokens and claims through gRPC calls, the commands and the admin server, none of which shows a secret."""

import json
import signal
import urllib.parse
import urllib.request

import grpc
import pytest
from click.testing import CliRunner

from proxy.cli.main import main
from tests.support import configs, plain_http2
from tests.support import matchers as m
from tests.support.examples import EXAMPLES
from tests.support.processes import run_matchgate
from tests.support.tokens import NAMESPACE, jwk, jwt_filter, key_set, token
from tests.support.waiting import free_port, wait_until

CLAIMS = f"metadata.filter_metadata['{NAMESPACE}'].jwt"
GOOD, EXPIRED = token("HS256", roles=["admin"]), token("HS256", exp=1)


def config(port=1, admin_port=2, backend_port=3, **fields):
    rules = m.rules(
        (m.header("authorization", contains="!"), m.action("odd", "DENY")),
        (m.cel(f"'admin' in {CLAIMS}.roles"), "admins"),
    )
    filters = [jwt_filter("HS256", forward=True, **fields), configs.extension("rbac", m.RBAC, matcher=rules)]
    clusters = [configs.cluster("backend", backend_port)]
    return configs.bootstrap([configs.listener(port, filters)], clusters, admin_port)


@pytest.fixture
def run(tmp_path):
    (path := tmp_path / "config.json").write_text(json.dumps(config()))

    def run(*words, **options):
        result = CliRunner().invoke(
            main, [str(path) if each == "FILE" else each for each in words], **options
        )
        assert "eyJ" not in result.output
        return result

    return run


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        (["--token", GOOD], "result: forward"),
        (["--token", "-"], "result: forward"),
        (["-H", f"authorization:Bearer {GOOD}"], "the token in header authorization is verified"),
        (["--token", EXPIRED], "Jwt is expired (exp is 1970-01-01T00:00:01Z)"),
        (["--token", token("HS256", aud="till")], "aud is ['till'], with none of ['shop']"),
        (["--token", token("HS256", secret=b"x" * 64)], "no key gives this signature"),
        ([], "Jwt is missing (it is looked for in header authorization and query parameter access_token)"),
        (["--claims", '{"roles": ["admin"]}'], "result: forward"),
        (["--claims", '{"roles": ["clerk"]}'], "filter rbac ends the call"),
        (["--claims", "[]"], "the claims must be a JSON object"),
        (["--claims", "{}", "--token", GOOD], "not both"),
    ],
)
def test_explain(run, flags, text):
    assert text in run("explain", "-c", "FILE", "/a.B/C", *flags, input=GOOD + "\n").output


def test_explain_says_what_it_cannot_check(run):
    output = run("explain", "-c", str(EXAMPLES / "jwt.yaml"), "/shop.Orders/Get", "--token", GOOD).output
    assert "the signature is not checked here" in output
    assert "unless jwt refuses" in output


@pytest.mark.parametrize(
    ("flags", "code", "text"),
    [
        (["--claims", '{"sub": "bob"}'], 0, "'bob'"),
        (["--claims", '{"sub": "bob"}', "-c", "FILE"], 0, "'bob'"),
        (["--token", GOOD], 0, "are not checked\n'ann'"),
        (["--token", GOOD, "-c", "FILE"], 0, "'ann'"),
        (["--token", EXPIRED], 1, "Jwt is expired"),
        (["--token", token("HS256", iss="x"), "-c", "FILE"], 1, "iss is 'x', not 'https://id.example'"),
    ],
)
def test_cel_eval(run, flags, code, text):
    result = run("cel", "eval", f"{CLAIMS}.sub", *flags)
    assert (result.exit_code, text in result.output) == (code, True), result.output


def test_a_running_proxy(tmp_path):
    port, admin_port, keys = free_port(), free_port(), tmp_path / "keys.json"
    keys.write_text(key_set("HS256"))

    def status(text):
        try:
            channel.unary_unary("/a.B/C")(b"", metadata=[("authorization", f"Bearer {text}")], timeout=60)
        except grpc.RpcError as error:
            return error.code().name
        return "OK"

    def admin(path, /, **form):
        data = urllib.parse.urlencode(form).encode() or None
        with urllib.request.urlopen(f"http://127.0.0.1:{admin_port}{path}", data, 60) as response:
            text = response.read().decode()
        assert GOOD.split(".")[1] not in text and jwk("HS256")["k"] not in text
        return text

    with plain_http2.PlainBackend() as backend, grpc.insecure_channel(f"127.0.0.1:{port}") as channel:
        ports = port, admin_port, backend.port
        with run_matchgate(config(*ports, jwt_cache_config={})) as proxy:
            statuses = [status(each) for each in (GOOD, GOOD, EXPIRED, token("HS256", aud="till"))]
            assert statuses == ["OK", "OK", "UNAUTHENTICATED", "PERMISSION_DENIED"]
            assert "local_jwks" in admin("/config_dump")
            assert "Jwt is expired (exp is" in admin("/explain", path="/a.B/C", token=EXPIRED)
            assert "forward to" in admin("/explain", path="/a.B/C", claims='{"roles": ["admin"]}')
            assert "is verified" in admin("/", path="/a.B/C", token=GOOD)
            assert "is verified" in admin("/", path="/a.B/C", header=f"authorization: Bearer {GOOD}")

            from_file = config(*ports, jwt_cache_config={}, local_jwks={"filename": str(keys)})
            proxy.write_config(from_file)
            proxy.popen.send_signal(signal.SIGHUP)
            wait_until(lambda: "keys.json" in admin("/config_dump"), "the new config")
            assert status(GOOD) == "OK"
            keys.write_text(key_set("ES256"))
            wait_until(lambda: status(GOOD) == "UNAUTHENTICATED", "the key to go")
