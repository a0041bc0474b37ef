"""Runtime values, as the readers of config see them.

A value is looked up when a resource is built, never for a call. The builder notes which keys each resource
read, and builds it again when one of them changes. Outside a build, every key has its default.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from envoy.config.core.v3.base_pb2 import RuntimeDouble, RuntimeFeatureFlag, RuntimeUInt32


@dataclass(frozen=True, slots=True)
class Value:
    """What one value means to each kind of reader. One to which it means nothing keeps its default."""

    number: int | None = None
    flag: bool | None = None
    share: float | None = None  # from 0 to 1
    real: float | None = None


Values = Mapping[str, Value]
Reads = dict[str, Value]

_UNSET = Value()
_values: ContextVar[Values] = ContextVar("runtime values")
_reads: ContextVar[Reads] = ContextVar("runtime reads")


@contextmanager
def consulting(values: Values) -> Iterator[None]:
    token = _values.set(values)
    try:
        yield
    finally:
        _values.reset(token)


@contextmanager
def noting(reads: Reads) -> Iterator[None]:
    token = _reads.set(reads)
    try:
        yield
    finally:
        _reads.reset(token)


def changes(reads: Reads) -> Reads:
    """The present values of those that are no longer as they were read."""
    return {key: now for key, read in reads.items() if (now := _values.get({}).get(key, _UNSET)) != read}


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


def double(message: RuntimeDouble) -> float:
    found = _look_up(message.runtime_key).real
    return message.default_value if found is None else found


def feature(message: RuntimeFeatureFlag, default: bool) -> bool:
    """`default` is for a message without a `default_value`."""
    return flag(
        message.runtime_key, message.default_value.value if message.HasField("default_value") else default
    )


def _look_up(key: str) -> Value:
    if not key:
        return _UNSET
    value = _reads.get({})[key] = _values.get({}).get(key, _UNSET)
    return value
