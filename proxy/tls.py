"""TLS over memory buffers.

Not asyncio's TLS transport: that needs its context before the hello is read, and changing the context
by SNI later keeps the first one's rules for client certificates.
"""

import contextlib
import ssl

from config.tls.certificates import Identity, read_identity

MAX_HELLO_BYTES = 64 << 10
_READ_BYTES = 16 << 10  # one record


class TlsSession:
    def __init__(self, context: ssl.SSLContext, server_side: bool, server_name: str = "") -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._ssl = context.wrap_bio(self._incoming, self._outgoing, server_side, server_name or None)
        self.established = False
        self.peer_closed = False

    @property
    def version(self) -> str:
        return self._ssl.version() or ""

    def peer(self) -> Identity | None:
        """Raises ValueError for a certificate that cannot be read."""
        der = self._ssl.getpeercert(binary_form=True)
        return read_identity(der) if der else None

    def decrypt(self, data: bytes) -> bytes:
        """Also drives the handshake, whose records `encrypt` then returns. Raises `ssl.SSLError`."""
        incoming = self._incoming
        incoming.write(data)
        chunks = []
        try:
            if not self.established:
                self._ssl.do_handshake()
                self.established = True
            while incoming.pending and not self.peer_closed:
                chunks.append(self._ssl.read(_READ_BYTES))
                self.peer_closed = not chunks[-1]
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLZeroReturnError:
            self.peer_closed = True
        return b"".join(chunks)

    @property
    def has_output(self) -> bool:
        return self._outgoing.pending > 0

    def encrypt(self, data: bytes) -> bytes:
        """Everything that is ready for the wire. Raises `ssl.SSLError`."""
        if data:
            self._ssl.write(data)
        return self._outgoing.read()

    def shut_down(self) -> bytes:
        with contextlib.suppress(ssl.SSLError):
            self._ssl.unwrap()
        return self._outgoing.read()


class HelloReader:
    """Finds the server name in a client's hello, by letting OpenSSL read it and stopping there."""

    def __init__(self) -> None:
        self.received = bytearray()
        self._incoming = ssl.MemoryBIO()
        self._ssl = _hello_context.wrap_bio(self._incoming, ssl.MemoryBIO(), server_side=True)

    def feed(self, data: bytes) -> str | None:
        """None until the hello is whole. An empty name if it has none, or is no hello."""
        self.received += data
        self._incoming.write(data)
        try:
            self._ssl.do_handshake()
        except ssl.SSLWantReadError:
            if len(self.received) <= MAX_HELLO_BYTES:
                return None
        except ssl.SSLError:
            pass
        return str(getattr(self._ssl, "asked_for", ""))


def describe_error(error: Exception) -> str:
    return str(getattr(error, "verify_message", None) or getattr(error, "reason", None) or error)


def _note_name(connection: ssl.SSLObject | ssl.SSLSocket, name: str | None, _: object) -> int:
    vars(connection)["asked_for"] = name or ""
    return ssl.ALERT_DESCRIPTION_HANDSHAKE_FAILURE


_hello_context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
_hello_context.sni_callback = _note_name
