"""Remembered decisions, and the checks under way that calls share."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from filters.core.base.verdict import Reply
from filters.core.chain.context import Shared
from filters.core.chain.exchange import Exchange
from filters.ext_authz.decision import Allow, Decision, Deny

# Roughly what Python's own objects take, on top of the bytes that they hold.
BYTES_PER_ENTRY = 500
BYTES_PER_HEADER = 150
METADATA_GROWTH = 10


@dataclass(frozen=True, slots=True)
class Limits:
    ttl: float
    denied_ttl: float
    max_entries: int
    max_bytes: int


class Store(Shared):
    """When it is full, what was used least recently goes."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.bytes = 0
        # Part of every key, so that a check that began under an older config is never found.
        self.epoch = 0
        self._entries: OrderedDict[bytes, tuple[Decision, float, int]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def on_config_change(self) -> None:
        self.epoch += 1
        self.bytes = 0
        self._entries.clear()

    def get(self, key: bytes) -> Decision | None:
        entry = self._entries.get(key)
        if entry is None:
            return None
        if entry[1] <= monotonic():
            self._remove(key)
            return None
        self._entries.move_to_end(key)
        return entry[0]

    def put(self, key: bytes, decision: Decision) -> None:
        """Keeps only a verdict on the caller: no outage, and no complaint about one request."""
        limits = self.limits
        if isinstance(decision, Allow):
            ttl = limits.ttl
        elif isinstance(decision, Deny) and decision.is_lasting:
            ttl = limits.denied_ttl
        else:
            return
        size, now = _size_of(decision), monotonic()
        if not ttl or size > limits.max_bytes:
            return
        self._remove(key)
        self._entries[key] = decision, now + ttl, size
        self.bytes += size
        while self._entries:
            oldest, (_, expiry, _) = next(iter(self._entries.items()))
            if expiry > now and len(self._entries) <= limits.max_entries and self.bytes <= limits.max_bytes:
                break
            self._remove(oldest)

    def _remove(self, key: bytes) -> None:
        if (entry := self._entries.pop(key, None)) is not None:
            self.bytes -= entry[2]


def _size_of(decision: Allow | Deny) -> int:
    size = BYTES_PER_ENTRY
    if isinstance(decision, Allow):
        pairs = [change[1:] for change in decision.request_changes + decision.response_changes]
        pairs += [(name, value or b"") for name, value in decision.query_changes]
    else:
        pairs = [field[:2] for field in decision.reply.headers]
        size += len(decision.reply.body)
    if decision.metadata is not None:
        size += METADATA_GROWTH * int(decision.metadata.ByteSize())
    return size + sum(len(name) + len(value) + BYTES_PER_HEADER for name, value in pairs)


class SharedCheck:
    """One check that several calls wait for. It is cancelled only when the last of them has gone."""

    def __init__(
        self,
        check: asyncio.Future[Decision],
        enforce: Callable[[Exchange, Decision], Reply | None],
        on_end: Callable[[Decision | None], None],
    ) -> None:
        self._check = check
        self._enforce = enforce
        self._on_end = on_end
        self._waiters: dict[asyncio.Future[Reply | None], Exchange] = {}
        check.add_done_callback(self._share)

    def join(self, call: Exchange) -> asyncio.Future[Reply | None]:
        waiter: asyncio.Future[Reply | None] = self._check.get_loop().create_future()
        self._waiters[waiter] = call
        waiter.add_done_callback(self._leave)
        return waiter

    def _leave(self, waiter: asyncio.Future[Reply | None]) -> None:
        del self._waiters[waiter]
        if not self._waiters and not self._check.done():
            # At once, so that no later call joins a check that will never answer.
            self._check.remove_done_callback(self._share)
            self._check.cancel()
            self._on_end(None)

    def _share(self, check: asyncio.Future[Decision]) -> None:
        self._on_end(None if check.cancelled() or check.exception() else check.result())
        for waiter, call in list(self._waiters.items()):
            if waiter.done():
                continue
            try:
                waiter.set_result(self._enforce(call, check.result()))
            except asyncio.CancelledError:
                waiter.cancel()
            except Exception as error:
                waiter.set_exception(error)
