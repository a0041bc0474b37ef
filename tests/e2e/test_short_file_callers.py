"""One short file, and callers that spell a call in unusual ways. Its backend and its keys are behind TLS."""

import base64
import gzip
import json
import os
import socket
import ssl
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from filters.core.base.framing import MessageReader, frame
from tests.support import http1_peers, tokens
from tests.support.admin import fetch_json
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.certificates import Pki
from tests.support.library import FILES, Book, Library, book
from tests.support.processes import run_envoy
from tests.support.short_files import command, expanded, run_short, write
from tests.support.waiting import accepts_connections, free_port, wait_until
from tests.support.web_client import Ask, connect, connect_stream, rest, send

GET, DELETE, LIST = "/lib.Books/Get", "/lib.Books/Delete", "/lib.Books/List"
PKI, STRANGER = Pki(), Pki()
# Each refuses a call to its method whose `x-tier` is `free`; the limits do from the second call on.
BY_HEADER = [
    {"deny": "No.", "method": "/a.B/Deny", "when": "request.headers['x-tier'] == 'free'"},
    {"limit": "1/day", "method": "/a.B/When", "when": "request.headers['x-tier'] == 'free'"},
    {"limit": "1/day", "method": "/a.B/Unless", "unless": "request.headers['X-Tier'] != 'free'"},
    {"limit": "1/day", "method": "/a.B/Per*", "per": "request.headers['x-tier']"},
]
ONLY_OURS = [
    {"limit": "1/day", "method": "/a.B/Maybe", "when": "request.headers[?'x-tier'] == optional.of('free')"},
    {
        "limit": "1/day",
        "method": "/a.B/Any",
        "when": "request.headers.exists(k, request.headers[k] == 'free')",
    },
    {"deny": "No.", "method": "/lib.Books/Find", "when": "message.name == request.headers['x-tier']"},
]
REPEATS = [("free", "free"), ("free", "gold"), ("gold", "free"), ("free", ""), ("", "free")]


def key_server(pki, folder):
    leaf, context = pki.issue("127.0.0.1"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    (folder / "leaf.pem").write_bytes(leaf.key + leaf.chain)
    context.load_cert_chain(folder / "leaf.pem")
    keys = tokens.key_set("ES256").encode()
    answer = b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%b" % (len(keys), keys)
    return http1_peers.Backend({"keys": answer}, context)


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder, port, admin = tmp_path_factory.mktemp("callers"), free_port(), free_port()
    (folder / "lib.pb").write_bytes(FILES.SerializeToString())
    (folder / "ca.pem").write_bytes(PKI.pem)
    with (
        Library() as library,
        EchoBackend(credentials=PKI.issue("127.0.0.1").server_credentials()) as echo,
        EchoBackend(credentials=PKI.issue("other.test").server_credentials()) as misnamed,
        key_server(PKI, folder) as keys,
        key_server(STRANGER, folder) as forged,
        http1_peers.Backend() as plain,
    ):
        issuers = [
            {"issuer": name, "jwks": f"https://127.0.0.1:{server.port}/keys", "headers": {"x-user-id": "sub"}}
            for name, server in (("known", keys), ("forged", forged))
        ]
        form = {
            "matchgate": 1,
            "listen": f"127.0.0.1:{port}",
            "admin": f"127.0.0.1:{admin}",
            "web": {"json": True},
            "schema": "lib.pb",
            "log": "log.json",
            "backends": {
                "library": f"127.0.0.1:{library.port}",
                "plain": {"addresses": f"127.0.0.1:{plain.port}", "protocol": "http1"},
                "echo": {"addresses": f"127.0.0.1:{echo.port}", "tls": True},
                "misnamed": {"addresses": f"127.0.0.1:{misnamed.port}", "tls": True},
            },
            "routes": [
                {"path": "/lib.", "to": "library"},
                {"path": "/c.", "to": "misnamed"},
                {"path": "/plain", "to": "plain"},
                {"to": "echo"},
            ],
            "filters": [
                {"jwt": issuers, "method": "/a.B/Private"},
                {"deny": "Not dune.", "method": DELETE, "when": "message.name == 'dune'"},
                {"limit": "99/day", "method": "/a.B/Present", "when": "'x-tier' in request.headers"},
                {
                    "deny": "No.",
                    "method": "/a.B/Url",
                    "when": "request.headers['x-envoy-original-path'] == ''",
                },
                *BY_HEADER,
                *ONLY_OURS,
            ],
        }
        path, environment = write(folder, form), os.environ | {"SSL_CERT_FILE": str(folder / "ca.pem")}
        with run_short(path, port, env=environment), channel_to(port) as channel:
            wait_until(lambda: accepts_connections(admin), "the admin port")
            yield SimpleNamespace(
                port=port, admin=admin, channel=channel, library=library, plain=plain, path=path
            )


def as_json(path, body, **headers):
    return connect(path, body, content_type="application/json", **headers)


def test_tls_to_backends_and_key_sets_trusts_the_systems_authorities(rig):
    def status(method, **claims):
        return unary(rig.channel, method, metadata=tokens.bearer(**claims)).status

    assert status("/a.B/Private", iss="known") == "OK"
    assert status("/a.B/Private", iss="forged") == "UNAUTHENTICATED"
    assert status("/c.D/E") == "UNAVAILABLE"


def test_a_backend_that_knows_only_protobuf_serves_connects_json(rig):
    text = b'{"name": "emma", "page_count": 3, "aInt64": "7", "unknown": 1}'
    for ask in (
        as_json(GET, text),
        as_json(DELETE, gzip.compress(text), content_encoding="gzip", accept_encoding="gzip"),
        rest(f"GET {GET}?connect=v1&encoding=json&message={quote(text)}"),
    ):
        answer = send(rig.port, ask, "1.1")
        assert (answer.status, answer.headers["content-type"]) == (200, "application/json")
        assert json.loads(answer.body) == {"name": "emma", "pageCount": 3, "aInt64": "7"}
        assert Book.FromString(rig.library.calls[-1].messages[0]) == Book(
            name="emma", page_count=3, a_int64=7
        )


@pytest.mark.parametrize(
    ("body", "code", "message"),
    [
        (rb'{"name": "d\u0075ne"}', "permission_denied", "Not dune."),
        (b'{"name": "emma", "name": "dune"}', "permission_denied", "Not dune."),
        (b'{"pageCount": "x"}', "invalid_argument", "pageCount: expected an integer"),
        (b"[]", "invalid_argument", "expected an object"),
        (b"", "invalid_argument", "the message is not JSON"),
    ],
)
def test_connects_json_gets_the_rules_verdict(rig, body, code, message):
    rig.library.calls.clear()
    error = json.loads(send(rig.port, as_json(DELETE, body)).body)
    assert error["code"] == code and error["message"].startswith(message)
    assert not rig.library.calls


def test_a_stream_of_connects_json_ends_with_its_status(rig):
    kind = "application/connect+json"
    ask = connect_stream(LIST, frame(b'{"name": "emma"}'), content_type=kind, repeat=2, fail_with=5)
    answer = send(rig.port, ask)
    messages, _, ending = answer.body.partition(b"\x02\0\0\0")
    assert answer.headers["content-type"] == kind
    assert MessageReader(99).feed(messages) == [(b'{"name":"emma"}', False)] * 2
    assert json.loads(ending[1:])["error"] == {"code": "not_found", "message": "as asked"}


def test_a_body_cannot_name_another_book_than_its_url(rig):
    assert send(rig.port, rest("PUT /v1/books/emma", {"name": "emma"})).status == 200
    assert send(rig.port, rest("PUT /v1/books/emma", {"name": "dune"})).status == 400


def test_an_unknown_parameter_is_named(rig):
    answer = send(rig.port, rest("GET /v1/books/emma?pages=3"))
    assert answer.status == 400 and b"pages: no field has this name" in answer.body


def test_a_claims_header_cannot_be_sent_with_underscores(rig):
    forged = {"x-user-id": "a", "x_user_id": "b", "x-user_id": "c", "x_user_idea": "d"}
    assert send(rig.port, Ask("/plain", headers=forged)).status == 200
    assert [name for name, _ in rig.plain.seen[-1].headers if b"user_" in name or b"user-" in name] == [
        b"x_user_idea"
    ]


@pytest.mark.parametrize(("name", "outcome"), [("dune", "reply"), ("emma", "forward")])
def test_the_admin_route_explains_each_protocol(rig, name, outcome):
    message = {"message": {"name": name}}
    for question in (
        {"path": DELETE, "header": "content-type:application/grpc-web", **message},
        {"path": DELETE, "header": "content-type:application/connect+json", **message},
        {
            "path": DELETE,
            "header": ["content-type:application/json", "connect-protocol-version:1"],
            **message,
        },
        {"path": DELETE + "?connect=v1&encoding=json&message={}", "header": ":method:GET", **message},
        {"path": f"/v1/books/{name}", "header": ":method:DELETE"},
    ):
        answer = json.dumps(fetch_json(rig.admin, "/explain", question))
        assert f'"outcome": "{outcome}"' in answer, question
        assert ("Not dune." in answer.rpartition('"result"')[2]) == (outcome == "reply"), question
        assert "repeated header" not in answer


def check_repeats(channel, entries):
    for entry in entries:
        method = entry["method"].rstrip("*")

        def status(*values, method=method):
            return unary(channel, method, book(name="free"), metadata=[("x-tier", v) for v in values]).status

        assert status("gold,silver") == "OK", method
        assert "OK" not in [status("free"), status("free")][1:], method
        assert {status(*values) for values in REPEATS} == {"PERMISSION_DENIED"}, method
    assert unary(channel, "/a.B/Present", metadata=[("x-tier", "a"), ("x-tier", "b")]).status == "OK"


def test_a_repeated_header_gets_past_no_entry(rig):
    check_repeats(rig.channel, BY_HEADER + ONLY_OURS)
    shown = command("explain", "-c", rig.path, "/a.B/When", "-H", "x-tier:a", "-H", "x-tier:b").stdout
    assert "the header x-tier may be sent only once" in shown


def test_nor_in_envoy(tmp_path):
    with EchoBackend() as echo:
        port = free_port()
        form = {"matchgate": 1, "listen": f"127.0.0.1:{port}", "backends": {"b": f"127.0.0.1:{echo.port}"}}
        path = write(tmp_path, form | {"filters": BY_HEADER})
        with run_envoy(expanded(path, "--for", "envoy")), channel_to(port) as channel:
            check_repeats(channel, BY_HEADER)
            assert echo.calls and not any("first" in str(call.metadata) for call in echo.calls)


def test_the_log_has_malformed_requests_and_no_query(rig):
    secret = base64.b16encode(os.urandom(8)).decode()
    assert send(rig.port, rest(f"GET /v1/books/emma?tags={secret}")).status == 200
    with socket.create_connection(("127.0.0.1", rig.port)) as client:
        client.sendall(
            b"POST / HTTP/1.1\r\nhost: h\r\ncontent-length: 1\r\ntransfer-encoding: chunked\r\n\r\n"
        )
        assert client.recv(99).startswith(b"HTTP/1.1 400 ")
    log = rig.path.with_name("log.json")
    wait_until(lambda: "codec_error" in log.read_text(), "the line")
    line = json.loads(log.read_text().splitlines()[-1])
    assert (line["http_status"], line["client"]) == (400, "127.0.0.1")
    assert line["reason"] == "http1.codec_error{both_content-length_and_transfer-encoding_are_set}"
    assert secret not in log.read_text()
