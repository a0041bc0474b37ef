"""The fields that Matchgate implements and xds-protos does not have yet.

In a message they are unknown fields, so they pass through every copy and encoding. `widened` shows them,
in a twin of the message's type. An entry here stops mattering once xds-protos has it.
"""

import functools
import importlib
from typing import Any, NamedTuple

from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor import Descriptor
from google.protobuf.descriptor_pb2 import DescriptorProto, FieldDescriptorProto, FileDescriptorProto
from google.protobuf.message import DecodeError, Message
from google.protobuf.unknown_fields import UnknownFieldSet

_ROUTE, _MATCHER = "envoy.config.route.v3.", "envoy.type.matcher.v3."
COOKIE_MATCHER = _ROUTE + "CookieMatcher"
REMOTE_ADDRESS_MATCH = _ROUTE + "RateLimit.Action.RemoteAddressMatch"
LOCAL_REPLY_INPUT = _MATCHER + "HttpResponseLocalReplyMatchInput"


class _Field(NamedTuple):
    name: str
    number: int
    type: str | tuple[str, ...]  # a scalar, a message's full name, or an enum's values
    is_repeated: bool = False
    is_in_oneof: bool = False


_NEW_FIELDS = {
    _ROUTE + "RouteMatch": [_Field("cookies", 17, COOKIE_MATCHER, is_repeated=True)],
    _ROUTE + "RateLimit": [_Field("x_ratelimit_option", 7, ("UNSPECIFIED", "OFF", "DRAFT_VERSION_03"))],
    _ROUTE + "RateLimit.Action": [_Field("remote_address_match", 13, REMOTE_ADDRESS_MATCH, is_in_oneof=True)],
    _MATCHER + "AddressMatcher": [_Field("invert_match", 2, "bool")],
    "envoy.extensions.common.ratelimit.v3.LocalRateLimitDescriptor": [_Field("shadow_mode", 3, "bool")],
    "envoy.extensions.filters.http.ext_authz.v3.HttpService": [_Field("path_override", 10, "string")],
    "envoy.extensions.access_loggers.open_telemetry.v3.OpenTelemetryAccessLogConfig": [
        _Field("http_service", 8, "envoy.config.core.v3.HttpService"),
        _Field("grpc_service", 9, "envoy.config.core.v3.GrpcService"),
        _Field("log_name", 10, "string"),
        _Field("buffer_flush_interval", 11, "google.protobuf.Duration"),
        _Field("buffer_size_bytes", 12, "google.protobuf.UInt32Value"),
        _Field("custom_tags", 14, "envoy.type.tracing.v3.CustomTag", is_repeated=True),
    ],
}
NEW_TYPES = {
    COOKIE_MATCHER: [
        _Field("name", 1, "string"),
        _Field("string_match", 2, _MATCHER + "StringMatcher"),
        _Field("invert_match", 3, "bool"),
    ],
    REMOTE_ADDRESS_MATCH: [
        _Field("descriptor_value", 1, "string"),
        _Field("descriptor_key", 2, "string"),
        _Field("default_value", 3, "string"),
        _Field("address_matcher", 4, _MATCHER + "AddressMatcher"),
    ],
    LOCAL_REPLY_INPUT: [],
}
# Where those types will be, and where the types of their fields are.
_MODULES = (_ROUTE + "route_components_pb2", _MATCHER + "address_pb2", _MATCHER + "status_code_input_pb2")
_SCALARS = {"bool": FieldDescriptorProto.TYPE_BOOL, "string": FieldDescriptorProto.TYPE_STRING}


def later(message: Message, field: str) -> Any:
    """The value of a field that may be one of these."""
    wide = widened(message)
    if field not in wide.DESCRIPTOR.fields_by_name:
        wide = message_factory.GetMessageClass(wide_descriptor(message.DESCRIPTOR))()
    return getattr(wide, field)


def widened(message: Message) -> Any:
    """The message itself, or if it may hold such fields, a copy that shows them."""
    twin = wide_class(message.DESCRIPTOR)
    if twin is None or not UnknownFieldSet(message):
        return message
    try:
        return twin.FromString(message.SerializePartialToString())
    except DecodeError:
        return message


def later_part(message: Message) -> bytes:
    """Those fields alone, encoded."""
    wide, known = widened(message), message.DESCRIPTOR.fields_by_name
    values = {field.name: value for field, value in wide.ListFields() if field.name not in known}
    return bytes(type(wide)(**values).SerializePartialToString())


def wide_descriptor(descriptor: Any) -> Descriptor:
    twin: Any = wide_class(descriptor)
    wide: Descriptor = descriptor if twin is None else twin.DESCRIPTOR
    return wide


@functools.cache
def wide_class(descriptor: Any) -> type[Message] | None:
    missing = [
        f for f in _NEW_FIELDS.get(descriptor.full_name, ()) if f.name not in descriptor.fields_by_name
    ]
    if not missing:
        return None
    importlib.import_module("envoy.config.core.v3.http_service_pb2")  # which its user's file does not import
    twin = DescriptorProto()
    descriptor.CopyToProto(twin)
    for part in ("nested_type", "enum_type", "options", "reserved_range"):
        twin.ClearField(part)
    for field in twin.field:
        field.ClearField("options")
    files = [descriptor.file, *descriptor.file.dependencies]
    return _declare("matchgate.later", twin, missing, [file.name for file in files])


@functools.cache
def new_class(full_name: str) -> type[Message]:
    """One of `NEW_TYPES`."""
    files = [importlib.import_module(module).DESCRIPTOR.name for module in _MODULES]
    try:
        return message_factory.GetMessageClass(_descriptor(full_name))
    except KeyError:
        # Nothing can be added to the inside of a message, so a nested type stands beside it.
        package = full_name.partition(".v3.")[0] + ".v3"
        return _declare(
            package, DescriptorProto(name=full_name.rpartition(".")[2]), NEW_TYPES[full_name], files
        )


def _declare(
    package: str, message: DescriptorProto, fields: list[_Field], imports: list[str]
) -> type[Message]:
    for each in fields:
        field = message.field.add(name=each.name, number=each.number)
        field.label = field.LABEL_REPEATED if each.is_repeated else field.LABEL_OPTIONAL
        if each.is_in_oneof:
            field.oneof_index = 0
        if isinstance(each.type, tuple):
            enum = message.enum_type.add(name=each.name.title().replace("_", ""))
            for number, name in enumerate(each.type):
                enum.value.add(name=name, number=number)
            field.type, field.type_name = field.TYPE_ENUM, f".{package}.{message.name}.{enum.name}"
        elif each.type in _SCALARS:
            field.type = _SCALARS[each.type]
        else:
            inner = new_class(each.type).DESCRIPTOR if each.type in NEW_TYPES else _descriptor(each.type)
            field.type, field.type_name = field.TYPE_MESSAGE, f".{inner.full_name}"
            imports = [*imports, inner.file.name]
    name = f"{package}.{message.name}"
    file = FileDescriptorProto(
        name=f"{name}.proto",
        package=package,
        syntax="proto3",
        dependency=sorted(set(imports)),
        message_type=[message],
    )
    descriptor_pool.Default().AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(_descriptor(name))


def _descriptor(full_name: str) -> Any:
    return descriptor_pool.Default().FindMessageTypeByName(full_name)
