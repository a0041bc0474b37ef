"""TLS over time and at its edges: rotation, tightened rules, resumption and odd hellos."""

import signal
import socket
import ssl
from types import SimpleNamespace

import pytest

from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.certificates import Pki, downstream_tls, inline, san, upstream_tls
from tests.support.configs import bootstrap, cluster, listener, route
from tests.support.processes import run_matchgate
from tests.support.routing_scenarios import add
from tests.support.waiting import free_port, wait_until

CA, OTHER_CA = Pki(), Pki()
SERVER, CLIENT = CA.issue("*.a.test", "127.0.0.1"), CA.issue("client.test")
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + bytes([0, 0, 0, 4, 0, 0, 0, 0, 0])


def chain(tls, *names, version="1"):
    routes = [route(response_headers_to_add=[add("x-version", version)])]
    found = {**listener(0, routes=routes)["filter_chains"][0], "transport_socket": tls}
    return {**found, "filter_chain_match": {"server_names": list(names)}}


def serving(port, *chains):
    return {**listener(port, name=str(port)), "filter_chains": list(chains)}


def connect(port, context, name="x.a.test", session=None):
    raw = socket.create_connection(("127.0.0.1", port), timeout=30)
    return context.wrap_socket(raw, server_hostname=name, session=session)


def speaks_http2(sock):
    try:
        sock.sendall(PREFACE)
        return sock.recv(9)[3:4] == b"\x04"
    except (ssl.SSLError, ConnectionError):
        return False


def hello(name):
    outgoing, context = ssl.MemoryBIO(), CA.client_context()
    context.set_ecdh_curve("prime256v1")  # so that one hello is enough
    client = context.wrap_bio(incoming := ssl.MemoryBIO(), outgoing, server_hostname=name)
    with pytest.raises(ssl.SSLWantReadError):
        client.do_handshake()
    return outgoing.read(), client, incoming


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("tls"), free_port()
    (folder / "chain.pem").write_bytes(SERVER.chain)
    (folder / "key.pem").write_bytes(SERVER.key)
    files = {"certificate_chain": {"filename": "chain.pem"}, "private_key": {"filename": "key.pem"}}
    chains = [
        chain(downstream_tls(SERVER), "open.a.test"),
        chain(downstream_tls(SERVER, trusted=CA), "mutual.a.test"),
        chain(downstream_tls(SERVER, trusted=OTHER_CA), "other.a.test"),
        chain(downstream_tls(files), "files.a.test"),
    ]
    with EchoBackend(credentials=SERVER.server_credentials()) as backend:
        config = bootstrap(
            [serving(port, *chains)], [cluster("backend", backend.port, transport_socket=upstream_tls(CA))]
        )
        with run_matchgate(config, cwd=folder) as proxy:
            yield SimpleNamespace(port=port, folder=folder, proxy=proxy)


def channel(site, name):
    return channel_to(site.port, CA.credentials(), [("grpc.ssl_target_name_override", name)])


def test_alpn_chooses_h2(site):
    with connect(site.port, CA.client_context(), "open.a.test") as sock:
        assert sock.selected_alpn_protocol() == "h2"


def test_files_rotate_without_cutting_a_stream(site):
    def served():
        with connect(site.port, CA.client_context(), "files.a.test") as sock:
            return sock.getpeercert(binary_form=True)

    renewed = CA.issue("files.a.test")
    with channel(site, "files.a.test") as old:
        stream = OpenStream(old)
        assert stream.echoes()
        (site.folder / "chain.pem").write_bytes(renewed.chain)
        wait_until(lambda: "does not belong to the certificate" in site.proxy.log, "a word on half a pair")
        assert served() == SERVER.der
        (site.folder / "key.pem").write_bytes(renewed.key)
        wait_until(lambda: served() == renewed.der, "the new certificate")
        assert stream.echoes()
        assert unary(old).status == "OK"
        assert stream.finish() == "OK"


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize(("first", "own", "then"), [("open", None, "mutual"), ("mutual", CLIENT, "other")])
def test_a_session_resumes_only_on_its_own_chain(site, tmp_path, version, first, own, then):
    context = CA.client_context(tmp_path, own)
    context.maximum_version = version
    with connect(site.port, context, f"{first}.a.test") as sock:
        assert speaks_http2(sock)
        session = sock.session
    with connect(site.port, context, f"{first}.a.test", session) as sock:
        assert sock.session_reused
        assert speaks_http2(sock)
    try:
        with connect(site.port, context, f"{then}.a.test", session) as sock:
            assert not speaks_http2(sock)
    except (ssl.SSLError, ConnectionError):
        assert version == ssl.TLSVersion.TLSv1_2  # where a refusal comes within the handshake


def test_a_hello_in_pieces(site):
    record, client, incoming = hello("open.a.test")
    pieces = [record[at : at + 50] for at in range(5, len(record), 50)]
    with socket.create_connection(("127.0.0.1", site.port), timeout=30) as sock:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for byte in b"".join(record[:3] + len(piece).to_bytes(2) + piece for piece in pieces):
            sock.send(bytes([byte]))
        while client.version() is None:
            assert incoming.write(sock.recv(1 << 16))
            try:
                client.do_handshake()
            except ssl.SSLWantReadError:
                continue
    assert client.getpeercert(binary_form=True) == SERVER.der


@pytest.mark.parametrize(
    "rubbish",
    [
        b"\x16" + bytes(range(200)),
        b"\x16\x03\x01\x00\x04\x01\x00\x00\x00",
        hello("open.a.test")[0].replace(b"open", b"\xff\xfe\xfd\xfc"),
        hello("open.a.test")[0] + b"\x17\x03\x03\x00\x20" + bytes(32),
        hello("unknown.test")[0],
        PREFACE,
    ],
    ids=["bytes", "empty hello", "name", "record", "no chain", "plaintext"],
)
def test_rubbish_closes_one_connection_quietly(site, rubbish):
    with socket.create_connection(("127.0.0.1", site.port), timeout=30) as sock:
        sock.sendall(rubbish)
        while sock.recv(1 << 16):
            pass
    with channel(site, "open.a.test") as good:
        assert unary(good).status == "OK"
    assert "Traceback" not in site.proxy.log
    assert "Error" not in site.proxy.log


def test_a_slow_reader_gets_everything_and_holds_up_nobody(site):
    message = bytes(range(256)) * 1024
    with channel(site, "open.a.test") as shared:
        slow = OpenStream(shared, metadata={"repeat": "80"})
        slow.send(message)
        for _ in range(80):
            assert slow.receive() == message
            assert unary(shared).status == "OK"
        assert slow.finish() == "OK"


def revoking(*leaves):
    return {"trusted": CA, "validation": {"crl": inline(CA.revoking(*leaves))}}


# New settings for a chain that had admitted CLIENT, and what becomes of its connection.
SWAPS = [
    ({"trusted": SimpleNamespace(pem=OTHER_CA.pem + CA.pem)}, "stays"),
    ({"trusted": CA, "validation": san("DNS", exact="client.test")}, "stays"),
    (revoking(), "stays"),
    (revoking(SERVER), "reconnects"),
    ({"trusted": CA, "parameters": {"tls_maximum_protocol_version": "TLSv1_2"}}, "reconnects"),
    ({"trusted": OTHER_CA}, "is out"),
    ({"trusted": CA, "validation": san("DNS", exact="other.test")}, "is out"),
    (revoking(CLIENT), "is out"),
]


def test_an_old_connection_meets_new_rules_at_its_next_call(backend):
    ports, marker = [free_port() for _ in SWAPS], free_port()

    def config(settings, version):
        chains = [chain(downstream_tls(SERVER, **each), version=version) for each in settings]
        listeners = [
            *map(serving, ports, chains),
            serving(marker, chain(downstream_tls(SERVER), version=version)),
        ]
        return bootstrap(listeners, [cluster("backend", backend.port)])

    with run_matchgate(config([revoking()] * len(SWAPS), "1")) as proxy:
        channels = [channel_to(port, CA.credentials(CLIENT)) for port in [*ports, marker]]
        streams = [OpenStream(each) for each in channels]
        assert all(stream.echoes() for stream in streams)
        proxy.write_config(config([settings for settings, _ in SWAPS], "2"))
        proxy.popen.send_signal(signal.SIGHUP)
        wait_until(lambda: unary(channels[-1]).headers["x-version"] == "2", "the swap")
        # These channels never retry, so a connection that is sent away costs its first call.
        for each, (_, fate) in zip(channels, SWAPS, strict=False):
            assert (unary(each).status == "OK") == (fate == "stays")
            if fate == "reconnects":
                wait_until(lambda each=each: unary(each).status == "OK", "a new connection")
            elif fate == "is out":
                wait_until(lambda each=each: "failed to connect" in unary(each).details, "a refusal")
        assert all(stream.echoes() and stream.finish() == "OK" for stream in streams)
        for each in channels:
            each.close()
