"""Reading what the processor sends, and carrying out its changes."""

from typing import Any

from envoy.config.core.v3.base_pb2 import HeaderValue, HeaderValueOption
from envoy.service.ext_proc.v3 import external_processor_pb2 as pb
from google.protobuf.unknown_fields import UnknownFieldSet

from filters.core.base.headers import CONNECTION_HEADERS, Headers, is_valid_name, is_valid_value
from filters.core.base.protobufs import LENGTH_DELIMITED, wire_fields
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.core.reading.mutation_rules import Operation, is_system_header, is_well_formed
from filters.ext_proc.settings import Settings
from filters.formats.header_edits import Action, action_of, edit_header

# xds-protos numbers `request_drain` 11. Envoy has since moved it to 12, and given 11 to
# `streamed_immediate_response`. The wire types differ, so servers built from either can be told apart.
_ENVOYS_REQUEST_DRAIN = (12, 0)
_ENVOYS_STREAMED_IMMEDIATE_RESPONSE = (11, LENGTH_DELIMITED)


class ProtocolError(Exception):
    """The processor sent what it may not send now. The failure mode applies."""


class MutationError(Exception):
    """The processor asked for a change that cannot be made. This never fails open."""


def is_spoilt_answer(undecodable: bytes) -> bool:
    """Whether it is more than rubbish. Copying a client's bytes into a string can spoil an answer."""
    return any(field.wire_type == LENGTH_DELIMITED for field in wire_fields(undecodable))


def asks_for_drain(answer: pb.ProcessingResponse) -> bool:
    return bool(answer.request_drain or _unknown_field(answer, _ENVOYS_REQUEST_DRAIN))


def is_streamed_immediate_response(answer: pb.ProcessingResponse) -> bool:
    return _unknown_field(answer, _ENVOYS_STREAMED_IMMEDIATE_RESPONSE) is not None


def _unknown_field(answer: pb.ProcessingResponse, number_and_wire_type: tuple[int, int]) -> Any:
    fields: Any = UnknownFieldSet(answer)
    return next((f.data for f in fields if (f.field_number, f.wire_type) == number_and_wire_type), None)


def changed_body(common: pb.CommonResponse, original: bytes) -> bytes:
    """What a `CommonResponse` makes of a body or a chunk."""
    kind = common.body_mutation.WhichOneof("mutation")
    if kind == "streamed_response":
        raise ProtocolError("streamed_response needs the body mode FULL_DUPLEX_STREAMED or GRPC")
    if kind == "body":
        return common.body_mutation.body
    return b"" if common.body_mutation.clear_body else original


def change_headers(
    headers: Headers, mutation: pb.HeaderMutation, settings: Settings, call: Exchange, replacing: bool = False
) -> None:
    """Carries out a `HeaderMutation`. With CONTINUE_AND_REPLACE, `:method` may always be set."""
    removals, additions = mutation.remove_headers, mutation.set_headers
    # Each change can cost a pass over the headers, so both their number and the result are capped.
    if max(len(removals), len(additions)) > (most := call.header_limits.max_header_count):
        raise MutationError(f"more than {most} header changes")
    rules = settings.mutation_rules
    for key in removals:
        name = _valid_name(key)
        if rules.allows(Operation.REMOVE, name):
            headers.remove(name)
        else:
            _refuse(name, settings)
    for option in additions:
        if not option.HasField("header"):
            continue
        name, value = _valid_name(option.header.key), _valid_value(option.header)
        if len(value) > call.header_limits.max_header_bytes:
            raise MutationError("a header value is over the listener's limit")
        action = _action(option)
        appends = action is Action.ADD and name in headers
        if _can_carry(headers, name, value) and (
            rules.allows(Operation.APPEND if appends else Operation.SET, name, value)
            or (replacing and name == b":method" and is_well_formed(name, value))
        ):
            edit_header(headers, action, name, value)
        else:
            _refuse(name, settings)
    if additions and call.exceeds_header_limits(headers):
        raise MutationError("the changed headers are over the listener's limits")


def immediate_reply(response: pb.ImmediateResponse, settings: Settings, call: Exchange) -> Reply:
    headers = Headers.of()
    try:
        change_headers(headers, response.headers, settings, call)
    except MutationError:
        # The verdict stands, even if its headers cannot.
        settings.counters.bad_mutation.value += 1
        headers = Headers.of()
    http_status = response.status.code if 200 <= response.status.code < 600 else 200
    grpc_status = None
    if response.HasField("grpc_status"):
        number = response.grpc_status.status
        grpc_status = Status(number) if number < len(Status) else Status.UNKNOWN
    reason = "_".join(response.details[:200].split()) or "ext_proc_immediate_response"
    return Reply(http_status, response.body, reason, grpc_status, tuple(headers.fields))


def _valid_name(key: str) -> bytes:
    name = key.encode().lower()
    if not is_valid_name(name):
        raise MutationError(f"{key[:100]!r} is not a header name")
    return name


def _valid_value(header: HeaderValue) -> bytes:
    if header.raw_value and header.value:
        raise MutationError("a header has both value and raw_value")
    value = header.raw_value or header.value.encode()
    if not is_valid_value(value):
        raise MutationError("a header value holds a control character")
    return value


def _action(option: HeaderValueOption) -> Action:
    """Here, unlike in config, the default is to overwrite: appending takes `append: true`."""
    action = action_of(option) if option.HasField("append") or option.append_action else Action.SET
    if action is None:
        raise MutationError(f"{option.append_action} is not a known append_action")
    return action


def _can_carry(headers: Headers, name: bytes, value: bytes) -> bool:
    """False if the header would make this block malformed, as `:status` would a request or trailers."""
    if is_system_header(name):
        return name in headers
    return name not in CONNECTION_HEADERS and (name != b"te" or value == b"trailers")


def _refuse(name: bytes, settings: Settings) -> None:
    settings.counters.ignored_header.value += 1
    if settings.mutation_rules.disallow_is_error:
        raise MutationError(f"the mutation rules forbid changing {name[:100].decode()}")
