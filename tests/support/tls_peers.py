"""Clients and backends that only open a connection, and certificates that strict libraries refuse."""

import contextlib
import queue
import socket
import ssl
import tempfile
import threading
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import h2.connection
import h2.events
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from config.resources.tls.der import read_value
from tests.support.certificates import Leaf
from tests.support.configs import extension

EMPTY_SETTINGS = b"\0\0\0\4\0\0\0\0\0"
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + EMPTY_SETTINGS


def encode(tag, *parts):
    content = b"".join(parts)
    size = len(content).to_bytes((len(content).bit_length() + 7) // 8 or 1)
    return bytes([tag]) + (size if len(content) < 128 else bytes([0x80 + len(size)]) + size) + content


def attribute(oid, value, tag=12):
    name = x509.Name([x509.NameAttribute(x509.ObjectIdentifier(oid), "xx")])
    kind = read_value(name.public_bytes()).parts[0].parts[0].parts[0].encoded
    return encode(0x30, kind, encode(tag, value))


def issue(pki, *names, key=None, subject=None, expired=False):
    """`subject` is a list of groups of `attribute`s, and is signed as it is."""
    key, now, day = key or ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC), timedelta(days=1)
    builder = x509.CertificateBuilder(
        pki.name,
        x509.Name.from_rfc4514_string("CN=leaf"),
        key.public_key(),
        x509.random_serial_number(),
        now - 2 * day,
        now + (-day if expired else day),
    )
    if names:
        builder = builder.add_extension(x509.SubjectAlternativeName(map(x509.DNSName, names)), False)
    der = builder.sign(pki.key, hashes.SHA256()).public_bytes(serialization.Encoding.DER)
    if subject is not None:
        signed, algorithm, _ = read_value(der).parts
        fields = [part.encoded for part in signed.parts]
        fields[5] = encode(0x30, *(encode(0x31, *group) for group in subject))
        signed = encode(0x30, *fields)
        signature = pki.key.sign(signed, ec.ECDSA(hashes.SHA256()))
        der = encode(0x30, signed, algorithm.encoded, encode(3, b"\0", signature))
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return Leaf(key.private_bytes(*form), ssl.DER_cert_to_PEM_cert(der).encode())


def context(side=ssl.PROTOCOL_TLS_CLIENT, own=None, tls12=False, ciphers=None, curve=None, alpn=("h2",)):
    made = ssl.SSLContext(side)
    made.check_hostname, made.verify_mode = False, ssl.CERT_NONE
    made.set_alpn_protocols(alpn)
    if tls12 or ciphers:
        made.maximum_version = ssl.TLSVersion.TLSv1_2
    if ciphers:
        made.set_ciphers(ciphers)
    if curve:
        made.set_ecdh_curve(curve)
    if own:
        with tempfile.NamedTemporaryFile() as file:
            file.write(own.key + own.chain)
            file.flush()
            made.load_cert_chain(file.name)
    return made


def _facts(sock, **more):
    return SimpleNamespace(
        cipher=sock.cipher()[0],
        alpn=sock.selected_alpn_protocol(),
        resumed=sock.session_reused,
        certificate=sock.getpeercert(binary_form=True),
        **more,
    )


def greet(port, name=None, client=None, session=None, **options):
    """What was agreed, or None if the proxy did not go on to HTTP/2."""
    client = client or context(**options)
    with (
        contextlib.suppress(ssl.SSLError, ConnectionError),
        socket.create_connection(("127.0.0.1", port), timeout=30) as raw,
        client.wrap_socket(raw, server_hostname=name, session=session) as sock,
    ):
        sock.sendall(PREFACE)
        if sock.recv(1 << 16):
            facts = _facts(sock, session=sock.session)
            with contextlib.suppress(OSError):
                sock.unwrap()  # a session that ends without this may not be resumed
            return facts
    return None


def proxy_protocol(**fields):
    return extension("proxy", "envoy.extensions.filters.listener.proxy_protocol.v3.ProxyProtocol", **fields)


def connect(port, source="127.0.0.1"):
    return socket.create_connection(("127.0.0.1", port), 30, (source, 0))


def shown(port, header=b"", tls=None, name="a.test", source="127.0.0.1"):
    """What the chain shows, its HTTP status if that is not 200, or None if the connection is closed."""
    client = h2.connection.H2Connection()
    client.initiate_connection()
    fields = {":method": "GET", ":scheme": "https" if tls else "http", ":authority": "a", ":path": "/"}
    client.send_headers(1, list(fields.items()), end_stream=True)
    with connect(port, source) as raw, contextlib.suppress(OSError):
        raw.sendall(header)
        with tls.wrap_socket(raw, server_hostname=name) if tls else raw as sock:
            sock.sendall(client.data_to_send())
            while data := sock.recv(1 << 16):
                for event in client.receive_data(data):
                    if isinstance(event, h2.events.ResponseReceived):
                        headers = dict(event.headers)
                        return headers[b"x-shown" if headers[b":status"] == b"200" else b":status"].decode()
    return None


class HandshakeBackend:
    """Puts what each connection agreed into `greeted`, or None if no HTTP/2 followed. Answers no call."""

    def __init__(self, own, trusted=None, **options):
        self._context = context(ssl.PROTOCOL_TLS_SERVER, own, **options)
        if trusted:
            self._context.load_verify_locations(cadata=trusted.pem.decode())
            self._context.verify_mode = ssl.CERT_REQUIRED
        self._context.sni_callback = lambda sock, name, _: setattr(sock, "asked_for", name)
        self._socket = socket.create_server(("127.0.0.1", 0))
        self.port = self._socket.getsockname()[1]
        self.greeted = queue.SimpleQueue()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                raw, facts = self._socket.accept()[0], None
                raw.settimeout(30)
                with (
                    contextlib.suppress(OSError),
                    raw,
                    self._context.wrap_socket(raw, server_side=True) as sock,
                ):
                    received = sock.recv(1 << 16)
                    if received.startswith(b"PRI"):
                        facts = _facts(sock, name=getattr(sock, "asked_for", None))
                        sock.sendall(EMPTY_SETTINGS)
                        # Until the SETTINGS are acknowledged and the call has begun.
                        while not (b"\0\0\0\4\1" in received and b"\1\4\0\0\0\1" in received):
                            received += sock.recv(1 << 16) or b"\0\0\0\4\1\1\4\0\0\0\1"
                self.greeted.put(facts)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()
