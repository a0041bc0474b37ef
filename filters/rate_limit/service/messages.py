"""Writing a `RateLimitRequest`, and reading headers out of a `RateLimitResponse`."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from envoy.config.core.v3.base_pb2 import HeaderValue
from envoy.extensions.common.ratelimit.v3.ratelimit_pb2 import RateLimitDescriptor
from envoy.service.ratelimit.v3.rls_pb2 import RateLimitRequest, RateLimitResponse
from envoy.type.v3.ratelimit_unit_pb2 import RateLimitUnit

from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.rate_limit.common.descriptors import Rule
from filters.rate_limit.common.limit import UNIT_SECONDS
from filters.rate_limit.common.settings import as_proto_text

METHOD = b"/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit"
MAX_SERVICE_HEADERS = 100

_UNITS = tuple(RateLimitUnit.keys())
_WINDOWS = {number: UNIT_SECONDS.get(name) for name, number in RateLimitResponse.RateLimit.Unit.items()}
# These frame a message or say where it goes, which is not for a rate limit service to decide.
_RESERVED = frozenset({"host", "te", "content-length", "grpc-status"})


def build_request(domain: str, rules: Sequence[Rule], call: Call) -> RateLimitRequest | None:
    """None if no rule describes the call."""
    request = None
    for rule in rules:
        descriptor = rule.describe(call)
        hits = 1 if rule.hits is None else rule.hits(call)
        if descriptor is None or hits is None:
            continue
        if request is None:
            request = RateLimitRequest(domain=domain)
        message = request.descriptors.add()
        for key, value in zip(*descriptor, strict=True):
            message.entries.add(key=key, value=as_proto_text(value))
        if rule.hits is not None:
            message.hits_addend.value = hits
        if rule.limit_override is not None:
            _override_limit(message, rule.limit_override(call))
    return request


def _override_limit(descriptor: RateLimitDescriptor, override: object) -> None:
    if not isinstance(override, dict):
        return
    requests, unit = override.get("requests_per_unit"), override.get("unit")
    if isinstance(requests, int | float) and 0 <= requests < 1 << 32 and unit in _UNITS:
        descriptor.limit.requests_per_unit = int(requests)
        descriptor.limit.unit = RateLimitUnit.Value(unit)


def add_service_headers(headers: Headers, values: Sequence[HeaderValue]) -> None:
    """Leaves out those that cannot be sent: a bad header must not turn a refusal into a failure."""
    for header in values[:MAX_SERVICE_HEADERS]:
        if not header.key.startswith(":") and header.key.lower() not in _RESERVED:
            _add_if_valid(headers, header.key, header.value or header.raw_value)


def add_limit_headers(headers: Headers, statuses: Iterable[RateLimitResponse.DescriptorStatus]) -> None:
    """The X-RateLimit headers of draft 3: the limit that is nearest to being reached, then every window."""
    limited = [status for status in statuses if status.HasField("current_limit")]
    if not limited:
        return
    nearest = min(limited, key=lambda status: status.limit_remaining)
    policies = [str(nearest.current_limit.requests_per_unit)]
    for limit in (status.current_limit for status in limited[:MAX_SERVICE_HEADERS]):
        if window := _WINDOWS.get(limit.unit):
            name = f';name="{limit.name}"' if limit.name else ""
            policies.append(f"{limit.requests_per_unit};w={window}{name}")
    _add_if_valid(headers, "x-ratelimit-limit", ", ".join(policies))
    headers.add("x-ratelimit-remaining", str(nearest.limit_remaining))
    headers.add("x-ratelimit-reset", str(nearest.duration_until_reset.seconds))


def _add_if_valid(headers: Headers, name: str, value: str | bytes) -> None:
    with suppress(ValueError):
        headers.add(name, value)
