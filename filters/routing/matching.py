"""A route's `match`."""

from collections.abc import Callable
from typing import Any

from envoy.config.route.v3.route_components_pb2 import HeaderMatcher, QueryParameterMatcher, RouteMatch
from envoy.type.matcher.v3.metadata_pb2 import MetadataMatcher

from filters.core.base.call import Call
from filters.core.base.cookies import cookie_value
from filters.core.reading import string_match
from filters.core.reading.errors import Problems, Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.later_fields import COOKIE_MATCHER, later, new_class
from filters.core.reading.query_match import read_query_matcher
from filters.core.reading.regex import match_test, read_regex
from filters.core.reading.string_match import StringTest, read_header_matcher
from filters.core.reading.values import FRACTION_FIELDS, required, wrapped
from filters.matcher import metadata
from filters.routing.chance import read_runtime_fraction

FIELDS = Fields(
    {
        RouteMatch: "prefix path safe_regex path_separated_prefix case_sensitive headers query_parameters "
        "grpc runtime_fraction dynamic_metadata cookies",
        new_class(COOKIE_MATCHER): "name string_match invert_match",
        QueryParameterMatcher: "name string_match present_match",
    },
    metadata.FIELDS,
    string_match.FIELDS,
    FRACTION_FIELDS,
)


def read_path_match(match: RouteMatch, where: Where) -> tuple[StringTest, str]:
    """A test of `:path`, and the same in words."""
    kind = match.WhichOneof("path_specifier")
    if kind == "safe_regex":
        matches = match_test(read_regex(match.safe_regex, where / kind, groups=False), is_whole=True)
        return lambda path: matches(without_query(path)), f"regex {match.safe_regex.regex}"
    if kind not in ("prefix", "path", "path_separated_prefix"):
        raise where.error("one of prefix, path, path_separated_prefix and safe_regex is required")
    text = getattr(match, kind)
    if kind == "path_separated_prefix" and (text.endswith("/") or "?" in text or "#" in text or not text):
        raise (where / kind).error("this cannot be empty, end in / or hold ? or #")
    if wrapped(match, "case_sensitive", True):
        return _path_test(kind, text.encode()), f"{kind} {text}"
    test = _path_test(kind, text.encode().lower())
    return lambda path: test(path.lower()), f"{kind} {text} (any case)"


def path_key(match: RouteMatch) -> tuple[str, bool, bytes]:
    """For `Route.path_key`, of a match that has been read."""
    if match.HasField("safe_regex"):
        return "safe_regex", False, match.safe_regex.regex.encode()
    key = (match.path or match.prefix or match.path_separated_prefix).encode()
    ignore_case = not wrapped(match, "case_sensitive", True)
    return "exact" if match.HasField("path") else "prefix", ignore_case, key.lower() if ignore_case else key


def read_conditions(match: RouteMatch, where: Where) -> tuple[Callable[[Call], bool], ...]:
    """What a route asks of a call beside its path."""
    problems = Problems()
    conditions = []
    for field, read in (
        ("headers", _header_condition),
        ("query_parameters", read_query_matcher),
        ("dynamic_metadata", _metadata_condition),
    ):
        with problems:
            conditions += read_each(getattr(match, field), where / field, read)
    with problems:
        conditions += read_each(later(match, "cookies"), where / "cookies", _cookie_condition)
    problems.raise_if_any()
    if match.HasField("grpc"):
        conditions.append(lambda call: call.is_grpc)
    if (is_within := read_runtime_fraction(match, where)) is not None:
        conditions.append(is_within)
    return tuple(conditions)


def without_query(path: bytes) -> bytes:
    return path.partition(b"?")[0]


def _path_test(kind: str, text: bytes) -> StringTest:
    if kind == "prefix":
        return lambda path: without_query(path).startswith(text)
    if kind == "path":
        return lambda path: without_query(path) == text
    return lambda path: (without_query(path) + b"/").startswith(text + b"/")


def _metadata_condition(matcher: MetadataMatcher, where: Where) -> Callable[[Call], bool]:
    return metadata.read_metadata_matcher(matcher, where, 1).test


def _cookie_condition(matcher: Any, where: Where) -> Callable[[Call], bool]:
    name, is_inverted = required(matcher, "name", where).encode(), bool(matcher.invert_match)
    test = string_match.read_string_matcher(required(matcher, "string_match", where), where / "string_match")

    def holds(call: Call) -> bool:
        value = cookie_value(call.request_headers, name)
        return (value is not None and bool(test(value))) != is_inverted

    return holds


def _header_condition(matcher: HeaderMatcher, where: Where) -> Callable[[Call], bool]:
    test = read_header_matcher(matcher, where)
    return lambda call: test(call.request_headers)
