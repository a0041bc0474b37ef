"""A route's retry policy."""

import random
from collections.abc import Callable
from dataclasses import dataclass, replace

from envoy.config.core.v3.base_pb2 import Metadata
from envoy.config.route.v3 import route_components_pb2 as components
from envoy.extensions.retry.priority.previous_priorities.v3.previous_priorities_config_pb2 import (
    PreviousPrioritiesConfig,
)
from envoy.extensions.upstreams.http.v3.http_protocol_options_pb2 import HttpProtocolOptions

from filters.core.base.headers import Headers
from filters.core.base.status import Status, parse_status
from filters.core.reading import string_match
from filters.core.reading.errors import Where, did_you_mean, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_matcher
from filters.core.reading.typed import unpack
from filters.core.reading.values import positive_seconds, required, seconds, wrapped
from filters.routing import host_predicates, reset_headers
from filters.routing.host_predicates import HostPredicate, read_host_predicate

MAX_HOST_PICKS = 100

FIELDS = Fields(
    {
        components.RetryPolicy: "retry_on num_retries per_try_timeout retry_back_off retriable_status_codes "
        "retriable_headers retriable_request_headers retry_host_predicate host_selection_retry_max_attempts "
        "retry_priority rate_limited_retry_back_off",
        components.RetryPolicy.RetryPriority: "name typed_config",
        PreviousPrioritiesConfig: "update_frequency",
        components.RetryPolicy.RetryBackOff: "base_interval max_interval",
    },
    host_predicates.FIELDS,
    reset_headers.FIELDS,
    string_match.FIELDS,
)

_GRPC_CONDITIONS = {
    "cancelled": Status.CANCELLED,
    "deadline-exceeded": Status.DEADLINE_EXCEEDED,
    "internal": Status.INTERNAL,
    "resource-exhausted": Status.RESOURCE_EXHAUSTED,
    "unavailable": Status.UNAVAILABLE,
}
_HTTP_CONDITIONS = {"5xx": range(500, 600), "gateway-error": (502, 503, 504), "retriable-4xx": (409,)}
_ANY_RESET = {"5xx", "gateway-error", "reset"}
_BEFORE_REQUEST = {"connect-failure", "reset-before-request"}
_CONDITIONS = {
    *_GRPC_CONDITIONS,
    *_HTTP_CONDITIONS,
    *_ANY_RESET,
    *_BEFORE_REQUEST,
    "refused-stream",
    "retriable-status-codes",
    "retriable-headers",
    "envoy-ratelimited",
    "http3-post-connect-failure",  # which never happens
}

_HeaderTests = tuple[Callable[[Headers], bool], ...]


@dataclass(frozen=True, slots=True)
class RetryPolicy:
    retries: int
    on_reset: bool  # also covers a try that timed out
    on_connect_failure: bool
    on_refusal: bool
    http_statuses: frozenset[bytes]
    grpc_statuses: frozenset[Status]
    on_rate_limit: bool
    response_tests: _HeaderTests
    request_tests: _HeaderTests
    per_try_timeout: float
    base_interval: float
    max_interval: float
    host_picks: int  # how often to pick again when a host is passed over
    host_predicates: tuple[HostPredicate, ...]
    attempts_per_priority: int  # after which the priorities tried so far are avoided; zero for never
    asked_delay: Callable[[Headers], float | None] | None
    body_limit: int | None = None  # a longer request is not retried
    # For the calls that `request_tests` exclude: they are not retried, but their one try is still timed.
    for_others: "RetryPolicy | None" = None

    def for_request(self, request: Headers) -> "RetryPolicy | None":
        if not self.request_tests or any(test(request) for test in self.request_tests):
            return self
        return self.for_others

    def retries_response(self, response: Headers) -> bool:
        if b"x-envoy-ratelimited" in response.index:
            # Trying again adds to the load that a rate limit further on is shedding.
            return self.on_rate_limit
        grpc_status = response.index.get(b"grpc-status")
        return (
            response.index[b":status"] in self.http_statuses
            or (grpc_status is not None and parse_status(grpc_status.lstrip(b"0")) in self.grpc_statuses)
            or (bool(self.response_tests) and any(test(response) for test in self.response_tests))
        )

    def passes_over(self, was_tried: bool, host_metadata: Metadata | None) -> bool:
        return any(predicate(was_tried, host_metadata) for predicate in self.host_predicates)

    def delay(self, retries_made: int, response: Headers | None = None) -> float:
        if self.asked_delay is not None and response is not None and (asked := self.asked_delay(response)):
            return asked
        return random.uniform(0, min(self.base_interval * (1 << min(retries_made, 30)), self.max_interval))


def read_retry_policy(
    owner: components.RouteAction | components.VirtualHost | HttpProtocolOptions, where: Where
) -> RetryPolicy | None:
    if not owner.HasField("retry_policy"):
        return None
    policy, where = owner.retry_policy, where / "retry_policy"
    conditions = {word.strip() for word in policy.retry_on.split(",")} - {""}
    for word in sorted(conditions - _CONDITIONS):
        (where / "retry_on").warn(
            f"{word!r} is no condition, and is left out{did_you_mean(word, _CONDITIONS)}"
        )

    def tests(field: str) -> _HeaderTests:
        return tuple(
            read_header_matcher(m, where / field / at) for at, m in enumerate(getattr(policy, field))
        )

    statuses = [code for word in conditions for code in _HTTP_CONDITIONS.get(word, ())]
    if "retriable-status-codes" in conditions:
        statuses += policy.retriable_status_codes
    predicates = read_each(policy.retry_host_predicate, where / "retry_host_predicate", read_host_predicate)
    picks = min(max(policy.host_selection_retry_max_attempts, 1), MAX_HOST_PICKS)
    if policy.HasField("retry_back_off"):
        required(policy.retry_back_off, "base_interval", where / "retry_back_off")
    base = positive_seconds(policy.retry_back_off, "base_interval", where / "retry_back_off", 0.025)
    longest = positive_seconds(policy.retry_back_off, "max_interval", where / "retry_back_off", 10 * base)
    if longest < base:
        raise (where / "retry_back_off" / "max_interval").error("this cannot be below base_interval")
    asked_delay = None
    if policy.HasField("rate_limited_retry_back_off"):
        at_back_off = where / "rate_limited_retry_back_off"
        asked_delay = reset_headers.read_asked_delay(policy.rate_limited_retry_back_off, at_back_off)
    on_reset = bool(conditions & _ANY_RESET)
    read = RetryPolicy(
        wrapped(policy, "num_retries", 1),
        on_reset,
        on_reset or bool(conditions & _BEFORE_REQUEST),
        on_reset or "refused-stream" in conditions,
        frozenset(b"%d" % code for code in statuses),
        frozenset(status for word, status in _GRPC_CONDITIONS.items() if word in conditions),
        "envoy-ratelimited" in conditions,
        tests("retriable_headers") if "retriable-headers" in conditions else (),
        tests("retriable_request_headers"),
        seconds(policy, "per_try_timeout", where),
        base,
        longest,
        picks if predicates else 0,
        tuple(predicates),
        _read_attempts_per_priority(policy, where),
        asked_delay,
    )
    if not read.per_try_timeout:
        return read
    # With no condition left, or a failure would be flagged as having used up its retries.
    timed = replace(read, retries=0, on_reset=False, on_connect_failure=False, on_refusal=False)
    timed = replace(timed, on_rate_limit=False, response_tests=(), http_statuses=frozenset())
    return replace(read, for_others=replace(timed, grpc_statuses=frozenset()))


def _read_attempts_per_priority(policy: components.RetryPolicy, where: Where) -> int:
    if not policy.HasField("retry_priority"):
        return 0
    where = where / "retry_priority" / "typed_config"
    config = unpack(policy.retry_priority.typed_config, where, (PreviousPrioritiesConfig,))
    if config.update_frequency <= 0:
        raise (where / "update_frequency").error("a number above zero is required")
    return config.update_frequency


def read_body_limit(owner: components.Route | components.VirtualHost, where: Where) -> int | None:
    """How much of a request may be kept for retries."""
    if not owner.HasField("request_body_buffer_limit"):
        return wrapped(owner, "per_request_buffer_limit_bytes", None)
    if owner.HasField("per_request_buffer_limit_bytes"):
        (where / "per_request_buffer_limit_bytes").warn("request_body_buffer_limit replaces this field")
    return owner.request_body_buffer_limit.value
