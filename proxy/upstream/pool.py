"""The connections to one host, whatever protocol they speak."""

import asyncio
import logging
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol

from mypy_extensions import trait

from config.resources.clusters.cluster import Choice, ClusterSpec, Transport
from filters.core.base.call import Connection
from filters.core.base.headers import Field, Headers
from filters.core.base.sparse_log import SparseLog
from filters.core.reading.addresses import Address, normal_ip
from proxy.net.network import Network
from proxy.stream.stream import Handler, Stream
from proxy.upstream.preambles import Preamble, preamble_of
from proxy.upstream.stats import ClusterStats

_SECONDS_BETWEEN_WARNINGS = 10.0  # for a backend that takes some connections and not others
_PLAIN = Preamble()
# A cluster has as many branches as `max_connections`, within these bounds.
MIN_BRANCHES, MAX_BRANCHES = 16, 10_000
# Of one pool's oversized calls, this many get a connection each. Further ones share those.
MAX_LONE_CONNECTIONS = 16


@trait
class PooledConnection:
    """Begins to connect when it is made, and tells its pool when it is ready, full for good or closed."""

    __slots__ = ()

    def has_room(self) -> bool:
        raise NotImplementedError

    def load(self) -> tuple[int, int]:
        """How many streams are open, and how many more could be."""
        raise NotImplementedError

    def tls_facts(self) -> Connection | None:
        return None

    def local_address(self) -> str | None:
        return None

    def open_stream(
        self, handler: Handler, fields: list[Field], end: bool, is_upgrade: bool
    ) -> Stream | None:
        """None if that broke the connection, and then the handler is reset with the others.

        Raises HeadersTooLargeError or UnsendableError.
        """
        raise NotImplementedError

    def backend_takes(self, trailers: list[Field]) -> bool:
        """Whether they are within the size that the backend has announced."""
        raise NotImplementedError

    def cancel(self, stream: Stream, is_early: bool) -> None:
        """The handler hears nothing more. "Early" is before the response's headers."""
        raise NotImplementedError

    def on_refusal(self) -> None:
        """The backend did not run one of its streams."""

    def may_be_misspoken(self) -> bool:
        """Whether it was closed as a backend that speaks only HTTP/2 would close one of HTTP/1.1."""
        return False

    def abort(self, reason: str) -> None:
        raise NotImplementedError

    def drain(self) -> None:
        """Takes no more streams, and closes after the last one."""
        raise NotImplementedError


class Waiter(Protocol):
    def on_connection(self, connection: PooledConnection) -> None:
        """It has room for one stream, which must be opened now."""

    def on_connect_failure(self, reason: str, timed_out: bool) -> None: ...


class PoolGroup:
    """What the pools of a cluster share, such as its limit on connections."""

    def __init__(self, spec: ClusterSpec, network: Network, stats: ClusterStats) -> None:
        self.spec = spec
        self.network = network
        self.stats = stats
        # Those that would open a connection but for the limit.
        self.starved: set[Pool] = set()
        # Each with its trunk, the least recently used first.
        self.branches: OrderedDict[Pool, Pool] = OrderedDict()
        self.goaway_log = SparseLog(logging.getLogger(__name__), seconds=_SECONDS_BETWEEN_WARNINGS)

    def on_connection_closed(self) -> None:
        self.stats.active_connections.value -= 1
        while self.starved:
            self.starved.pop().dispatch_soon()


class Pool:
    """Streams fill one connection and then the oldest with room. Another is opened when all are full.

    A host's own pool speaks HTTP/2. It has a twin for requests that may go by HTTP/1.1, and an annex for
    oversized calls, whose headers are over the backend's announced limit. Some backends serve those, and
    some close the connection.
    """

    def __init__(
        self,
        group: PoolGroup,
        address: Address,
        hostname: str,
        connect: Callable[["Pool"], PooledConnection],
        settings: Transport,
    ) -> None:
        self.group = group
        self.address = address
        self.fallbacks: tuple[Address, ...] = ()  # tried if `address` takes no connection
        self.last_error = ""  # why the latest connection could not be made, if it could not
        self.hostname = hostname
        self.settings = settings
        self.preamble = _PLAIN
        # Whether calls differ in their preambles. Each preamble then has a pool of its own, a branch.
        self.has_branches = settings.header is not None or (
            settings.naming is not None and settings.tls is not None
        )
        self._branches: dict[Preamble, Pool] = {}
        self._twin: Pool | None = None
        self._annex: Pool | None = None
        self.tries_http1 = self.is_probe = self.is_annex = False
        self.probe: asyncio.Task[None] | None = None
        # Only in a twin: what the backend has turned out to speak.
        self.has_spoken_http1 = self.needs_http2 = False
        self.ready: list[PooledConnection] = []  # those of HTTP/2
        self.serial: set[PooledConnection] = set()  # those of HTTP/1.1
        self.idle: list[PooledConnection] = []  # of those, the latest used last
        self.waiters: OrderedDict[Waiter, None] = OrderedDict()
        self.http2 = self.settings.http2  # with slower pings, once the backend has complained of them
        self.connection_count = 0  # draining ones too
        self._filling: PooledConnection | None = None
        self._connect = connect
        self._opening: set[PooledConnection] = set()
        self._streams_per_connection = self.settings.http2.max_concurrent_streams
        self._retired = False
        self._dispatch_due = False
        self._failing = False
        self._log = SparseLog(logging.getLogger(__name__), seconds=_SECONDS_BETWEEN_WARNINGS)

    @property
    def server_name(self) -> str:
        """What TLS sends, and may check."""
        if (tls := self.settings.tls) is None:
            return ""
        is_named = tls.plan.sni_from_host and self.hostname and normal_ip(self.hostname) is None
        return self.preamble.server_name or (self.hostname if is_named else tls.plan.sni)

    @property
    def is_retired(self) -> bool:
        return self._retired

    @property
    def ready_count(self) -> int:
        others = [*self._branches.values(), self._twin, self._annex]
        return len(self.ready) + len(self.serial) + sum(each.ready_count for each in others if each)

    def _sibling(self) -> "Pool":
        pool = Pool(self.group, self.address, self.hostname, self._connect, self.settings)
        pool.preamble, pool._log, pool._retired = self.preamble, self._log, self._retired
        return pool

    def for_oversized(self) -> "Pool":
        annex = self._annex
        if annex is None:
            annex = self._annex = self._sibling()
            annex.is_annex = True
        annex.fallbacks = self.fallbacks
        return annex

    def for_http1(self) -> "Pool":
        twin = self._twin
        if twin is None:
            twin = self._twin = self._sibling()
            twin.tries_http1 = True
            if self.settings.choice is not Choice.BY_ALPN:
                twin._streams_per_connection = 1
        twin.fallbacks = self.fallbacks
        return twin

    def for_probe(self, tries_http1: bool) -> "Pool":
        pool = Pool(self.group, self.address, self.hostname, self._connect, self.settings)
        pool.preamble, pool.fallbacks = self.preamble, self.fallbacks
        pool.tries_http1, pool.is_probe = tries_http1, True
        return pool

    @property
    def latest_error(self) -> str:
        others = [*self._branches.values(), *([] if self._twin is None else [self._twin])]
        return self.last_error or max([other.latest_error for other in others], default="")

    def branch_for(self, headers: Headers, client: Connection | None) -> "Pool":
        preamble, in_use = preamble_of(self.settings, headers, client), self.group.branches
        if preamble == _PLAIN:
            return self
        if (branch := self._branches.get(preamble)) is None:
            if len(in_use) >= min(max(MIN_BRANCHES, self.group.spec.breakers.max_connections), MAX_BRANCHES):
                oldest, trunk = in_use.popitem(last=False)
                trunk._branches.pop(oldest.preamble).retire()
            branch = Pool(self.group, self.address, self.hostname, self._connect, self.settings)
            branch.preamble, branch._log = preamble, self._log
            self._branches[preamble], in_use[branch] = branch, self
        in_use.move_to_end(branch)
        branch.fallbacks = self.fallbacks
        return branch

    def find_room(self) -> PooledConnection | None:
        # Or each call would pass over all the connections that long streams have filled.
        if self._filling is not None and self._filling.has_room():
            return self._filling
        if self.is_annex:
            return self._find_lone_room()
        for connection in self.ready:
            if connection.has_room():
                self._filling = connection
                return connection
        return self.idle[-1] if self.idle else None

    def _find_lone_room(self) -> PooledConnection | None:
        usable = [each for each in self.ready if each.has_room()]
        if not usable:
            return None
        emptiest = min(usable, key=lambda each: each.load()[0])
        must_share = len(self.ready) >= MAX_LONE_CONNECTIONS or (self._is_at_limit() and not self._opening)
        return emptiest if must_share or not emptiest.load()[0] else None

    def wait(self, waiter: Waiter) -> None:
        """The waiter hears later, never from inside this method."""
        self.waiters[waiter] = None
        self.group.stats.pending_calls.value += 1
        self.dispatch_soon()

    def stop_waiting(self, waiter: Waiter) -> None:
        if waiter in self.waiters:
            del self.waiters[waiter]
            self.group.stats.pending_calls.value -= 1
            if self._retired:
                self.dispatch_soon()

    def retire(self) -> None:
        """Serves those who wait, and then closes each connection after its last stream."""
        self._retired = True
        for sibling in (self._twin, self._annex):
            if sibling is not None:
                sibling.retire()
        while self._branches:
            branch = self._branches.popitem()[1]
            del self.group.branches[branch]
            branch.retire()
        self.dispatch_soon()

    def dispatch_soon(self) -> None:
        if not self._dispatch_due:
            self._dispatch_due = True
            self.group.network.loop.call_soon(self.dispatch)

    def dispatch(self) -> None:
        self._dispatch_due = False
        while self.waiters and (connection := self.find_room()) is not None:
            waiter = next(iter(self.waiters))
            self.stop_waiting(waiter)
            waiter.on_connection(connection)
        stats, wanted, room = self.group.stats, len(self.waiters), self._streams_per_connection
        if self.is_annex:
            if len(self.ready) < MAX_LONE_CONNECTIONS:
                wanted, room = min(wanted, MAX_LONE_CONNECTIONS - len(self.ready)), 1
        elif self.settings.sockets.preconnect_ratio > 1 and not (self._retired or self._failing):
            loads = [each.load() for each in [*self.ready, *self.serial]]
            calls, spare = sum(load[0] for load in loads), sum(load[1] for load in loads)
            wanted = math.ceil((wanted + calls) * self.settings.sockets.preconnect_ratio) - calls - spare
        while len(self._opening) * room < wanted:
            # As in Envoy, a host may always have one connection.
            if self._is_at_limit() and self._has_connections():
                self.group.starved.add(self)
                break
            stats.connections.value += 1
            stats.active_connections.value += 1
            self.connection_count += 1
            self._opening.add(self._connect(self))
        if self._retired and not self.waiters:
            for connection in [*self.ready, *self.serial, *self._opening]:
                connection.drain()

    def _is_at_limit(self) -> bool:
        return (
            self.connection_count >= self.settings.sockets.max_per_host
            or self.group.stats.active_connections.value >= self.group.spec.breakers.max_connections
        )

    def _has_connections(self) -> bool:
        return bool(self.ready or self.serial or self._opening)

    def switch_to_http2(self) -> None:
        """Holds until a connection fails: another server may have the address by then."""
        self.needs_http2 = True
        self._streams_per_connection = self.settings.http2.max_concurrent_streams
        self.dispatch_soon()

    def on_idle(self, connection: PooledConnection) -> None:
        self.idle.append(connection)
        if self.waiters:
            self.dispatch_soon()

    def on_ready(self, connection: PooledConnection, room: int, is_serial: bool) -> None:
        self._opening.discard(connection)
        if is_serial:
            self.serial.add(connection)
            self.idle.append(connection)
        else:
            self.ready.append(connection)
        self._streams_per_connection = room
        self._failing = False
        self.last_error = ""

    def on_connect_failure(self, connection: PooledConnection, reason: str, timed_out: bool) -> None:
        if connection not in self._opening:
            return
        self._opening.discard(connection)
        self.needs_http2 = self.has_spoken_http1 = False
        if self._retired and not self.waiters:
            return
        self.last_error = reason
        self.group.stats.connect_failures.value += not self.is_probe
        if not (self._failing or self.is_probe):
            line = f"cluster {self.group.spec.name!r} cannot connect to {self.address}: {reason}"
            self._failing = self._log.warning(line)
        for waiter in list(self.waiters):
            if waiter in self.waiters:
                self.stop_waiting(waiter)
                waiter.on_connect_failure(reason, timed_out)

    def forget(self, connection: PooledConnection) -> None:
        self._opening.discard(connection)
        self.serial.discard(connection)
        if connection in self.idle:
            self.idle.remove(connection)
        elif connection in self.ready:
            self.ready.remove(connection)
            self._filling = None
        if self.waiters:
            self.dispatch_soon()
