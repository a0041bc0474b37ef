"""TLS over memory buffers.

Not asyncio's TLS transport: that needs its context before the hello is read, and changing the context
by SNI later keeps the first one's rules for client certificates.
"""

import contextlib
import ssl
from collections.abc import Callable
from typing import Final

_READ_BYTES: Final = 16 << 10  # one record
# OpenSSL's memory buffers never shrink, so they are given no more than this at once.
_SLICE_BYTES: Final = 32 << 10


class TlsSession:
    def __init__(self, context: ssl.SSLContext, server_side: bool, server_name: str = "") -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._ssl = context.wrap_bio(self._incoming, self._outgoing, server_side, server_name or None)
        # Past the methods of `SSLObject`, which only pass each record on to these.
        inner = vars(self._ssl)["_sslobj"]
        self._read: Callable[[int], bytes] = inner.read
        self._write: Callable[[bytes | memoryview], int] = inner.write
        self._feed = self._incoming.write
        self._take = self._outgoing.read
        self.established = False
        self.peer_closed = False

    @property
    def version(self) -> str:
        return self._ssl.version() or ""

    @property
    def protocol(self) -> str:
        """What ALPN has chosen, if anything."""
        return self._ssl.selected_alpn_protocol() or ""

    @property
    def connection(self) -> ssl.SSLObject:
        return self._ssl

    def decrypt(self, data: bytes) -> bytes:
        """Also drives the handshake, whose records `encrypt` then returns. Raises `ssl.SSLError`."""
        chunks: list[bytes] = []
        if len(data) <= _SLICE_BYTES:
            self._decrypt_into(chunks, data)
        else:
            view = memoryview(data)
            for start in range(0, len(data), _SLICE_BYTES):
                self._decrypt_into(chunks, view[start : start + _SLICE_BYTES])
        return chunks[0] if len(chunks) == 1 else b"".join(chunks)

    def _decrypt_into(self, chunks: list[bytes], data: bytes | memoryview) -> None:
        incoming = self._incoming
        self._feed(data)
        try:
            if not self.established:
                self._ssl.do_handshake()
                self.established = True
            while incoming.pending and not self.peer_closed:
                chunks.append(self._read(_READ_BYTES))
                self.peer_closed = not chunks[-1]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self.peer_closed = True

    def encrypt(self, data: bytes) -> bytes:
        """Everything that is ready for the wire. Raises `ssl.SSLError`."""
        if len(data) > _SLICE_BYTES:
            view, records = memoryview(data), []
            for start in range(0, len(data), _SLICE_BYTES):
                self._write(view[start : start + _SLICE_BYTES])
                records.append(self._take())
            return b"".join(records)
        if data:
            self._write(data)
        return self._take()

    def shut_down(self) -> bytes:
        with contextlib.suppress(ssl.SSLError):
            self._ssl.unwrap()
        return self._outgoing.read()


def describe_error(error: Exception) -> str:
    return str(getattr(error, "verify_message", None) or getattr(error, "reason", None) or error)
