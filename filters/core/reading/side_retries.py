"""Reading the `retry_policy` of a side server."""

from collections.abc import Sequence

from envoy.config.core.v3.backoff_pb2 import BackoffStrategy
from envoy.config.core.v3.base_pb2 import RetryPolicy
from envoy.extensions.retry.host.previous_hosts.v3.previous_hosts_pb2 import PreviousHostsPredicate

from filters.core.base.channel import SideRetries
from filters.core.reading.errors import Where, did_you_mean
from filters.core.reading.fields import Fields
from filters.core.reading.typed import unpack
from filters.core.reading.values import positive_seconds, required, wrapped

FIELDS = Fields(
    {
        RetryPolicy: "retry_back_off num_retries retry_on retry_host_predicate "
        "host_selection_retry_max_attempts",
        RetryPolicy.RetryHostPredicate: "name typed_config",
        BackoffStrategy: "base_interval max_interval",
    }
)

_CONDITIONS = {
    *("5xx", "gateway-error", "retriable-4xx"),
    *("reset", "reset-before-request", "connect-failure", "refused-stream"),
    *("cancelled", "deadline-exceeded", "internal", "resource-exhausted", "unavailable"),
    # These two never hold, since the policy has no list for them. Control planes send them all the same.
    *("retriable-status-codes", "retriable-headers"),
}
# What is retried on a plain HTTP server, unless `retry_on` says otherwise.
HTTP_CONDITIONS = "5xx,gateway-error,connect-failure,reset"
_NO_RESPONSE = ("UNAVAILABLE", "INTERNAL", "DEADLINE_EXCEEDED")
_RETRIED: dict[str, Sequence[int | str]] = {
    "5xx": (*range(500, 600), *_NO_RESPONSE),
    "gateway-error": (502, 503, 504, *_NO_RESPONSE),
    "retriable-4xx": (409,),
    "reset": _NO_RESPONSE,
    "reset-before-request": ("UNAVAILABLE",),
    "connect-failure": ("UNAVAILABLE",),
}


def covers(retries: SideRetries, outcome: int | str) -> bool:
    """`outcome` is an HTTP status, or the name of an `RpcError`'s."""
    return any(outcome in _RETRIED.get(condition, ()) for condition in retries.conditions)


def read_side_retries(policy: RetryPolicy, where: Where, usual_conditions: str = "") -> SideRetries:
    conditions = frozenset(word.strip() for word in (policy.retry_on or usual_conditions).split(",")) - {""}
    for word in sorted(conditions - _CONDITIONS):
        raise (where / "retry_on").error(f"{word!r} is not supported{did_you_mean(word, _CONDITIONS)}")
    back_off, place = policy.retry_back_off, where / "retry_back_off"
    if policy.HasField("retry_back_off"):
        required(back_off, "base_interval", place)
    base = positive_seconds(back_off, "base_interval", place, 1.0)
    longest = positive_seconds(back_off, "max_interval", place, 10 * base)
    if longest < base:
        raise (place / "max_interval").error("this cannot be below base_interval")
    for at, predicate in enumerate(policy.retry_host_predicate):
        place = where / "retry_host_predicate" / at / "typed_config"
        unpack(predicate.typed_config, place, [PreviousHostsPredicate])
    picks = max(policy.host_selection_retry_max_attempts, 1) if policy.retry_host_predicate else 0
    return SideRetries(conditions, wrapped(policy, "num_retries", 1), base, longest, picks)
