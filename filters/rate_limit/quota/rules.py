"""Reading `RateLimitQuotaBucketSettings`, the action of a quota matcher."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Final

from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.extensions.filters.http.rate_limit_quota.v3.rate_limit_quota_pb2 import (
    RateLimitQuotaBucketSettings as BucketSettings,
)
from envoy.extensions.rate_limit_descriptors.expr.v3.expr_pb2 import Descriptor as ExprDescriptor
from google.rpc.status_pb2 import Status as RpcStatus

from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_text
from filters.cel.printing import as_text
from filters.core.base.call import Call
from filters.core.base.headers import to_bytes
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext
from filters.core.chain.context import Shared
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import name_of, type_name, unpack
from filters.core.reading.values import required, seconds
from filters.formats.header_changes import HeaderChange
from filters.matcher.inputs import read_string_input
from filters.rate_limit.common.settings import COMMON_FIELDS, as_proto_text, read_added_headers, read_status
from filters.rate_limit.quota.bucket import Behavior, Bucket, BucketId
from filters.rate_limit.quota.strategy import STRATEGY, read_strategy

SHORTEST_REPORTING_INTERVAL = 0.1
MAX_ID_PAIRS = 30  # gRFC A77's limit
# A longer value from a call is cut, and ends with its digest.
MAX_VALUE_BYTES = 256
# Stands for the values of calls whose own buckets find no room.
OVERFLOW = "(overflow)"
_OVERFLOW_VALUE = OVERFLOW.encode()

FIELDS = Fields(
    {
        BucketSettings: "bucket_id_builder reporting_interval deny_response_settings no_assignment_behavior "
        "expired_assignment_behavior",
        BucketSettings.BucketIdBuilder: "bucket_id_builder",
        BucketSettings.BucketIdBuilder.ValueBuilder: "string_value custom_value",
        BucketSettings.DenyResponseSettings: "http_status http_body grpc_status response_headers_to_add",
        BucketSettings.NoAssignmentBehavior: "fallback_rate_limit",
        BucketSettings.ExpiredAssignmentBehavior: "expired_assignment_behavior_timeout fallback_rate_limit "
        "reuse_last_assignment",
        TypedExtensionConfig: "name typed_config",
        RpcStatus: "code message",
        ExprDescriptor: "text",
    },
    STRATEGY,
    COMMON_FIELDS,
)

_Source = str | Callable[[Call], bytes | None]


class UnreportedBucket(Shared):
    """Holds the bucket of calls that have no id, which the server never hears of."""

    def __init__(self, behavior: Behavior) -> None:
        self.bucket = Bucket((), behavior, 0.0)


@dataclass(frozen=True, slots=True)
class BucketRule:
    # None if the call lacks a value, and empty if its bucket is not to be reported.
    identify: Callable[[Call], BucketId | None]
    overflow_id: BucketId
    behavior: Behavior
    unreported: UnreportedBucket
    grpc_refusal: Reply
    http_refusal: Reply
    refusal_headers: list[HeaderChange]


def read_rule(
    settings: BucketSettings, name: str, where: Where, scope: str, context: BuildContext
) -> BucketRule:
    FIELDS.check(settings, where)
    problems = Problems()
    with problems:
        sources = _read_sources(settings, where, context)
    with problems:
        behavior = _read_behavior(settings, where, is_reported=settings.HasField("bucket_id_builder"))
    with problems:
        deny, place = settings.deny_response_settings, where / "deny_response_settings"
        http_refusal = Reply(
            read_status(deny, "http_status", place, 429),
            deny.http_body.value,
            "rate_limited_by_quota",
            rule=name,
        )
        grpc_refusal = _read_grpc_refusal(deny, place, http_refusal)
        headers = read_added_headers(deny, "response_headers_to_add", place)
    problems.raise_if_any()
    overflow_id = tuple((key, source if isinstance(source, str) else OVERFLOW) for key, source in sources)
    state_key = ("quota", context.listener, context.filter, scope, name, overflow_id, behavior.unassigned)
    unreported = context.shared(state_key, lambda: UnreportedBucket(behavior))
    is_constant = all(isinstance(source, str) for _, source in sources)
    identify = (lambda call: overflow_id) if is_constant else _identifier(sources)
    return BucketRule(identify, overflow_id, behavior, unreported, grpc_refusal, http_refusal, headers)


def _read_sources(settings: BucketSettings, where: Where, context: BuildContext) -> list[tuple[str, _Source]]:
    builders = settings.bucket_id_builder.bucket_id_builder
    where = where / "bucket_id_builder" / "bucket_id_builder"
    if settings.HasField("bucket_id_builder") and not 1 <= len(builders) <= MAX_ID_PAIRS:
        raise where.error(f"a bucket id needs from 1 to {MAX_ID_PAIRS} keys")
    sources: list[tuple[str, _Source]] = []
    for key in sorted(builders):
        builder, place = builders[key], where.key(key)
        if not key:
            raise place.error("a key cannot be empty")
        if builder.HasField("custom_value"):
            sources.append((key, _read_value(builder.custom_value, place / "custom_value", context)))
        elif builder.string_value:
            sources.append((key, builder.string_value))
        else:
            raise place.error("a custom_value, or a string_value that is not empty, is required")
    return sources


def _read_value(value: TypedExtensionConfig, where: Where, context: BuildContext) -> _Source:
    """Beyond Envoy, it may be a rate limit's CEL descriptor. One that fails is left out of the id."""
    if type_name(value.typed_config, where / "typed_config") != name_of(ExprDescriptor):
        return read_string_input(value, where, context)
    where = where / "typed_config"
    config = unpack(value.typed_config, where, (ExprDescriptor,))
    FIELDS.check(config, where)
    expression = compile_text(required(config, "text", where), where / "text", context.options, result="any")

    def read(call: Call) -> bytes:
        try:
            return to_bytes(as_text(expression.evaluate(call)))
        except EvaluationError:
            return b""

    return read


def _identifier(sources: list[tuple[str, _Source]]) -> Callable[[Call], BucketId | None]:
    def identify(call: Call) -> BucketId | None:
        pairs = []
        for key, source in sources:
            if isinstance(source, str):
                pairs.append((key, source))
            elif (value := source(call)) is None:
                return None
            elif value:
                # New buckets start as spent as the overflow bucket is, so no call may name it.
                is_plain = len(value) <= MAX_VALUE_BYTES and value != _OVERFLOW_VALUE
                pairs.append((key, as_proto_text(value if is_plain else _cut(value))))
        return tuple(pairs)

    return identify


def _cut(value: bytes) -> bytes:
    digest = b"..." + hashlib.sha256(value).hexdigest().encode()
    return value[: MAX_VALUE_BYTES - len(digest)] + digest


def _read_behavior(settings: BucketSettings, where: Where, is_reported: bool) -> Behavior:
    interval = seconds(settings, "reporting_interval", where)
    if interval <= SHORTEST_REPORTING_INTERVAL and (is_reported or settings.HasField("reporting_interval")):
        raise (where / "reporting_interval").error(
            f"a duration above {SHORTEST_REPORTING_INTERVAL}s is required"
        )
    behavior = Behavior(interval)
    if settings.HasField("no_assignment_behavior"):
        place = where / "no_assignment_behavior"
        fallback = required(settings.no_assignment_behavior, "fallback_rate_limit", place)
        behavior = replace(behavior, unassigned=read_strategy(fallback, place / "fallback_rate_limit"))
    if settings.HasField("expired_assignment_behavior"):
        expired, place = settings.expired_assignment_behavior, where / "expired_assignment_behavior"
        if expired.HasField("fallback_rate_limit"):
            behavior = replace(
                behavior, expired=read_strategy(expired.fallback_rate_limit, place / "fallback_rate_limit")
            )
        elif not expired.HasField("reuse_last_assignment"):
            raise place.error("one of fallback_rate_limit and reuse_last_assignment is required")
        field: Final = "expired_assignment_behavior_timeout"
        behavior = replace(behavior, expired_timeout=seconds(expired, field, place))
        if not behavior.expired_timeout:
            if expired.HasField(field):
                raise (place / field).error("this must be above zero")
            place.warn(f"without {field} this has no effect")
    return behavior


def _read_grpc_refusal(deny: BucketSettings.DenyResponseSettings, where: Where, http_refusal: Reply) -> Reply:
    """As in Envoy, the HTTP settings stand in for what `grpc_status` leaves out."""
    if not deny.HasField("grpc_status"):
        return http_refusal
    if not Status.OK < deny.grpc_status.code < len(Status):
        raise (where / "grpc_status" / "code").error(f"a refusal needs a code from 1 to {len(Status) - 1}")
    message = deny.grpc_status.message.encode() or http_refusal.body
    return replace(http_refusal, body=message, grpc_status=Status(deny.grpc_status.code))
