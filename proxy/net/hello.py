"""What a client's TLS hello asks for (RFC 8446, 4.1.2). OpenSSL refuses a malformed one afterwards.

Not by `ssl`'s callback, which tells only the name, and prints a traceback for each one that is not ASCII.
"""

import struct
from dataclasses import dataclass, field

MAX_HELLO_BYTES = 64 << 10
HANDSHAKE_RECORD = 22
_MAX_RECORD_BYTES = 16 << 10
_MAX_PROTOCOLS = 32
_RECORD_HEADER = struct.Struct(">BBxH")
_CLIENT_HELLO = 1
SERVER_NAME, GROUPS, POINT_FORMATS, SIGNATURES, PROTOCOLS, VERSIONS = 0, 10, 11, 13, 16, 43
_TLS_1_3 = 0x0304
_CURVES = {23: "P-256", 24: "P-384", 25: "P-521", 29: "X25519", 30: "X448"}
_ECDSA_SIGNATURES = {0x0403: "P-256", 0x0503: "P-384", 0x0603: "P-521"}


@dataclass(frozen=True, slots=True)
class Hello:
    size: int = 0  # zero for what could not be read as a hello
    version: int = 0
    cipher_bytes: bytes = b""
    extensions: dict[int, bytes] = field(default_factory=dict)

    @property
    def server_name(self) -> str:
        name = _vector(self.extensions.get(SERVER_NAME, b""), 3, 2)[0].decode("latin-1")
        return name if name.isascii() and name.isprintable() and len(name) < 256 else ""

    @property
    def protocols(self) -> tuple[str, ...]:
        found: list[str] = []
        names, position = self.listed(PROTOCOLS, 2), 0
        while position < len(names) and len(found) < _MAX_PROTOCOLS:
            name, position = _vector(names, position, 1)
            found.append(name.decode("latin-1"))
        return tuple(found)

    @property
    def versions(self) -> tuple[int, ...]:
        return _numbers(self.listed(VERSIONS, 1))

    @property
    def offers_tls13(self) -> bool:
        return _TLS_1_3 in self.versions

    @property
    def ciphers(self) -> tuple[int, ...]:
        return _numbers(self.cipher_bytes)

    @property
    def curves(self) -> set[str]:
        """For the key exchange, and before TLS 1.3 also for certificates."""
        return {_CURVES[code] for code in self.numbers(GROUPS) if code in _CURVES}

    @property
    def signature_curves(self) -> set[str]:
        codes = self.numbers(SIGNATURES)
        return {curve for code, curve in _ECDSA_SIGNATURES.items() if code in codes}

    def numbers(self, extension: int) -> tuple[int, ...]:
        return _numbers(self.listed(extension, 2))

    def listed(self, extension: int, length_bytes: int) -> bytes:
        return _vector(self.extensions.get(extension, b""), 0, length_bytes)[0]


class HelloReader:
    def __init__(self) -> None:
        self.received = bytearray()
        self._next_record = 0
        self._message = bytearray()

    def feed(self, data: bytes) -> Hello | None:
        """None until the hello is whole."""
        received, message = self.received, self._message
        received += data
        while len(received) >= (start := self._next_record + 5):
            kind, major_version, length = _RECORD_HEADER.unpack_from(received, self._next_record)
            if (kind, major_version) != (HANDSHAKE_RECORD, 3) or not 0 < length <= _MAX_RECORD_BYTES:
                return Hello()
            if len(received) < start + length:
                break
            self._next_record = start + length
            message += received[start : self._next_record]
            if len(message) >= (end := 4 + int.from_bytes(message[1:4])):
                is_hello = message[0] == _CLIENT_HELLO
                return _read_hello(bytes(message[4:end]), self._next_record) if is_hello else Hello()
        return None if len(received) <= MAX_HELLO_BYTES else Hello()


def _read_hello(body: bytes, size: int) -> Hello:
    position = _vector(body, 34, 1)[1]  # past the version, the random bytes and the session id
    ciphers, position = _vector(body, position, 2)
    position = _vector(body, position, 1)[1]  # past the compression methods
    if position > len(body):
        return Hello()
    listed, position = _vector(body, position, 2)[0], 0
    extensions: dict[int, bytes] = {}
    while position < len(listed):
        kind = _number(listed[position : position + 2])
        content, position = _vector(listed, position + 2, 2)
        extensions.setdefault(kind, content)
    return Hello(size, int.from_bytes(body[:2]), ciphers, extensions)


def _vector(data: bytes, position: int, length_bytes: int) -> tuple[bytes, int]:
    """What follows a length, and the position after it."""
    start = position + length_bytes
    end = start + _number(data[position:start])
    return data[start:end], end


def _number(data: bytes) -> int:
    number = 0
    for byte in data:
        number = number << 8 | byte
    return number


def _numbers(data: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f">{len(data) // 2}H", data)
