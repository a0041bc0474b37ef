"""`MetadataMatcher`, over the dynamic metadata that earlier filters left on the call."""

import json
from collections.abc import Callable
from typing import Any

from envoy.type.matcher.v3.metadata_pb2 import MetadataMatcher
from envoy.type.matcher.v3.number_pb2 import DoubleMatcher
from envoy.type.matcher.v3.value_pb2 import ListMatcher, OrMatcher, ValueMatcher
from envoy.type.v3.range_pb2 import DoubleRange

from filters.core.base.call import Call
from filters.core.base.headers import to_bytes
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_string_matcher
from filters.matcher.inputs import quoted
from filters.matcher.predicates import Fact
from filters.matcher.program import check_predicate_depth

FIELDS = Fields(
    {
        MetadataMatcher: "filter path value invert",
        MetadataMatcher.PathSegment: "key",
        ValueMatcher: "null_match double_match string_match bool_match present_match list_match or_match",
        DoubleMatcher: "range exact",
        DoubleRange: "start end",
        ListMatcher: "one_of",
        OrMatcher: "value_matchers",
    }
)

_ABSENT = object()


def read_metadata_matcher(matcher: MetadataMatcher, where: Where, depth: int) -> Fact:
    if not matcher.filter:
        raise (where / "filter").error("this field is required")
    keys = [matcher.filter, *(segment.key for segment in matcher.path)]
    if len(keys) == 1 or not all(keys):
        raise (where / "path").error("at least one key is required, and none can be empty")
    test, invert = _read_value_test(matcher.value, where / "value", depth), matcher.invert

    def find(call: Call) -> object:
        value: object = call.metadata
        for key in keys:
            value = value.get(key, _ABSENT) if isinstance(value, dict) else _ABSENT
        return value

    def show(call: Call) -> str | None:
        return None if (value := find(call)) is _ABSENT else json.dumps(value)

    label = f"metadata {quoted(':'.join(keys))} {'fails' if invert else 'passes'} its test"
    return Fact(label, lambda call: test(find(call)) != invert, show)


def _read_value_test(matcher: ValueMatcher, where: Where, depth: int) -> Callable[[object], bool]:
    check_predicate_depth(depth, where)
    kind = matcher.WhichOneof("match_pattern")
    if kind is None:
        raise where.error("a kind of match is required")
    where = where / kind
    if kind == "null_match":
        return lambda value: value is None
    if kind == "bool_match":
        wanted = matcher.bool_match
        return lambda value: value is wanted
    if kind == "present_match":
        wanted = matcher.present_match
        return lambda value: wanted and value is not _ABSENT
    if kind == "string_match":
        test = read_string_matcher(matcher.string_match, where)
        return lambda value: isinstance(value, str) and test(to_bytes(value))
    if kind == "double_match":
        return _read_number_test(matcher.double_match, where)
    if kind == "list_match":
        item_test = _read_value_test(matcher.list_match.one_of, where / "one_of", depth + 1)
        return lambda value: isinstance(value, list) and any(map(item_test, value))
    matchers, where = matcher.or_match.value_matchers, where / "value_matchers"
    tests = [_read_value_test(each, where / at, depth + 1) for at, each in enumerate(matchers)]
    if len(tests) < 2:
        raise where.error("at least two matchers are required")
    return lambda value: any(test(value) for test in tests)


def _read_number_test(matcher: DoubleMatcher, where: Where) -> Callable[[Any], bool]:
    kind = matcher.WhichOneof("match_pattern")
    if kind is None:
        raise where.error("one of range and exact is required")
    exact, start, end = matcher.exact, matcher.range.start, matcher.range.end
    return lambda value: (
        type(value) in (int, float) and (value == exact if kind == "exact" else start <= value < end)
    )
