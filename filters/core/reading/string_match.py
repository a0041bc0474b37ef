"""`StringMatcher` and `HeaderMatcher`, as functions over bytes."""

from collections.abc import Callable

from envoy.config.route.v3.route_components_pb2 import HeaderMatcher
from envoy.type.matcher.v3 import regex_pb2, string_pb2
from envoy.type.v3.range_pb2 import Int64Range
from google.protobuf.message import Message
from xds.type.matcher.v3 import regex_pb2 as xds_regex_pb2
from xds.type.matcher.v3 import string_pb2 as xds_string_pb2

from filters.core.base.headers import CONNECTION_HEADERS, Headers, is_valid_name, lookup_name
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.regex import AnyRegexMatcher, match_test, read_regex
from filters.core.reading.regex_copies import some_copy_matches

StringTest = Callable[[bytes], bool]
AnyStringMatcher = string_pb2.StringMatcher | xds_string_pb2.StringMatcher

_STRING_FIELDS = "exact prefix suffix contains safe_regex ignore_case"

FIELDS = Fields(
    {
        string_pb2.StringMatcher: _STRING_FIELDS,
        xds_string_pb2.StringMatcher: _STRING_FIELDS,
        string_pb2.ListStringMatcher: "patterns",
        regex_pb2.RegexMatcher: "google_re2 regex",
        regex_pb2.RegexMatcher.GoogleRE2: "max_program_size",
        xds_regex_pb2.RegexMatcher: "google_re2 regex",
        HeaderMatcher: "name exact_match safe_regex_match range_match present_match prefix_match "
        "suffix_match contains_match string_match invert_match treat_missing_header_as_empty",
        Int64Range: "start end",
    }
)


def read_string_matcher(matcher: AnyStringMatcher, where: Where) -> StringTest:
    kind = matcher.WhichOneof("match_pattern")
    if kind == "safe_regex":
        return _whole_match(matcher.safe_regex, where / kind)
    if kind not in ("exact", "prefix", "suffix", "contains"):
        raise where.error("one of exact, prefix, suffix, contains and safe_regex is required")
    if not matcher.ignore_case:
        return _text_test(kind, getattr(matcher, kind).encode(), where / kind)
    test = _text_test(kind, getattr(matcher, kind).encode().lower(), where / kind)
    return lambda value: test(value.lower())


def read_name_patterns(message: Message, field: str, where: Where) -> StringTest | None:
    """A `ListStringMatcher` field, as a test that any pattern passes. None if it is not set."""
    if not message.HasField(field):
        return None
    patterns, where = getattr(message, field).patterns, where / field / "patterns"
    if not patterns:
        raise where.error("at least one pattern is required")
    tests = [read_string_matcher(pattern, where / at) for at, pattern in enumerate(patterns)]
    return lambda value: any(test(value) for test in tests)


def read_header_name(name: str, where: Where) -> bytes:
    """The key for `Headers.index`."""
    key = lookup_name(name)
    if not is_valid_name(key):
        raise where.error(f"{name!r} is not a valid header name" if name else "a header name is required")
    return key


def read_own_header_name(name: str, where: Where) -> bytes:
    """The same, for a header that a filter sets or removes."""
    key = read_header_name(name, where)
    if key.startswith(b":") or key in CONNECTION_HEADERS:
        raise where.error(f"a filter cannot set or remove {name!r}")
    return key


def read_header_matcher(matcher: HeaderMatcher, where: Where) -> Callable[[Headers], bool]:
    """As in Envoy, each copy of a repeated header is tested by itself: one more cannot hide another."""
    name = read_header_name(matcher.name, where / "name")
    test = read_header_value_test(matcher, where)
    combine = all if matcher.invert_match else any
    pattern = (matcher.safe_regex_match.regex or matcher.string_match.safe_regex.regex).encode()
    invert = matcher.invert_match

    def matches(headers: Headers) -> bool:
        value = headers.index.get(name)
        if value is None or len(headers.fields) == len(headers.index):
            return test(value)
        copies = [field[1] for field in headers.fields if field[0] == name]
        found = some_copy_matches(pattern, copies) if pattern else None
        return combine(map(test, copies)) if found is None else found != invert

    return matches


def read_header_value_test(matcher: HeaderMatcher, where: Where) -> Callable[[bytes | None], bool]:
    """A `HeaderMatcher` as a test of the header's value, which is None when the header is absent."""
    kind = matcher.WhichOneof("header_match_specifier")
    invert = matcher.invert_match
    missing = b"" if matcher.treat_missing_header_as_empty else None
    if kind in (None, "present_match"):
        wanted = kind is None or matcher.present_match
        return lambda value: ((value is not None or missing is not None) == wanted) != invert
    test = _value_test(matcher, kind, where / kind)

    def matches(value: bytes | None) -> bool:
        if value is None:
            value = missing
        # An absent header fails a test of its value whether or not the test is inverted.
        return value is not None and test(value) != invert

    return matches


def _value_test(matcher: HeaderMatcher, kind: str, where: Where) -> StringTest:
    if kind == "string_match":
        return read_string_matcher(matcher.string_match, where)
    if kind == "safe_regex_match":
        return _whole_match(matcher.safe_regex_match, where)
    if kind == "range_match":
        start, end = matcher.range_match.start, matcher.range_match.end
        return lambda value: (number := _integer(value)) is not None and start <= number < end
    if kind == "exact_match" and not matcher.exact_match:
        return lambda value: True
    return _text_test(kind.removesuffix("_match"), getattr(matcher, kind).encode(), where)


def _integer(value: bytes) -> int | None:
    digits = value[1:] if value[:1] in (b"+", b"-") else value
    if not digits.isdigit() or len(significant := digits.lstrip(b"0")) > 19:
        return None
    return int(significant or b"0") * (-1 if value[:1] == b"-" else 1)


def _whole_match(regex_matcher: AnyRegexMatcher, where: Where) -> StringTest:
    return match_test(read_regex(regex_matcher, where, groups=False), is_whole=True)


def _text_test(kind: str, text: bytes, where: Where) -> StringTest:
    if kind == "exact":
        return lambda value: value == text
    if not text:
        raise where.error("this cannot be empty")
    if kind == "prefix":
        return lambda value: value.startswith(text)
    if kind == "suffix":
        return lambda value: value.endswith(text)
    # Twice as fast as `in`, which first tries to take its operand for an integer.
    return lambda value: value.find(text) >= 0
