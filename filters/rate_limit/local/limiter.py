"""The buckets of one `LocalRateLimit`, and which of them a call has to pay."""

from collections.abc import Callable, Sequence

from envoy.extensions.common.ratelimit.v3.ratelimit_pb2 import LocalRateLimitDescriptor
from envoy.extensions.filters.http.local_ratelimit.v3.local_rate_limit_pb2 import LocalRateLimit
from google.protobuf.message import Message

from filters.core.base.call import Call
from filters.core.chain.api import BuildContext
from filters.core.reading.errors import Problems, Where
from filters.core.reading.later_fields import later
from filters.core.reading.values import bounded, required, wrapped
from filters.rate_limit.common.descriptors import Descriptor, Rule, spell
from filters.rate_limit.common.limit import read_token_bucket
from filters.rate_limit.local.buckets import Buckets, KeyedBuckets, SingleBucket
from filters.rate_limit.local.shared_table import SharedKeyedBuckets, SharedSingleBucket, attach

SHORTEST_FILL_INTERVAL = 0.05
DEFAULT_DYNAMIC_DESCRIPTORS = 10_000
MAX_DYNAMIC_DESCRIPTORS = 250_000
MAX_CONNECTION_BUCKETS = 100_000

# Buckets, the key of one of them, the tokens to take, and the descriptor that chose it.
Charge = tuple[Buckets, bytes, int, Descriptor | None]
# The positions at which a wildcard descriptor has a value, each with that value.
_Pattern = tuple[tuple[int, bytes], ...]


class Limiter:
    def __init__(self, config: LocalRateLimit, where: Where, scope: str, context: BuildContext) -> None:
        self.per_connection: bool = config.local_rate_limit_per_downstream_connection
        self.default: Buckets | None = None
        self.descriptors: dict[Descriptor, Buckets] = {}
        self.shadows: set[Buckets] = set()  # those that refuse nothing
        self._always_default = wrapped(config, "always_consume_default_token_bucket", True)
        self._exact: dict[Descriptor, Buckets] = {}
        self._wildcards: dict[tuple[str, ...], list[tuple[_Pattern, Buckets]]] = {}
        self._is_filter = not scope
        self._owner = (context.listener, context.filter, scope, config.stat_prefix)

        problems = Problems()
        capacity = DEFAULT_DYNAMIC_DESCRIPTORS
        with problems:
            capacity = _read_capacity(config, where)
        if config.HasField("token_bucket"):
            with problems:
                self.default = self._read_buckets(config, where, None, 0, context)
        for at, descriptor in enumerate(config.descriptors):
            with problems:
                self._add(descriptor, where / "descriptors" / at, capacity, context)
        problems.raise_if_any()

    def charges(self, call: Call, rules: Sequence[Rule]) -> list[Charge]:
        """In Envoy's order: the slowest descriptor first, and the default bucket last."""
        prefix = b"%d " % call.connection.id if self.per_connection else b""
        charges: list[Charge] = []
        for rule in rules:
            descriptor = rule.describe(call)
            tokens = 1 if rule.hits is None else rule.hits(call)
            if descriptor is None or tokens is None:
                continue
            if self._exact and (buckets := self._exact.get(descriptor)) is not None:
                charges.append((buckets, prefix, tokens, descriptor))
                continue
            keys, values = descriptor
            for pattern, buckets in self._wildcards.get(keys, ()):
                if not pattern or _fits(values, pattern):
                    charges.append((buckets, prefix + b"\0".join(values), tokens, descriptor))
                    break
        if len(charges) > 1:
            charges.sort(key=_fill_rate)
        if self.default is not None and (self._always_default or not charges):
            charges.append((self.default, prefix, 1, None))
        return charges

    def shortcut(self, rules: Sequence[Rule]) -> Callable[[Call], bool] | None:
        """A quicker way to pay the `charges` of the commonest configs: no rule, or one with one action."""
        if self.per_connection or self.shadows or len(rules) > 1:
            return None
        default, always_default = self.default, self._always_default
        if not rules:
            return lambda call: default is None or default.take()
        action, *others = rules[0].actions
        if others or action.omit_empty or rules[0].hits is not None:
            return None
        get, keys = action.value, (action.key,)
        exact = {
            values[0]: buckets for (its_keys, values), buckets in self._exact.items() if its_keys == keys
        }
        wildcard = self._wildcards[keys][0][1] if keys in self._wildcards else None

        def pay(call: Call) -> bool:
            if (value := get(call)) is not None and (buckets := exact.get(value, wildcard)) is not None:
                if not buckets.take(value):
                    return False
                if not always_default:
                    return True
            return default is None or default.take()

        return pay

    def _add(
        self, config: LocalRateLimitDescriptor, where: Where, capacity: int, context: BuildContext
    ) -> None:
        if not config.entries:
            raise (where / "entries").error("at least one entry is required")
        keys = tuple(required(e, "key", where / "entries" / at) for at, e in enumerate(config.entries))
        values = tuple(entry.value.encode() for entry in config.entries)
        descriptor = (keys, values)
        if descriptor in self.descriptors:
            raise where.error(f"the descriptor {spell(descriptor)} is listed twice")
        buckets = self._read_buckets(config, where, descriptor, 0 if all(values) else capacity, context)
        self.descriptors[descriptor] = buckets
        if later(config, "shadow_mode"):
            self.shadows.add(buckets)
        if all(values):
            self._exact[descriptor] = buckets
        else:
            pattern = tuple((at, value) for at, value in enumerate(values) if value)
            self._wildcards.setdefault(keys, []).append((pattern, buckets))

    def _read_buckets(
        self,
        holder: Message,
        where: Where,
        descriptor: Descriptor | None,
        capacity: int,
        context: BuildContext,
    ) -> Buckets:
        """A `capacity` of 0 asks for a single bucket."""
        bucket = required(holder, "token_bucket", where)
        limit = read_token_bucket(bucket, where / "token_bucket", SHORTEST_FILL_INTERVAL)
        key = ("local_ratelimit", self._owner, descriptor, limit, capacity, self.per_connection)
        twin = 0
        # Two filter chains can hold the same filter. An override, though, may be read for several routes.
        while self._is_filter and (key, twin) in context.needs.shared:
            twin += 1
        fd = context.environment.services.shared_memory_fd

        def create() -> Buckets:
            if self.per_connection:  # a connection belongs to one worker
                return KeyedBuckets(limit, max(capacity, MAX_CONNECTION_BUCKETS))
            if fd is None:
                return KeyedBuckets(limit, capacity) if capacity else SingleBucket(limit)
            table, name = attach(fd), ascii((key, twin)).encode()
            if capacity:
                return SharedKeyedBuckets(limit, table, name, capacity)
            return SharedSingleBucket(limit, table, name)

        return context.shared((key, twin), create)


def _read_capacity(config: LocalRateLimit, where: Where) -> int:
    capacity = bounded(config, "max_dynamic_descriptors", where, DEFAULT_DYNAMIC_DESCRIPTORS, 1)
    if capacity > MAX_DYNAMIC_DESCRIPTORS:
        (where / "max_dynamic_descriptors").warn(f"at most {MAX_DYNAMIC_DESCRIPTORS} buckets are kept")
    return min(capacity, MAX_DYNAMIC_DESCRIPTORS)


def _fits(values: tuple[bytes, ...], pattern: _Pattern) -> bool:
    return all(values[at] == value for at, value in pattern)


def _fill_rate(charge: Charge) -> float:
    return 1 / charge[0].limit.token_seconds
