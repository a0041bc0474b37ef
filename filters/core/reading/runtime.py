"""Runtime values, as the readers of config see them.

A value is looked up when a resource is built, never for a call. The builder notes which keys each resource
read, and builds it again when one of them changes. Outside a build, every key has its default.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from envoy.config.core.v3.base_pb2 import RuntimeFeatureFlag, RuntimeUInt32


@dataclass(frozen=True, slots=True)
class Value:
    """What one value means to each kind of reader. One to which it means nothing keeps its default."""

    number: int | None = None
    flag: bool | None = None
    share: float | None = None  # from 0 to 1


Values = Mapping[str, Value]
Reads = dict[str, Value]

_UNSET = Value()
_in_force: ContextVar[tuple[Values, Reads] | None] = ContextVar("runtime", default=None)


@contextmanager
def consulting(values: Values, reads: Reads) -> Iterator[None]:
    """Within this, readers see `values`, and what they look up is noted in `reads`."""
    token = _in_force.set((values, reads))
    try:
        yield
    finally:
        _in_force.reset(token)


def changes(values: Values, reads: Reads) -> Reads:
    return {key: now for key, read in reads.items() if (now := values.get(key, _UNSET)) != read}


def number(key: str, default: int) -> int:
    found = _look_up(key).number
    return default if found is None else found


def flag(key: str, default: bool) -> bool:
    found = _look_up(key).flag
    return default if found is None else found


def share(key: str, default: float) -> float:
    found = _look_up(key).share
    return default if found is None else found


def uint32(message: RuntimeUInt32) -> int:
    found = number(message.runtime_key, message.default_value)
    return found if found < 2**32 else message.default_value


def feature(message: RuntimeFeatureFlag, default: bool) -> bool:
    """`default` is for a message without a `default_value`."""
    return flag(
        message.runtime_key, message.default_value.value if message.HasField("default_value") else default
    )


def _look_up(key: str) -> Value:
    in_force = _in_force.get()
    if in_force is None or not key:
        return _UNSET
    values, reads = in_force
    reads[key] = values.get(key, _UNSET)
    return reads[key]
