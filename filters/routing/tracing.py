"""What config says about tracing, and which calls it chooses."""

from binascii import unhexlify
from collections.abc import Callable
from random import getrandbits
from typing import Final

from filters.core.base.headers import Headers
from filters.core.chain.exchange import Exchange

Text = Callable[[Exchange], bytes]

# Envoy's marks in the version digit of a request id.
_MARK_AT: Final = 14
_UNTRACED: Final = 0x34
_SAMPLED: Final = 0x39
_BY_SERVER: Final = 0x61
_BY_CLIENT: Final = 0x62


class Share:
    def __init__(self, numerator: int, denominator: int) -> None:
        self.numerator, self.denominator = numerator, denominator

    def takes(self, number: int) -> bool:
        return number % self.denominator < self.numerator


class Sampling:
    def __init__(self, client: Share, random: Share, overall: Share) -> None:
        self.client, self.random, self.overall = client, random, overall


class Sampler:
    """One of OpenTelemetry's. It chooses among the calls that `Sampling` has chosen."""

    def __init__(self, share: Share, follows_parent: bool) -> None:
        self.share, self.follows_parent = share, follows_parent

    def takes(self, trace_id: bytes) -> bool:
        """By the same bytes of the id as Envoy, so that a trace through both is whole."""
        return self.share.takes(int.from_bytes(unhexlify(trace_id[:16]), "little"))


class Labels:
    """What a connection manager or a route says of its spans."""

    def __init__(self, name: Text | None, upstream_name: Text | None, tags: dict[bytes, Text]) -> None:
        self.name, self.upstream_name, self.tags = name, upstream_name, tags

    def over(self, other: "Labels") -> "Labels":
        upstream_name = self.upstream_name or other.upstream_name
        return Labels(self.name or other.name, upstream_name, other.tags | self.tags)


class RouteTracing:
    def __init__(self) -> None:
        self.sampling: Sampling | None = None
        self.labels: Labels | None = None
        self.decoration = b""
        self.passes_decoration_on = True


class Tracing:
    def __init__(self, sampling: Sampling, labels: Labels, export: Callable[[bytes], None]) -> None:
        self.sampling, self.labels, self.export = sampling, labels, export
        self.sampler: Sampler | None = None
        self.spans_tries = False  # each try of a call has a span of its own
        self.is_outbound = False
        self.max_path_bytes = 256
        self.samples_by_id = True
        self.marks_ids = True
        self.is_at_edge = False

    def chooses(self, headers: Headers, sampling: Sampling) -> bool:
        """Whether the call may be traced, whatever its parent says. That is marked in its request id."""
        if not self.samples_by_id:
            return True
        request_id = headers.index.get(b"x-request-id")
        if request_id is None or (number := _number_in(request_id)) < 0:
            return False
        has_mark = self.marks_ids and len(request_id) == 36
        mark = found = request_id[_MARK_AT] if has_mark else _UNTRACED
        is_marked = mark in (_SAMPLED, _BY_SERVER, _BY_CLIENT)
        if not is_marked or (self.is_at_edge and b"x-envoy-internal" not in headers.index):
            if b"x-client-trace-id" in headers.index and sampling.client.takes(getrandbits(40)):
                mark = _BY_CLIENT
            elif sampling.random.takes(number):
                mark = _SAMPLED
            elif is_marked:
                mark = _UNTRACED
            else:
                return False
        if not sampling.overall.takes(number):
            mark = _UNTRACED
        if has_mark and mark != found:
            marked = bytearray(request_id)
            marked[_MARK_AT] = mark
            headers.put(b"x-request-id", bytes(marked))
        return mark != _UNTRACED


def _number_in(request_id: bytes) -> int:
    """That of its first eight hex digits. Negative if it has none."""
    try:
        return int(request_id[:8], 16) if len(request_id) >= 8 else -1
    except ValueError:
        return -1
