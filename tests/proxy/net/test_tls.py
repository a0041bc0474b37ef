import ctypes
import random
import ssl

import pytest

from proxy.net.tls import TlsSession
from tests.support.certificates import Pki


class _Heap(ctypes.Structure):
    _fields_ = [("counts", ctypes.c_size_t * 10)]


def allocated_bytes():
    """By malloc, since tracemalloc does not see OpenSSL."""
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None) or pytest.skip("this needs glibc's mallinfo2")
    mallinfo.restype = _Heap
    counts = mallinfo().counts
    return counts[4] + counts[7]


def test_a_session_keeps_little_of_what_it_carried(tmp_path):
    pki, context = Pki(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    leaf = pki.issue("a.test")
    (tmp_path / "own.pem").write_bytes(leaf.key + leaf.chain)
    context.load_cert_chain(tmp_path / "own.pem")
    client_context, message = pki.client_context(), random.Random(1).randbytes(1 << 20)
    before, sessions = allocated_bytes(), []
    for _ in range(10):
        client, server = TlsSession(client_context, False), TlsSession(context, True)
        while not (client.established and server.established):
            client.decrypt(server.encrypt(b""))
            server.decrypt(client.encrypt(b""))
        assert server.decrypt(client.encrypt(message)) == client.decrypt(server.encrypt(message)) == message
        sessions += [client, server]
    assert (allocated_bytes() - before) / len(sessions) < 250 << 10
