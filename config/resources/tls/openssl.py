"""The settings that Python's `ssl` lacks, made by calling the OpenSSL that it has loaded.

Some builds of Python hide that library's functions. There `library()` is None.
"""

import _ssl
import functools
import ssl
import sys
from collections.abc import Sequence
from ctypes import CFUNCTYPE, PyDLL, c_char_p, c_int, c_long, c_uint64, c_void_p, sizeof

# From ssl.h.
_SET_SESSION_CACHE_MODE, _SET_SERVER_NAME = 44, 55
_SET_GROUPS, _SET_SIGNATURES, _SET_CLIENT_SIGNATURES = 92, 98, 102
_OP_PRIORITIZE_CHACHA = 1 << 21
VERIFY_NO_CHECK_TIME = 1 << 21

_Verifier = CFUNCTYPE(c_int, c_int, c_void_p)
_ACCEPT_ANY = _Verifier(lambda is_good, store: 1)
_SIGNATURES = {
    "OPENSSL_cipher_name": (c_char_p, c_char_p),
    "OpenSSL_version": (c_char_p, c_int),
    "ERR_clear_error": (None,),
    "SSL_CTX_ctrl": (c_long, c_void_p, c_int, c_long, c_char_p),
    "SSL_CTX_set_ciphersuites": (c_int, c_void_p, c_char_p),
    "SSL_CTX_set_client_CA_list": (None, c_void_p, c_void_p),
    "SSL_CTX_set_timeout": (c_long, c_void_p, c_long),
    "SSL_CTX_set_verify": (None, c_void_p, c_int, _Verifier),
    "SSL_CTX_get_verify_mode": (c_int, c_void_p),
    "SSL_CTX_set_verify_depth": (None, c_void_p, c_int),
    "SSL_ctrl": (c_long, c_void_p, c_int, c_long, c_char_p),
    "SSL_get_verify_result": (c_long, c_void_p),
    "SSL_load_client_CA_file": (c_void_p, c_char_p),
    "SSL_set_cipher_list": (c_int, c_void_p, c_char_p),
    "SSL_set_options": (c_uint64, c_void_p, c_uint64),
}
# The versions of CPython whose `ssl` objects are known to start as `_pointer` expects.
_KNOWN_LAYOUTS = ((3, 11), (3, 12), (3, 13), (3, 14))


class Library:
    """A method that returns False was given something that OpenSSL does not know."""

    def __init__(self) -> None:
        # Through `_ssl`'s own file, so that these are its functions and not another copy's.
        self._c = PyDLL(getattr(_ssl, "__file__", None))
        for name, (result, *arguments) in _SIGNATURES.items():
            function = getattr(self._c, name)
            function.restype, function.argtypes = result, arguments

    @property
    def version(self) -> str:
        text: bytes = self._c.OpenSSL_version(0)
        return text.decode(errors="replace")

    def cipher_name(self, standard_name: str) -> str:
        name: bytes = self._c.OPENSSL_cipher_name(standard_name.encode())
        return standard_name if name == b"(NONE)" else name.decode()

    def set_curves(self, context: ssl.SSLContext, names: Sequence[str]) -> bool:
        return self._done(self._c.SSL_CTX_ctrl(_pointer(context), _SET_GROUPS, 0, _listed(names)))

    def set_signatures(self, context: ssl.SSLContext, server: Sequence[str], client: Sequence[str]) -> bool:
        """What each of the two sides may sign with."""
        lists = (_SET_SIGNATURES, server), (_SET_CLIENT_SIGNATURES, client)
        pointer = _pointer(context)
        return all(
            self._done(self._c.SSL_CTX_ctrl(pointer, what, 0, _listed(names))) for what, names in lists
        )

    def set_tls13_ciphers(self, context: ssl.SSLContext, names: Sequence[str]) -> bool:
        return self._done(self._c.SSL_CTX_set_ciphersuites(_pointer(context), _listed(names)))

    def set_session_timeout(self, context: ssl.SSLContext, seconds: int) -> None:
        self._c.SSL_CTX_set_timeout(_pointer(context), seconds)

    def turn_off_session_cache(self, context: ssl.SSLContext) -> None:
        self._c.SSL_CTX_ctrl(_pointer(context), _SET_SESSION_CACHE_MODE, 0, None)

    def set_verify_depth(self, context: ssl.SSLContext, intermediates: int) -> None:
        self._c.SSL_CTX_set_verify_depth(_pointer(context), intermediates)

    def name_authorities(self, context: ssl.SSLContext, path: str) -> None:
        """A client with several certificates chooses by these names."""
        if self._done(names := self._c.SSL_load_client_CA_file(path.encode())):
            self._c.SSL_CTX_set_client_CA_list(_pointer(context), names)

    def accept_unverified(self, context: ssl.SSLContext) -> None:
        """The handshake goes on whatever the peer's chain is. `is_verified` tells afterwards."""
        pointer = _pointer(context)
        self._c.SSL_CTX_set_verify(pointer, self._c.SSL_CTX_get_verify_mode(pointer), _ACCEPT_ANY)

    def is_verified(self, connection: ssl.SSLObject) -> bool:
        return not self._c.SSL_get_verify_result(_pointer(connection))

    def set_server_name(self, connection: ssl.SSLObject, name: str) -> bool:
        return self._done(self._c.SSL_ctrl(_pointer(connection), _SET_SERVER_NAME, 0, name.encode()))

    def set_connection_curves(self, connection: ssl.SSLObject, names: Sequence[str]) -> bool:
        return self._done(self._c.SSL_ctrl(_pointer(connection), _SET_GROUPS, 0, _listed(names)))

    def set_connection_ciphers(self, connection: ssl.SSLObject, names: Sequence[str]) -> bool:
        return self._done(self._c.SSL_set_cipher_list(_pointer(connection), _listed(names)))

    def prefer_chacha_if_client_does(self, connection: ssl.SSLObject) -> None:
        self._c.SSL_set_options(_pointer(connection), _OP_PRIORITIZE_CHACHA)

    def _done(self, result: int | None) -> bool:
        # An error left in the thread's queue would fail the next handshake.
        self._c.ERR_clear_error()
        return bool(result)


@functools.cache
def library() -> Library | None:
    if sys.implementation.name != "cpython" or sys.version_info[:2] not in _KNOWN_LAYOUTS:
        return None
    try:
        found = Library()
    except (OSError, AttributeError):
        return None
    # Where `_ssl` is built in, the names may lead to another copy. A fork numbers its controls otherwise.
    return found if found.version == ssl.OPENSSL_VERSION and found.version.startswith("OpenSSL ") else None


def _pointer(holder: ssl.SSLContext | ssl.SSLObject) -> c_void_p:
    """An `SSL_CTX *` is its object's first field, and an `SSL *` the second."""
    # By their C types: a Python filter may import a package that puts look-alikes into `ssl`.
    if issubclass(type(holder), vars(_ssl)["_SSLContext"]):
        return c_void_p.from_address(id(holder) + object.__basicsize__)
    inner = vars(holder).get("_sslobj")
    if type(inner) is not vars(_ssl)["_SSLSocket"]:
        raise TypeError(f"{type(holder).__name__} is not an object of Python's own ssl module")
    return c_void_p.from_address(id(inner) + object.__basicsize__ + sizeof(c_void_p))


def _listed(names: Sequence[str]) -> bytes:
    return ":".join(names).encode()
