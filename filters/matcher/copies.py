"""Repeated headers. A rule sees the copies joined, which would let `a,b` slip past a deny on `b`."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product

from filters.core.base.call import Call
from filters.core.base.headers import Headers

# Ways to pick the copies that one CEL expression reads. With more, it is taken to be true for some pick.
MAX_COMBINATIONS = 64

# Among header names, stands for them all: an expression can compute the name that it looks up.
EVERY_HEADER = b""

Copies = Mapping[bytes, Sequence[bytes]]


def repeated_headers(headers: Headers, names: Collection[bytes]) -> Copies:
    """The distinct values of those of `names` that occur more than once."""
    values: dict[bytes, list[bytes]] = {}
    for name, value, _ in headers.fields:
        if name in names or EVERY_HEADER in names:
            values.setdefault(name, []).append(value)
    return {name: list(dict.fromkeys(found)) for name, found in values.items() if len(found) > 1}


def too_many_combinations(copies: Copies) -> bool:
    return math.prod(map(len, copies.values())) > MAX_COMBINATIONS


def with_single_copies(call: Call, copies: Copies) -> Iterator[Call]:
    """The call as it would be with each choice of one copy of each header."""
    for choice in product(*copies.values()):
        index = call.request_headers.index | dict(zip(copies, choice, strict=True))
        variant = Call(Headers(call.request_headers.fields, index), call.connection)
        variant.start_time, variant.remote_address = call.start_time, call.remote_address
        variant.is_grpc = call.is_grpc
        yield variant
