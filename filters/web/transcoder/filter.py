"""Finding the method that a request is for, and making it a gRPC call."""

from collections.abc import Container
from typing import Any
from urllib.parse import unquote_to_bytes

from envoy.extensions.filters.http.grpc_json_transcoder.v3.transcoder_pb2 import GrpcJsonTranscoder

from filters.cel.descriptor_sets import read_descriptor_file, schema_of
from filters.core.base.call import Call
from filters.core.base.credentials import QUERY_CREDENTIALS
from filters.core.base.headers import Field
from filters.core.base.query import query_pairs
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.explanation import final_reply, reply_step
from filters.core.reading.errors import Problems, Where, did_you_mean
from filters.core.reading.fields import Fields, is_map
from filters.core.reading.values import bounded, enum_name
from filters.routing.paths import claims_grpc
from filters.web.conversion import MAX_BODY_BYTES, TE_TRAILERS, Converter
from filters.web.rewriting import rewrite
from filters.web.transcoder import responses
from filters.web.transcoder.bindings import Binding, find_field, read_bindings
from filters.web.transcoder.printer import Printer, UnprintableError
from filters.web.transcoder.reader import Reader
from filters.web.transcoder.requests import Request, RequestBody, Upload, bad_request
from filters.web.transcoder.responses import Response, ResponseOptions
from filters.web.transcoder.templates import KEPT_ESCAPED, Paths

FIELDS = Fields(
    {
        GrpcJsonTranscoder: "proto_descriptor proto_descriptor_bin services print_options "
        "match_incoming_request_route ignored_query_parameters auto_mapping ignore_unknown_query_parameters "
        "convert_grpc_status url_unescape_spec query_param_unescape_plus match_unregistered_custom_verb "
        "request_validation_options case_insensitive_enum_parsing max_request_body_size "
        "max_response_body_size capture_unknown_query_parameters",
        GrpcJsonTranscoder.PrintOptions: "add_whitespace always_print_primitive_fields "
        "always_print_enums_as_ints preserve_proto_field_names stream_newline_delimited "
        "stream_sse_style_delimited",
        GrpcJsonTranscoder.RequestValidationOptions: "reject_unknown_method reject_unknown_query_parameters "
        "reject_binding_body_field_collisions",
    }
)

_PATH, _METHOD = b"x-envoy-original-path", b"x-envoy-original-method"
_OF_REQUEST = frozenset(
    {b"content-type", b"content-length", b"te", b"grpc-encoding", b"grpc-accept-encoding", _PATH, _METHOD}
)
_AS_GRPC: list[Field] = [
    (b"content-type", b"application/grpc", False),
    TE_TRAILERS,
    (b"grpc-accept-encoding", b"identity", False),
]


class Transcoder(Converter):
    def __init__(self, config: GrpcJsonTranscoder, pool: Any, where: Where) -> None:
        printing, checks = config.print_options, config.request_validation_options
        self.is_on = bool(config.services)
        self._reader = Reader(pool, config.case_insensitive_enum_parsing)
        self._changes_route = not config.match_incoming_request_route
        self._ignored = {name.encode() for name in config.ignored_query_parameters}
        self._captures = config.capture_unknown_query_parameters
        self._takes_unknown = config.ignore_unknown_query_parameters or self._captures
        self._plus_is_space = config.query_param_unescape_plus
        self._kept_escaped = KEPT_ESCAPED[enum_name(config, "url_unescape_spec", where)]
        self._refuses_methods = checks.reject_unknown_method
        self._refuses_parameters = checks.reject_unknown_query_parameters
        self._refuses_collisions = checks.reject_binding_body_field_collisions
        self._limit = bounded(config, "max_request_body_size", where, MAX_BODY_BYTES, 1)
        style = responses.LINES if printing.stream_newline_delimited else responses.ARRAY
        self._responses = ResponseOptions(
            Printer(pool, printing),
            responses.EVENTS if printing.stream_sse_style_delimited else style,
            config.convert_grpc_status,
            bounded(config, "max_response_body_size", where, MAX_BODY_BYTES, 1),
        )
        self._paths: Paths[Binding] = Paths(config.match_unregistered_custom_verb)

    def add(self, service: Any, auto_mapping: bool, where: Where) -> None:
        for method in service.methods:
            for binding in read_bindings(method, auto_mapping, self._reader, self._responses.printer, where):
                if (
                    first := self._paths.add(binding.http_method, binding.template, binding)
                ).path != binding.path:
                    where.warn(
                        f"an HTTP rule of {method.full_name} is hidden by one of {first.path.decode()}"
                    )

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        filter = self
        # All are read, so that a mistake in one is reported even where a more specific one replaces it.
        for override in route.overrides:
            filter = _build(override.as_type(GrpcJsonTranscoder), override.where, context)
        return filter if filter.is_on else None

    def on_request_headers(self, call: Exchange) -> Reply | None:
        if not isinstance(request := self._request_of(call), Request):
            return request
        headers, binding = call.request_headers, request.binding
        method, path = headers.index[b":method"], headers.index[b":path"]
        rewrite(headers, _OF_REQUEST, [*_AS_GRPC, (_PATH, path, False), (_METHOD, method, False)])
        headers.set(b":path", binding.path)
        if method != b"POST":
            headers.set(b":method", b"POST")
        call.convert("JSON", Response(call, binding, self._responses, method == b"HEAD"), self._changes_route)
        if binding.client_streams and binding.body is not None and binding.fill_body is None:
            return Upload(request).attach(call)
        return RequestBody(request, self._limit).attach(call)

    def explain(self, call: Call) -> list[Step]:
        """The message to explain is the HTTP body. Later filters get the whole message, as JSON."""
        request, steps = self._request_of(call), super().explain(call)
        if not isinstance(request, Request) or final_reply(steps):
            return steps
        body = call.state.pop("explain.message", None)
        if body is None and request.binding.body is not None:
            return steps
        framed = request.messages((body or "").encode(errors="replace"), self._limit)
        if isinstance(framed, Reply):
            return [*steps, reply_step(framed)]
        first = request.binding.request_class.FromString(framed[5 : 5 + int.from_bytes(framed[1:5])])
        printer = self._responses.printer
        try:
            text = call.state["explain.message"] = printer.text(printer.special(first)).decode().strip()
        except UnprintableError:
            return steps
        return [*steps, Step("message", f"the message is {text}", {"message": text})]

    def _request_of(self, call: Call) -> Request | Reply | None:
        index = call.request_headers.index
        content_type = index.get(b"content-type", b"")
        if call.is_grpc or (content_type != b"application/json" and claims_grpc(call.request_headers)):
            return None
        method, target = index.get(b":method", b""), index.get(b":path", b"")
        if method == b"OPTIONS" and b"access-control-request-method" in index:
            return None  # a preflight, which is for the CORS filter
        if method == b"CONNECT" or b"upgrade" in index:
            return None
        path, _, query = target.partition(b"?")
        binding, parts = self._paths.find(method, path)
        if binding is None:
            cause = b"Could not resolve %b to a method." % path
            return (
                Reply(404, cause, "grpc_json_unknown_method", Status.UNIMPLEMENTED)
                if self._refuses_methods
                else None
            )
        request = Request(binding, self._reader, content_type, self._refuses_collisions)
        credentials = call.state.get(QUERY_CREDENTIALS, ()) if query and call.has_state else ()
        if query and (unknown := self._read_query(target, request, credentials)) is not None:
            return bad_request(f"{unknown}: no field has this name") if self._refuses_parameters else None
        if binding.variables:
            request.values += zip(
                binding.variables, binding.template.values(parts, self._kept_escaped), strict=True
            )
        return request

    def _read_query(self, target: bytes, request: Request, credentials: Container[bytes]) -> str | None:
        """Returns the name of a parameter that has no place."""
        descriptor = request.binding.request_class.DESCRIPTOR
        judged = set()  # only the first copy of a credential is
        for raw_name, raw in query_pairs(target):
            name = unquote_to_bytes(raw_name)
            if name in self._ignored or name in judged:
                continue
            if name in credentials:
                judged.add(name)
            value = unquote_to_bytes(raw.replace(b"+", b" ") if self._plus_is_space else raw)
            fields = find_field(descriptor, name.decode(errors="replace"))
            if fields is not None and not is_map(fields[-1]):
                request.values.append((fields, value))
            elif name in credentials:
                continue
            elif not self._takes_unknown:
                return name.decode(errors="replace")
            elif self._captures:
                request.unknown.append((name, value))
        return None


def _read_schema(config: GrpcJsonTranscoder, where: Where, context: BuildContext) -> Any:
    if (kind := config.WhichOneof("descriptor_set")) is None:
        raise where.error("one of proto_descriptor and proto_descriptor_bin is required")
    if not config.services:
        return None  # the filter is off, and as in Envoy its descriptor set may then be a placeholder
    if kind == "proto_descriptor_bin":
        return schema_of(config.proto_descriptor_bin, where / kind, context)
    return schema_of(
        read_descriptor_file(config.proto_descriptor, where / kind, context), where / kind, context
    )


def _build(config: GrpcJsonTranscoder, where: Where, context: BuildContext) -> Transcoder:
    schema = _read_schema(config, where, context)
    transcoder, problems = Transcoder(config, schema and schema.pool, where), Problems()
    for at, name in enumerate(config.services):
        with problems:
            if name not in schema.services:
                cause = f"the descriptor set has no service {name!r}{did_you_mean(name, schema.services)}"
                raise (where / "services" / at).error(cause)
            transcoder.add(schema.services[name], config.auto_mapping, where / "services" / at)
    problems.raise_if_any()
    return transcoder


FILTER_TYPE = FilterType(
    "envoy.filters.http.grpc_json_transcoder", GrpcJsonTranscoder, _build, FIELDS, (GrpcJsonTranscoder,)
)
