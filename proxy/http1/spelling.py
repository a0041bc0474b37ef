"""How header names are spelt on the wire. Not compiled: a compiled class cannot extend `bytes`."""


class Spelled(bytes):
    """A lower-case name that remembers how it arrived, or a status that remembers its reason phrase."""

    spelling: bytes


def spelled(plain: bytes, spelling: bytes) -> bytes:
    result = Spelled(plain)
    result.spelling = spelling
    return result


def spelling_of(text: bytes, otherwise: bytes) -> bytes:
    return text.spelling if isinstance(text, Spelled) else otherwise
