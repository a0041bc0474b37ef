"""Query parameters. As in Envoy, routes read them as they were sent, and rate limits decode escapes."""

from collections.abc import Callable
from urllib.parse import unquote_to_bytes

from envoy.config.route.v3.route_components_pb2 import QueryParameterMatcher

from filters.core.base.call import Call
from filters.core.base.query import query_pairs
from filters.core.reading.errors import Where
from filters.core.reading.string_match import read_string_matcher
from filters.core.reading.values import required


def query_parameter(call: Call, name: bytes, decoded: bool = False) -> bytes | None:
    """The first value of a parameter."""
    for key, value in query_pairs(call.request_headers.index.get(b":path", b"")):
        if (unquote_to_bytes(key) if decoded else key) == name:
            return unquote_to_bytes(value) if decoded else value
    return None


def read_query_matcher(
    matcher: QueryParameterMatcher, where: Where, decoded: bool = False
) -> Callable[[Call], bool]:
    name = required(matcher, "name", where).encode()
    if matcher.HasField("string_match"):
        test = read_string_matcher(matcher.string_match, where / "string_match")
        return lambda call: (value := query_parameter(call, name, decoded)) is not None and test(value)
    wanted = matcher.present_match or not matcher.HasField("present_match")
    return lambda call: (query_parameter(call, name, decoded) is not None) == wanted
