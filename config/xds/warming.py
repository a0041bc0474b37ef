"""Which version of each resource may serve. Pure functions of what is wanted, live and awaited.

Invariants of the set that `choose` returns:

- A new version is in it only if all that it needs, at any depth, is present or no longer awaited.
  Clusters are the exception, for a version that is overdue.
- A resource that was removed stays while a version that is on its way out needs it, or while it is awaited.
- It holds nothing that no listener, cluster or static resource needs.
"""

import math
from collections.abc import Container, Mapping, Set
from dataclasses import dataclass, field

from config.loading.kinds import Key, Kind, Resource
from config.loading.xds_types import WILDCARD_KINDS
from config.resources.sources import Server, Source
from filters.core.reading.errors import ConfigError


@dataclass(slots=True, eq=False)
class Entry:
    """One version of a resource, which is valid on its own."""

    resource: Resource
    # What it refers to, with the source of each that is dynamic.
    needs: Mapping[Key, Source | None] = field(default_factory=dict)
    # Those of `needs` that it does not wait for.
    optional: frozenset[Key] = frozenset()
    server: Server | None = None  # None for the bootstrap's
    version: str = ""
    received: float = 0.0  # wall clock
    expires: float | None = None  # monotonic clock
    # Endpoints, of which there have been none since they were first asked for.
    hollow: bool = False
    # A listener's, serialized.
    address: bytes = b""
    # What is wanted again if this one turns out not to fit with the others, and the reason that it did not.
    fallback: "Entry | None" = None
    error: ConfigError | None = None
    # As it came, if newer fields were dropped from it.
    original: bytes | None = None
    answered: bool = False  # so it is too late for a NACK

    @property
    def is_root(self) -> bool:
        return self.resource.static or self.resource.key.kind in WILDCARD_KINDS


Entries = Mapping[Key, Entry]


def find_warming(
    wanted: Entries, live: Entries, awaited: Container[Key], overdue: Container[Key] = ()
) -> set[Key]:
    """The wanted resources that have to wait for others. Those `overdue` no longer wait for clusters."""
    known: dict[Key, bool] = {}

    def is_warm(key: Key) -> bool:
        if key not in known:
            known[key] = True  # so that a cycle ends; the builder rejects it
            entry = wanted[key]
            known[key] = live.get(key) is entry or all(
                is_usable(need) or (need.kind is Kind.CLUSTER and key in overdue)
                for need in entry.needs.keys() - entry.optional
            )
        return known[key]

    def is_usable(key: Key) -> bool:
        return key in live or (key not in awaited and (key not in wanted or is_warm(key)))

    return {key for key in wanted if not is_warm(key)}


def waiting_for_clusters(
    wanted: Entries, live: Entries, awaited: Mapping[Key, Source], warming: set[Key]
) -> dict[Key, Source]:
    """The resources that clusters hold up, each with the source that it may wait for the longest."""
    found = {}
    for key in warming:
        clusters = [need for need in wanted[key].needs if need.kind is Kind.CLUSTER and need not in live]
        inner = [need for cluster in clusters if cluster in warming for need in wanted[cluster].needs]
        if sources := [awaited[need] for need in (*clusters, *inner) if need in awaited]:
            found[key] = max(sources, key=lambda source: source.timeout or math.inf)
    return found


def choose(
    wanted: Entries, live: Entries, awaited: Container[Key], warming: set[Key], refused: Set[bytes]
) -> dict[Key, Entry]:
    """`refused` holds the addresses of the listeners that were rejected."""

    def pick(key: Key) -> Entry | None:
        return live.get(key) if key in warming or key not in wanted else wanted[key]

    chosen = {key: picked for key, entry in wanted.items() if entry.is_root and (picked := pick(key))}
    # A listener that is being replaced under another name keeps the port open until that one can serve.
    claimed = {*refused, *(wanted[key].address for key in warming)}
    claimed -= {b"", *(entry.address for entry in chosen.values())}
    chosen |= {key: entry for key, entry in live.items() if entry.address in claimed and key not in wanted}

    pending = [(entry, entry is not wanted.get(key)) for key, entry in chosen.items()]
    visited: set[tuple[Key, bool]] = set()
    while pending:
        entry, outgoing = pending.pop()
        for key in entry.needs:
            if (key, outgoing) in visited or not (key in wanted or outgoing or key in awaited):
                continue
            visited.add((key, outgoing))
            if (picked := pick(key)) is not None:
                chosen[key] = picked
                pending.append((picked, outgoing or (key in wanted and picked is not wanted[key])))
    return chosen
