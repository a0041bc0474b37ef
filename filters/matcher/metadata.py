"""`MetadataMatcher`, over the dynamic metadata that earlier filters left on the call, or over the route's."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

from envoy.extensions.matching.input_matchers.metadata.v3.metadata_pb2 import Metadata as ValueTest
from envoy.type.matcher.v3.metadata_pb2 import MetadataMatcher
from envoy.type.matcher.v3.number_pb2 import DoubleMatcher
from envoy.type.matcher.v3.value_pb2 import ListMatcher, OrMatcher, ValueMatcher
from envoy.type.v3.range_pb2 import DoubleRange

from filters.cel.attribute import encode_text
from filters.core.base.call import Call
from filters.core.base.protobufs import from_struct
from filters.core.chain.exchange import Exchange
from filters.core.chain.surroundings import METADATA_SOURCES
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import FIELDS as STRING_FIELDS
from filters.core.reading.string_match import read_string_matcher
from filters.matcher.inputs import ABSENT, metadata_at, metadata_label, read_metadata_keys, value_at
from filters.matcher.predicates import Fact
from filters.matcher.program import check_predicate_depth

FIELDS = Fields(
    {
        MetadataMatcher: "filter path value invert",
        ValueTest: "value invert",
        MetadataMatcher.PathSegment: "key",
        ValueMatcher: "null_match double_match string_match bool_match present_match list_match or_match",
        DoubleMatcher: "range exact",
        DoubleRange: "start end",
        ListMatcher: "one_of",
        OrMatcher: "value_matchers",
    },
    STRING_FIELDS,
)


def read_metadata_matcher(matcher: MetadataMatcher, where: Where, depth: int, of_route: bool = False) -> Fact:
    return read_metadata_test(read_metadata_keys(matcher, where), matcher, where, depth, of_route)


def read_metadata_test(
    keys: tuple[str, ...],
    matcher: MetadataMatcher | ValueTest,
    where: Where,
    depth: int,
    of_route: bool = False,
) -> Fact:
    find = partial(_in_route if of_route else metadata_at, keys)
    test, invert = _read_value_test(matcher.value, where / "value", depth), matcher.invert

    def show(call: Call) -> str | None:
        return None if (value := find(call)) is ABSENT else json.dumps(value, default=str)

    label = f"{'route ' * of_route}{metadata_label(keys)} {'fails' if invert else 'passes'} its test"
    return Fact(label, lambda call: test(find(call)) != invert, show)


def _in_route(keys: tuple[str, ...], call: Call) -> object:
    found = METADATA_SOURCES["ROUTE"](call) if isinstance(call, Exchange) else None
    struct = None if found is None else found.filter_metadata.get(keys[0])
    return ABSENT if struct is None else value_at(keys[1:], from_struct(struct))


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
        return lambda value: wanted and value is not ABSENT
    if kind == "string_match":
        test = read_string_matcher(matcher.string_match, where)
        return lambda value: isinstance(value, str) and test(encode_text(value))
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
