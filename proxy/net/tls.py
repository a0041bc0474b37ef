"""TLS over memory buffers.

Not asyncio's TLS transport: that needs its context before the hello is read, and changing the context
by SNI later keeps the first one's rules for client certificates.
"""

import contextlib
import ssl
import struct

from config.resources.tls.certificates import Identity, read_identity

MAX_HELLO_BYTES = 64 << 10
_READ_BYTES = 16 << 10  # one record
_RECORD_HEADER = struct.Struct(">BBxH")
_HANDSHAKE, _CLIENT_HELLO, _SERVER_NAME = 22, 1, b"\0\0"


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
    """Finds the server name in a client's hello.

    Not by `ssl`'s callback, which prints a traceback for each name that is not ASCII.
    """

    def __init__(self) -> None:
        self.received = bytearray()
        self._next_record = 0
        self._message = bytearray()

    def feed(self, data: bytes) -> str | None:
        """None until the hello is whole. An empty name if it has none, or is no hello."""
        received, message = self.received, self._message
        received += data
        while len(received) >= (start := self._next_record + 5):
            kind, major_version, length = _RECORD_HEADER.unpack_from(received, self._next_record)
            if (kind, major_version) != (_HANDSHAKE, 3) or not 0 < length <= _READ_BYTES:
                return ""
            if len(received) < start + length:
                break
            self._next_record = start + length
            message += received[start : self._next_record]
            if len(message) >= (end := 4 + int.from_bytes(message[1:4])):
                return _server_name(bytes(message[4:end])) if message[0] == _CLIENT_HELLO else ""
        return None if len(received) <= MAX_HELLO_BYTES else ""


def describe_error(error: Exception) -> str:
    return str(getattr(error, "verify_message", None) or getattr(error, "reason", None) or error)


def _server_name(hello: bytes) -> str:
    """RFC 8446, 4.1.2, and RFC 6066, 3. OpenSSL refuses a malformed hello afterwards."""
    position = 34  # the version and the random bytes
    for length_bytes in (1, 2, 1):  # the session id, the cipher suites and the compression methods
        position = _vector(hello, position, length_bytes)[1]
    extensions, position = _vector(hello, position, 2)[0], 0
    while position < len(extensions):
        kind = extensions[position : position + 2]
        content, position = _vector(extensions, position + 2, 2)
        if kind == _SERVER_NAME:
            name = _vector(content, 3, 2)[0].decode("latin-1")
            return name if name.isascii() and name.isprintable() and len(name) < 256 else ""
    return ""


def _vector(data: bytes, position: int, length_bytes: int) -> tuple[bytes, int]:
    """What follows a length, and the position after it."""
    start = position + length_bytes
    end = start + int.from_bytes(data[position:start])
    return data[start:end], end
