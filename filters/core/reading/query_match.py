"""Query parameters as routes and rate limits read them: as they were sent, with no escape decoded."""

from collections.abc import Callable

from envoy.config.route.v3.route_components_pb2 import QueryParameterMatcher

from filters.core.base.call import Call
from filters.core.base.query import query_pairs
from filters.core.reading.errors import Where
from filters.core.reading.string_match import read_string_matcher
from filters.core.reading.values import required


def query_parameter(call: Call, name: bytes) -> bytes | None:
    """The first value of a parameter."""
    for key, value in query_pairs(call.request_headers.index.get(b":path", b"")):
        if key == name:
            return value
    return None


def read_query_matcher(matcher: QueryParameterMatcher, where: Where) -> Callable[[Call], bool]:
    name = required(matcher, "name", where).encode()
    if matcher.HasField("string_match"):
        test = read_string_matcher(matcher.string_match, where / "string_match")
        return lambda call: (value := query_parameter(call, name)) is not None and test(value)
    wanted = matcher.present_match or not matcher.HasField("present_match")
    return lambda call: (query_parameter(call, name) is not None) == wanted
