"""The little of protobuf's wire format that is needed to assemble a message from ready-made parts."""


def varint(number: int) -> bytes:
    encoded = bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


class _Lengths(dict[int, bytes]):
    def __missing__(self, length: int) -> bytes:
        return varint(length)


# `varint` as a look-up, for the lengths that are common.
LENGTH = _Lengths({length: varint(length) for length in range(4096)})


def delimited(number: int, content: bytes) -> bytes:
    """A string, bytes or message field whose number is below 16."""
    return b"%c%b%b" % (number << 3 | 2, LENGTH[len(content)], content)


_ESCAPED_TO_MARK = {0xDC00 + byte: "!" for byte in range(0x80, 0x100)}


def as_utf8(raw: bytes) -> bytes:
    """Each byte outside UTF-8 becomes `!`, as in Envoy. A server could not parse a string that held one."""
    if raw.isascii():
        return raw
    return raw.decode("utf-8", "surrogateescape").translate(_ESCAPED_TO_MARK).encode()
