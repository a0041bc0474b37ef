"""The actions of an `envoy.config.route.v3.RateLimit`. Each gives one entry of a descriptor."""

import ipaddress
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.route.v3.route_components_pb2 import QueryParameterMatcher, RateLimit
from envoy.extensions.rate_limit_descriptors.expr.v3.expr_pb2 import Descriptor as ExprDescriptor
from envoy.type.matcher.v3.address_pb2 import AddressMatcher
from envoy.type.metadata.v3.metadata_pb2 import MetadataKey
from google.protobuf.message import Message
from google.protobuf.struct_pb2 import Struct
from xds.core.v3.cidr_pb2 import CidrRange

from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_text, read_expr
from filters.cel.printing import as_text
from filters.core.base.call import Call
from filters.core.base.headers import to_bytes
from filters.core.chain.api import BuildContext
from filters.core.chain.exchange import RouteView
from filters.core.reading import string_match
from filters.core.reading.addresses import normal_ip
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.later_fields import REMOTE_ADDRESS_MATCH, later, new_class, widened
from filters.core.reading.query_match import query_parameter, read_query_matcher
from filters.core.reading.typed import name_of, type_name, unpack
from filters.core.reading.values import bounded, enum_name, required, wrapped
from filters.formats.substitution import first_copy, parse_format, render
from filters.matcher.addresses import in_ranges
from filters.matcher.inputs import SOURCE_IP, read_string_input

_Action = RateLimit.Action
_MetadataAction = _Action.DynamicMetaData | _Action.MetaData

FIELDS = Fields(
    {
        RateLimit: "stage disable_key actions limit hits_addend apply_on_stream_done x_ratelimit_option",
        RateLimit.Override: "dynamic_metadata",
        RateLimit.Override.DynamicMetadata: "metadata_key",
        RateLimit.HitsAddend: "number format",
        _Action: "source_cluster destination_cluster request_headers query_parameters remote_address "
        "generic_key header_value_match dynamic_metadata metadata extension masked_remote_address "
        "query_parameter_value_match remote_address_match",
        new_class(REMOTE_ADDRESS_MATCH): "descriptor_value descriptor_key default_value address_matcher",
        AddressMatcher: "ranges invert_match",
        CidrRange: "address_prefix prefix_len",
        _Action.RequestHeaders: "header_name descriptor_key skip_if_absent",
        _Action.QueryParameters: "query_parameter_name descriptor_key skip_if_absent",
        _Action.MaskedRemoteAddress: "v4_prefix_mask_len v6_prefix_mask_len",
        _Action.GenericKey: "descriptor_value descriptor_key",
        _Action.HeaderValueMatch: "descriptor_key descriptor_value expect_match headers",
        _Action.QueryParameterValueMatch: "descriptor_key descriptor_value expect_match query_parameters",
        _Action.DynamicMetaData: "descriptor_key metadata_key default_value",
        _Action.MetaData: "descriptor_key metadata_key default_value source skip_if_absent",
        QueryParameterMatcher: "name string_match present_match",
        MetadataKey: "key path",
        MetadataKey.PathSegment: "key",
        TypedExtensionConfig: "name typed_config",
        ExprDescriptor: "descriptor_key skip_if_error text parsed",
    },
    string_match.FIELDS,
)

Getter = Callable[[Call], bytes | None]


@dataclass(frozen=True, slots=True)
class Action:
    """A call without a value gets no descriptor, or if `optional` a descriptor without this entry."""

    key: str
    value: Getter
    optional: bool = False
    omit_empty: bool = False


def read_action(action: _Action, where: Where, context: BuildContext) -> Action:
    action = widened(action)
    kind = action.WhichOneof("action_specifier")
    if kind is None:
        raise where.error("an action such as request_headers or generic_key is required")
    if kind == "source_cluster":
        node_cluster = context.environment.node.cluster.encode()
        return Action(kind, lambda call: node_cluster)
    if kind == "extension":
        return _extension(action.extension, where / kind, context)
    return _READERS[kind](getattr(action, kind), where / kind)


def read_metadata_key(
    holder: _MetadataAction | RateLimit.Override.DynamicMetadata, where: Where, from_route: bool = False
) -> Callable[[Call], object]:
    """Looks up `holder.metadata_key` in a call's dynamic metadata, or in its route's."""
    where = where / "metadata_key"
    namespace = required(holder.metadata_key, "key", where)
    path = [required(step, "key", where / "path" / at) for at, step in enumerate(holder.metadata_key.path)]
    if not path:
        raise (where / "path").error("at least one key is required")

    def look_up(call: Call) -> object:
        value: object
        if from_route:
            metadata = None if (route := _route_of(call)) is None else route.metadata
            value = None if metadata is None else metadata.filter_metadata.get(namespace)
        else:
            value = call.metadata.get(namespace)
        for key in path:
            value = value[key] if isinstance(value, dict | Struct) and key in value else None
        return value

    return look_up


def _route_of(call: Call) -> RouteView | None:
    """The call that `explain` is given may have none."""
    return getattr(call, "route", None)


def _destination_cluster(config: Message, where: Where) -> Action:
    def value(call: Call) -> bytes | None:
        return None if (route := _route_of(call)) is None else route.cluster.encode() or None

    return Action("destination_cluster", value)


def _request_headers(config: _Action.RequestHeaders, where: Where) -> Action:
    name = string_match.read_header_name(config.header_name, where / "header_name")
    key = required(config, "descriptor_key", where)
    return Action(key, lambda call: first_copy(call.request_headers, name), config.skip_if_absent)


def _query_parameters(config: _Action.QueryParameters, where: Where) -> Action:
    name = required(config, "query_parameter_name", where).encode()
    key = required(config, "descriptor_key", where)
    return Action(key, lambda call: query_parameter(call, name, decoded=True), config.skip_if_absent)


def _remote_address(config: Message, where: Where) -> Action:
    return Action("remote_address", SOURCE_IP.read)


def _masked_remote_address(config: _Action.MaskedRemoteAddress, where: Where) -> Action:
    v4 = bounded(config, "v4_prefix_mask_len", where, 32, 0, 32)
    v6 = bounded(config, "v6_prefix_mask_len", where, 128, 0, 128)

    def network(call: Call) -> bytes | None:
        if (ip := SOURCE_IP.read(call)) is None:
            return None
        block = ipaddress.ip_network((ip.decode(), v6 if b":" in ip else v4), strict=False)
        return f"{normal_ip(str(block.network_address))}/{block.prefixlen}".encode()

    return Action("masked_remote_address", network)


def _remote_address_match(config: Any, where: Where) -> Action:
    matcher, place = required(config, "address_matcher", where), where / "address_matcher" / "ranges"
    is_listed = in_ranges(SOURCE_IP, [(cidr, place / at) for at, cidr in enumerate(matcher.ranges)]).test
    is_inverted, default = later(matcher, "invert_match"), config.default_value.encode() or None
    parts = parse_format(required(config, "descriptor_value", where), where / "descriptor_value")

    def value(call: Any) -> bytes | None:
        if (ip := SOURCE_IP.read(call)) is None or is_listed(ip) == is_inverted:
            return None
        return to_bytes(render(parts, call, "")) or default

    return Action(config.descriptor_key or "remote_address_match", value)


def _generic_key(config: _Action.GenericKey, where: Where) -> Action:
    value = required(config, "descriptor_value", where).encode()
    return Action(config.descriptor_key or "generic_key", lambda call: value)


def _when(
    config: _Action.HeaderValueMatch | _Action.QueryParameterValueMatch,
    where: Where,
    default_key: str,
    holds: Callable[[Call], bool],
) -> Action:
    value = required(config, "descriptor_value", where).encode()
    expected = wrapped(config, "expect_match", True)
    return Action(
        config.descriptor_key or default_key, lambda call: value if holds(call) == expected else None
    )


def _header_value_match(config: _Action.HeaderValueMatch, where: Where) -> Action:
    tests = read_each(config.headers, where / "headers", string_match.read_header_matcher)
    if not tests:
        raise (where / "headers").error("at least one header matcher is required")
    return _when(
        config, where, "header_match", lambda call: all(test(call.request_headers) for test in tests)
    )


def _query_parameter_value_match(config: _Action.QueryParameterValueMatch, where: Where) -> Action:
    read = partial(read_query_matcher, decoded=True)
    tests = read_each(config.query_parameters, where / "query_parameters", read)
    if not tests:
        raise (where / "query_parameters").error("at least one parameter matcher is required")
    return _when(config, where, "query_match", lambda call: all(test(call) for test in tests))


def _dynamic_metadata(
    config: _MetadataAction, where: Where, from_route: bool = False, optional: bool = False
) -> Action:
    look_up = read_metadata_key(config, where, from_route)
    default: bytes | None = config.default_value.encode() or None

    def value(call: Call) -> bytes | None:
        found = look_up(call)
        return to_bytes(found) if found and isinstance(found, str) else default

    return Action(required(config, "descriptor_key", where), value, optional)


def _metadata(config: _Action.MetaData, where: Where) -> Action:
    from_route = enum_name(config, "source", where) == "ROUTE_ENTRY"
    return _dynamic_metadata(config, where, from_route, config.skip_if_absent)


def _extension(extension: TypedExtensionConfig, where: Where, context: BuildContext) -> Action:
    name = required(extension, "name", where)
    if type_name(extension.typed_config, where / "typed_config") != name_of(ExprDescriptor):
        return Action(name, read_string_input(extension, where, context), omit_empty=True)
    where = where / "typed_config"
    config = unpack(extension.typed_config, where, (ExprDescriptor,))
    if config.HasField("parsed"):
        expression = read_expr(config.parsed, where / "parsed", context.options, result="any")
    else:
        text = required(config, "text", where)
        expression = compile_text(text, where / "text", context.options, result="any")

    def value(call: Call) -> bytes | None:
        try:
            # Every value gives a descriptor, or a call could slip past its limit.
            return to_bytes(as_text(expression.evaluate(call)))
        except EvaluationError:
            return None

    return Action(required(config, "descriptor_key", where), value, config.skip_if_error)


_READERS: dict[str, Callable[[Any, Where], Action]] = {
    "destination_cluster": _destination_cluster,
    "request_headers": _request_headers,
    "query_parameters": _query_parameters,
    "remote_address": _remote_address,
    "masked_remote_address": _masked_remote_address,
    "remote_address_match": _remote_address_match,
    "generic_key": _generic_key,
    "header_value_match": _header_value_match,
    "query_parameter_value_match": _query_parameter_value_match,
    "dynamic_metadata": _dynamic_metadata,
    "metadata": _metadata,
}
