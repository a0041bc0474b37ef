"""Reading a service's `google.api.http` rules."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from google.api import annotations_pb2
from google.api.http_pb2 import HttpRule
from google.protobuf import message_factory
from google.protobuf.descriptor_pb2 import MethodOptions

from filters.core.reading.errors import Where
from filters.core.reading.fields import is_map
from filters.routing.paths import is_plain
from filters.web.transcoder.printer import Printer, Show
from filters.web.transcoder.reader import MAX_DEPTH, Fill, Reader
from filters.web.transcoder.templates import Template, parse_template

_HTTP_BODY = "google.api.HttpBody"

Fields = tuple[Any, ...]  # descriptors, from a message down to one of its parts


@dataclass(frozen=True, slots=True)
class Binding:
    """One way to call a method."""

    http_method: bytes
    template: Template
    path: bytes  # the gRPC one
    request_class: Any
    response_class: Any
    client_streams: bool
    server_streams: bool
    variables: tuple[Fields, ...]
    body: Fields | None  # empty for the whole message, and None if there is no body
    fill_body: Fill | None  # None for an `HttpBody` too
    response_body: Fields
    show_response: Show | None  # None for an `HttpBody`


def find_field(descriptor: Any, path: str) -> Fields | None:
    """By dotted names, each a field's own or its JSON one."""
    found: list[Any] = []
    for name in path.split("."):
        if descriptor is None or len(found) >= MAX_DEPTH or (found and found[-1].is_repeated):
            return None
        field = next((each for each in descriptor.fields if name in (each.name, each.json_name)), None)
        if field is None:
            return None
        found.append(field)
        descriptor = field.message_type
    return tuple(found)


def descend(message: Any, fields: Fields) -> Any:
    for field in fields:
        message = getattr(message, field.name)
    return message


def read_bindings(
    method: Any, auto_mapping: bool, reader: Reader, printer: Printer, where: Where
) -> Iterator[Binding]:
    path = f"/{method.containing_service.full_name}/{method.name}"
    # Read again, since options that were parsed before the extension was imported lack it.
    options: Any = MethodOptions.FromString(method.GetOptions().SerializeToString())
    if options.HasExtension(annotations_pb2.http):
        first = options.Extensions[annotations_pb2.http]
        rules = [first, *first.additional_bindings]
    else:
        rules = [HttpRule(post=path, body="*")] if auto_mapping else []
    for rule in rules:
        if (kind := rule.WhichOneof("pattern")) is not None:
            try:
                yield _read_rule(rule, kind, method, path.encode(), reader, printer)
            except ValueError as error:
                raise where.error(f"the HTTP rule of {method.full_name} is not valid: {error}") from None


def _read_rule(
    rule: HttpRule, kind: str, method: Any, path: bytes, reader: Reader, printer: Printer
) -> Binding:
    http_method, text = (
        (rule.custom.kind, rule.custom.path) if kind == "custom" else (kind.upper(), getattr(rule, kind))
    )
    try:
        template = parse_template(text)
    except ValueError as error:
        raise ValueError(f"{text!r} is no path template: {error}") from None
    if not is_plain(path):
        raise ValueError("its name is not a plain path")
    request, response = method.input_type, method.output_type
    variables = tuple(_required(request, each.name) for each in template.variables)
    if any(is_map(fields[-1]) for fields in variables):
        raise ValueError("a variable cannot be a map")
    body = None if not rule.body else () if rule.body == "*" else _required(request, rule.body)
    fill = None
    if body is not None and not _is_http_body(request, body):
        fill = reader.field(body[-1]) if body else reader.message(request)
    shown = () if rule.response_body in ("", "*") else _required(response, rule.response_body)
    show = None
    if not _is_http_body(response, shown):
        show = printer.field(shown[-1]) if shown else printer.message(response)
    classes = map(message_factory.GetMessageClass, (request, response))
    return Binding(
        http_method.encode(),
        template,
        path,
        next(classes),
        next(classes),
        method.client_streaming,
        method.server_streaming,
        variables,
        body,
        fill,
        shown,
        show,
    )


def _required(descriptor: Any, path: str) -> Fields:
    if (fields := find_field(descriptor, path)) is None:
        raise ValueError(f"{descriptor.full_name} has no field {path!r}")
    return fields


def _is_http_body(descriptor: Any, fields: Fields) -> bool:
    if fields:
        descriptor = None if fields[-1].is_repeated else fields[-1].message_type
    return descriptor is not None and descriptor.full_name == _HTTP_BODY
