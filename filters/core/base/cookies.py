"""A request's cookies."""

from filters.core.base.headers import Headers


def cookie_value(headers: Headers, name: bytes) -> bytes | None:
    """The first of that name, without its quotes."""
    for pair in headers.index.get(b"cookie", b"").split(b";"):
        key, equals, value = pair.lstrip(b" ").partition(b"=")
        if equals and key == name:
            return value[1:-1] if len(value) > 1 and value[:1] == value[-1:] == b'"' else value
    return None
