"""The resources that the proxy holds: those that it wants to serve, and those that it does.

Only the build thread changes a store, and the event loop only copies from it.
"""

import time
from collections import ChainMap
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.endpoint.v3.endpoint_pb2 import ClusterLoadAssignment
from envoy.config.listener.v3.listener_pb2 import Listener

from config.loading.kinds import SETTINGS, Key, Kind, Reference, Resource, Resources
from config.loading.newer_fields import without_newer_fields
from config.loading.xds_types import WILDCARD, WILDCARD_KINDS, path_of
from config.resources.sources import DEFAULT_FETCH_TIMEOUT, GrpcServer, Server, Source, Sources
from config.xds.updates import Contents, Item
from config.xds.waits import Waits
from config.xds.warming import Entries, Entry, choose, find_warming, waiting_for_clusters
from filters.core.reading.errors import MAX_PROBLEMS, ConfigError, Problem, Problems, Where
from filters.core.reading.typed import decode

# The protocol has no use for deleting these while something refers to them, so the last version stays.
_KEPT_WHILE_NEEDED = (Kind.ROUTES, Kind.ENDPOINTS, Kind.SECRET)


@dataclass(frozen=True, slots=True)
class Failure:
    """Why a resource's latest version is not in use: a NACK, or what the server said."""

    version: str
    error: str
    time: float = field(default_factory=time.time)
    rejected: bool = True
    address: bytes = b""  # of a rejected listener, as in `Entry`


@dataclass(slots=True)
class Receipt:
    """What became of one response."""

    contents: Contents
    carried: list[Entry] = field(default_factory=list)
    fresh: list[Entry] = field(default_factory=list)
    removed: int = 0
    problems: list[Problem] = field(default_factory=list)
    warnings: list[Problem] = field(default_factory=list)
    newer_fields: int = 0

    def all_problems(self) -> list[Problem]:
        late = [problem for entry in self.carried if entry.error for problem in entry.error.problems]
        found = map(self.contents.locate, [*self.problems, *late])
        return list(dict.fromkeys([*self.contents.problems, *found]))

    @property
    def changed(self) -> bool:
        return bool(self.removed) or any(entry.error is None for entry in self.fresh)


class Store:
    def __init__(
        self, references: Callable[[Resource], list[Reference]], ignore_newer_fields: bool = False
    ) -> None:
        self._ignore_newer_fields = ignore_newer_fields
        # Until the first runtime layers have come, no listener serves and none is asked for, nor any cluster.
        self._awaits_runtime = False
        self.sources = Sources(Bootstrap(), {})
        self.wanted: dict[Key, Entry] = {}
        self.live: Entries = {}
        self.warming: set[Key] = set()
        self.failures: dict[Key, Failure] = {}
        self.waits = Waits()
        # How long each resource has had a version that waits for clusters, whichever version that was.
        self._patience = Waits()
        self._references = references
        self._heard: set[Kind] = set()  # the types of which a response has come
        self._needed: dict[Key, Source] | None = None
        self._subscribed: dict[Key, Source] = {}  # what was needed at the last swap

    @property
    def is_complete(self) -> bool:
        """Whether the first listeners and clusters have come and all is warm, or was waited for in vain."""
        first_responses = {Key(kind, WILDCARD) for kind in WILDCARD_KINDS}
        return not (self.warming or self._awaits_runtime) and self.waits.awaited.isdisjoint(first_responses)

    @property
    def next_expiry(self) -> float | None:
        return min((each.expires for each in self.wanted.values() if each.expires is not None), default=None)

    def set_static(self, sources: Sources, resources: Resources) -> None:
        """Raises `ConfigError` if one of them is invalid on its own."""
        self.sources = sources
        problems = Problems()
        entries = {key: entry for key, entry in self.wanted.items() if not entry.resource.static}
        for key, resource in resources.items():
            with problems:
                held = self.wanted.get(key)
                same = held is not None and held.resource == resource
                entries[key] = held if held and same else self._admit(resource, None)
        problems.raise_if_any()
        self._awaits_runtime |= not self.live and SETTINGS in entries
        self.restore(sources, entries)
        self.failures = {key: each for key, each in self.failures.items() if key not in resources}

    def restore(self, sources: Sources, wanted: dict[Key, Entry]) -> None:
        self.sources, self.wanted, self._needed = sources, wanted, None

    def receive(self, server: Server, contents: Contents) -> Receipt:
        kind, receipt = contents.kind, Receipt(contents)
        self._heard.add(kind)
        # Before the next swap a need may end and come back, and the server would never know to send it again.
        needed = {} if kind in WILDCARD_KINDS else ChainMap(self.needed(), self._subscribed)

        # One server may be named in several ways.
        sources = {key.source for key in needed if key.kind is kind} or {""}

        def asked_for(names: Iterable[str]) -> Iterable[Key]:
            keys = (Key(kind, name, source) for name in names for source in sources)
            if kind in WILDCARD_KINDS:
                return keys
            return (key for key in keys if key in needed and needed[key].server == server)

        for key in asked_for(contents.items):
            try:
                self._take(key, contents.items[key.name], server, receipt)
            except ConfigError as error:
                self._refuse(key, error, receipt)
        for key in asked_for(contents.broken):
            self._refuse(key, ConfigError(*contents.broken[key.name]), receipt)
        for key in asked_for(contents.server_errors):
            cause = contents.server_errors[key.name]
            self.failures[key] = Failure(contents.version, cause, rejected=False)
            receipt.warnings.append(Problem(path_of(key), f"the server could not send it: {cause}"))
        removed = contents.removed
        if contents.complete:
            present = {*contents.items, *contents.broken, *contents.server_errors}
            known = {*self.wanted, *self.failures}
            removed = [key.name for key in known if key.kind is kind and key.name not in present]
        for key in asked_for(removed):
            receipt.removed += self._remove(key, contents.version)
        return receipt

    def expire(self, now: float) -> list[Entry]:
        """Drops the resources whose ttl has run out."""
        expired = [each for each in self.wanted.values() if each.expires is not None and each.expires <= now]
        for entry in expired:
            del self.wanted[entry.resource.key]
            self.waits.give_up(entry.resource.key)
            self._needed = None
        return expired

    def needed(self) -> dict[Key, Source]:
        """Everything to be fetched or waited for, by its source. New versions choose the source."""
        if self._needed is None:
            wildcards = {} if self._awaits_runtime else self.sources.wildcards
            needed = {Key(kind, WILDCARD): source for kind, source in wildcards.items()}
            pending = [*self.live.values(), *(entry for entry in self.wanted.values() if entry.is_root)]
            while pending:
                for key, source in pending.pop().needs.items():
                    if (
                        source is not None
                        and key not in needed
                        and (wildcards or key.kind is not Kind.CLUSTER)
                    ):
                        needed[key] = source
                        if key in self.wanted:
                            pending.append(self.wanted[key])
            self._needed = needed
        return self._needed

    def plan(self, now: float, lost: Container[Server], starting: bool) -> tuple[Entries, list[Key]]:
        """What should be live now, and the resources that have just been given up on."""
        self._copy_from_twins()
        missing = self._missing(starting)
        timed_out = self.waits.refresh(missing, lost, now)
        if self._awaits_runtime and not any(key.kind is Kind.RUNTIME for key in self.waits.awaited):
            self._awaits_runtime, self._needed = False, None
            missing = self._missing(starting)
            timed_out += self.waits.refresh(missing, lost, now)
        self.warming = find_warming(self.wanted, self.live, self.waits.awaited)
        awaited = {key: missing[key] for key in self.waits.awaited}
        held_up = waiting_for_clusters(self.wanted, self.live, awaited, self.warming)
        self._patience.refresh(held_up, lost, now)
        if overdue := held_up.keys() - self._patience.awaited:
            self.warming = find_warming(self.wanted, self.live, self.waits.awaited, overdue)
        if self._awaits_runtime:
            self.warming |= {key for key in self.wanted if key.kind is Kind.LISTENER}
        refused = {failure.address for failure in self.failures.values()}
        return choose(self.wanted, self.live, self.waits.awaited, self.warming, refused), timed_out

    def start_clocks(self, now: float) -> float | None:
        """Returns when the next wait or ttl runs out."""
        deadlines = self.waits.start_clocks(now), self._patience.start_clocks(now), self.next_expiry
        return min((each for each in deadlines if each is not None), default=None)

    def commit(self, live: Entries) -> None:
        self.live, self._needed = live, None
        self._patience.keep_only(self.warming)
        needed = self._subscribed = self.needed()
        self.wanted = {key: entry for key, entry in self.wanted.items() if entry.is_root or key in needed}
        self.failures = {
            key: failure
            for key, failure in self.failures.items()
            if key.kind in WILDCARD_KINDS or key in needed
        }
        for key, entry in self.wanted.items():
            entry.fallback = None if live.get(key) is entry else live.get(key)

    def reject(self, entry: Entry, error: ConfigError) -> None:
        """Goes back to the version before one that does not fit with the others."""
        key = entry.resource.key
        entry.error, self._needed = error, None
        self.failures[key] = Failure(entry.version, str(error), address=entry.address)
        if entry.fallback is None:
            del self.wanted[key]
        else:
            self.wanted[key] = entry.fallback

    def _copy_from_twins(self) -> None:
        """A server does not send a resource again when a second spelling of its source asks for it."""
        lacking = [(key, source.server) for key, source in self.needed().items() if key not in self.wanted]
        sources = {key.source for key in self.wanted} if lacking else ()
        for key, server in lacking:
            twins = (self.wanted.get(Key(key.kind, key.name, source)) for source in sources)
            if twin := next((each for each in twins if each and each.server == server), None):
                resource = replace(twin.resource, key=key)
                self.wanted[key] = replace(twin, resource=resource, fallback=None)
                self._needed = None

    def _missing(self, starting: bool) -> Mapping[Key, Source]:
        missing = {}
        for key, source in self.needed().items():
            entry = self.wanted.get(key)
            if key.name == WILDCARD and key.kind in WILDCARD_KINDS:
                if key.kind not in self._heard:
                    missing[key] = source
            elif entry is None or entry.hollow:
                answered = entry is not None or key in self.failures
                # At the start there is no older version to serve meanwhile, so a bad answer will do.
                if starting and answered:
                    continue
                # The server may never add to what it has said, so this wait must not be endless.
                if source.timeout is None and (
                    answered or (key.kind is Kind.CLUSTER and key.kind in self._heard)
                ):
                    source = replace(source, timeout=DEFAULT_FETCH_TIMEOUT)
                missing[key] = source
        return missing

    def _take(self, key: Key, item: Item, server: Server, receipt: Receipt) -> None:
        entry = held = self.wanted.get(key)
        if held is not None and held.resource.static:
            raise Where(path_of(key)).error("the bootstrap has a static resource of this name")
        if item.data is not None:
            if held is None or (held.original or held.resource.data) != item.data or held.server != server:
                entry = self._admit_sent(Resource(key, item.data, path_of(key)), server, receipt)
                self.wanted[key] = entry
                receipt.fresh.append(entry)
                if held is None or held.needs != entry.needs:
                    self._needed = None
            self.failures.pop(key, None)
        if entry is not None:
            if item.data is not None:
                entry.version = item.version
            entry.expires = None if item.ttl is None else time.monotonic() + item.ttl
            receipt.carried.append(entry)

    def _admit_sent(self, resource: Resource, server: Server, receipt: Receipt) -> Entry:
        try:
            return self._admit(resource, server)
        except ConfigError:
            data, dropped = without_newer_fields(resource) if self._ignore_newer_fields else (b"", [])
            if not dropped:
                raise
        entry = self._admit(replace(resource, data=data), server)
        entry.original = resource.data
        receipt.warnings += dropped[:MAX_PROBLEMS]
        receipt.newer_fields += len(dropped)
        return entry

    def _admit(self, resource: Resource, server: Server | None) -> Entry:
        key = resource.key
        held = self.wanted.get(key)
        needs: dict[Key, Source | None] = {}
        references = self._references(resource)
        for reference in references:
            source = self.sources.wildcards.get(reference.key.kind)
            if reference.source is not None:
                source = self.sources.read(reference.source, reference.where, reference.key.kind, server)
                for cluster in source.server.own_clusters if isinstance(source.server, GrpcServer) else ():
                    self._references(cluster)
            if needs.get(reference.key) is None:
                needs[reference.key] = source
        optional = frozenset(needs.keys() - {each.key for each in references if each.warms})
        entry = Entry(resource, needs, optional, server, received=time.time(), fallback=held)
        if key.kind is Kind.ENDPOINTS and (held is None or held.hollow):
            assignment = decode(ClusterLoadAssignment, resource.data, Where(resource.path))
            entry.hollow = not any(locality.lb_endpoints for locality in assignment.endpoints)
        entry.address = _address_in(key, resource.data)
        return entry

    def _refuse(self, key: Key, error: ConfigError, receipt: Receipt) -> None:
        receipt.problems += error.problems
        item = receipt.contents.items.get(key.name)
        address = _address_in(key, item.data) if item and item.data else b""
        self.failures[key] = Failure(receipt.contents.version, str(error), address=address)

    def _remove(self, key: Key, version: str) -> bool:
        self.failures.pop(key, None)
        if key.kind not in WILDCARD_KINDS:
            self.failures[key] = Failure(
                version, "NOT_FOUND: the server has no such resource", rejected=False
            )
        held = self.wanted.get(key)
        if held is None or held.resource.static:
            return False
        if key.kind in _KEPT_WHILE_NEEDED:
            held.version = ""
            return False
        del self.wanted[key]
        self._needed = None
        if key.kind in (Kind.EXTENSION, Kind.RUNTIME):
            self.waits.give_up(key)
        return True


def _address_in(key: Key, data: bytes) -> bytes:
    """Empty but for a listener that can be decoded."""
    if key.kind is not Kind.LISTENER:
        return b""
    try:
        return decode(Listener, data, Where()).address.SerializeToString()
    except ConfigError:
        return b""
