"""Credentials and side servers ahead of the converters, upgrades, and HTTP/1.0."""

import socket
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from tests.support import configs, http1_peers, shop
from tests.support.authz import GrpcAuthz, allow, deny, ext_authz
from tests.support.configs import extension
from tests.support.library import CONNECT, DESCRIPTORS, HTTP, WEB, Library, book, transcoder
from tests.support.processes import run_envoy, run_matchgate
from tests.support.tokens import jwt_filter, token
from tests.support.waiting import free_port, wait_until
from tests.support.web_client import connect, rest, send, web

GET, DELETE = "/lib.Books/Get", "/lib.Books/Delete"
KEY = extension(
    "key",
    HTTP + "api_key_auth.v3.ApiKeyAuth",
    credentials=[{"key": "k-1", "client": "c"}],
    key_sources=[{"query": "access_token"}],
    forwarding={"hide_credentials": True},
)
BESIDE_ENVOY = {
    "jwt": [jwt_filter(jwt_cache_config={}), CONNECT, transcoder()],
    "forward": [jwt_filter(forward=True), transcoder(ignored_query_parameters=["access_token"])],
    "key": [KEY, transcoder()],
}
CHUNK = b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nab\r\n"


def listeners(ports, log):
    line = {"text_format_source": {"inline_string": "%RESPONSE_CODE% %REQ(X-ENVOY-ORIGINAL-PATH?:PATH)%\n"}}
    logs = [
        extension(
            "l", "envoy.extensions.access_loggers.file.v3.FileAccessLog", path=str(log), log_format=line
        )
    ]
    return [
        configs.listener(ports[n], filters, name=n, access_log=logs) for n, filters in BESIDE_ENVOY.items()
    ]


def refuse_deletes(request, context):
    yield deny() if request.attributes.request.http.path == DELETE else allow()


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    ports = {name: free_port() for name in (*BESIDE_ENVOY, "authz", "plain")}
    envoys = {name: free_port() for name in BESIDE_ENVOY}
    answers = {"cut": http1_peers.then_close(CHUNK), "whole": CHUNK + b"0\r\n\r\n"}
    with Library() as library, GrpcAuthz(refuse_deletes) as authz, http1_peers.Backend(answers) as plain:
        policy = shop.bare_policy(descriptor_set_base64=DESCRIPTORS, rules=[shop.deny("false", DELETE)])
        own = [
            configs.listener(
                ports["authz"],
                [{"name": "authz", "typed_config": ext_authz()}, WEB, CONNECT, transcoder()],
                name="authz",
            ),
            configs.listener(
                ports["plain"],
                [CONNECT, {"name": "messages", "typed_config": policy}],
                [configs.route(cluster="plain")],
                name="plain",
                http_protocol_options={"accept_http_10": True},
                upgrade_configs=[{"upgrade_type": "websocket"}],
            ),
        ]
        clusters = [
            configs.cluster("backend", library.port),
            configs.cluster("authz", authz.port),
            {"name": "plain", "load_assignment": configs.load_assignment("plain", plain.port)},
        ]
        ours = configs.bootstrap(listeners(ports, folder / "ours") + own, clusters)
        theirs = configs.bootstrap(listeners(envoys, folder / "envoys"), clusters)
        with run_matchgate(ours), run_envoy(theirs, "--file-flush-interval-msec", "20"):
            yield SimpleNamespace(ports=ports, envoys=envoys, library=library, plain=plain, logs=folder)


@pytest.mark.parametrize("name", BESIDE_ENVOY)
def test_a_credential_in_the_query_is_read_before_the_transcoder_as_in_envoy(rig, name):
    good = "k-1" if name == "key" else token()
    kept = f"&access_token={good}" * (name == "forward")
    for port, log in ((rig.ports[name], "ours"), (rig.envoys[name], "envoys")):
        assert send(port, rest(f"GET /v1/books/{name}?tags=a&access_token={good}")).status == 200
        seen = rig.library.calls[-1]
        assert seen.messages == [book(name=name, tags=["a"])]
        assert seen.header("x-envoy-original-path") == f"/v1/books/{name}?tags=a{kept}"
        line = f"200 /v1/books/{name}?tags=a{kept}\n"
        wait_until(lambda line=line, log=log: line in (rig.logs / log).read_text(), "the line")
        assert send(port, rest("GET /v1/books/a?access_token=bad")).status == 401
        assert send(port, rest("GET /v1/books/a")).status == 401


def test_a_bad_token_in_the_query_is_refused_beside_a_cached_one_and_not_logged(rig):
    bearer = {"authorization": f"Bearer {token()}"}
    assert send(rig.ports["jwt"], rest("GET /v1/books/a", **bearer)).status == 200
    assert send(rig.ports["jwt"], rest("GET /v1/books/last?access_token=wrong", **bearer)).status == 401
    wait_until(lambda: "401 /v1/books/last\n" in (rig.logs / "ours").read_text(), "the line")


def test_a_connect_get_can_have_its_token_in_the_query(rig):
    url = f"GET {GET}?connect=v1&encoding=proto&message={quote(book(name='a'))}&access_token="
    assert [send(rig.ports["jwt"], rest(url + each)).status for each in (token(), "bad")] == [200, 401]


def test_an_authorizer_before_the_converters_judges_the_method(rig):
    port = rig.ports["authz"]
    for allowed, denied in (
        (connect(GET), connect(DELETE)),
        (rest("GET /v1/books/a"), rest("DELETE /v1/books/a")),
    ):
        assert (send(port, allowed).status, send(port, denied).status) == (200, 403)
    assert b"grpc-status:0" in send(port, web(GET)).body
    assert send(port, web(DELETE)).headers["grpc-status"] == "7"
    assert DELETE not in [call.method for call in rig.library.calls]


@pytest.mark.parametrize(
    "start",
    [
        f"POST {DELETE} HTTP/1.1\r\ncontent-type: application/grpc",
        f"GET {DELETE}?connect=v1&encoding=proto&message= HTTP/1.1",
    ],
)
def test_an_upgrade_carries_no_message_past_its_rule(rig, start):
    with http1_peers.Client(rig.ports["plain"]) as client:
        got = client.ask(f"{start}\r\nhost: h\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n".encode())
    assert b"takes only POST" in (got.get(b"grpc-message") or got.body)
    assert not [request for request in rig.plain.seen if b"Delete" in request.start[1]]


def test_a_response_to_http_10_that_is_cut_short_ends_in_a_reset(rig):
    def read_all(name):
        with socket.create_connection(("127.0.0.1", rig.ports["plain"]), 30) as client:
            client.sendall(f"GET /{name} HTTP/1.0\r\nhost: h\r\n\r\n".encode())
            return b"".join(iter(lambda: client.recv(999), b""))

    assert read_all("whole").endswith(b"\r\n\r\nab")
    with pytest.raises(ConnectionResetError):
        read_all("cut")
