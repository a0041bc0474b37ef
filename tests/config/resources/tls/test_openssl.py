"""OpenSSL is called only where that is sure to be safe."""

import ssl
from types import SimpleNamespace

import pytest

from config.resources.tls import openssl

pytestmark = pytest.mark.skipif(openssl.library() is None, reason="this build of Python hides its OpenSSL")


def test_another_copy_of_the_library_is_not_used(monkeypatch):
    monkeypatch.setattr(ssl, "OPENSSL_VERSION", "OpenSSL 0.9.8")
    assert openssl.library.__wrapped__() is None


@pytest.mark.parametrize("fields", [{}, {"_sslobj": None}, {"_sslobj": object()}])
def test_the_memory_of_a_look_alike_is_not_read(fields):
    with pytest.raises(TypeError, match="not an object of Python's own ssl module"):
        openssl.library().is_verified(SimpleNamespace(**fields))
