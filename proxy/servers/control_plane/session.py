"""What to send to one node, and when. No I/O.

A change goes out type by type, in the order of `APIS`, each once the node has accepted those before it.
Removals go last, but for those of listeners. Whatever a node has newly asked for is sent at once, since
it may be keeping an answer back until it has that.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

from envoy.service.discovery.v3.discovery_pb2 import (
    DeltaDiscoveryRequest,
    DeltaDiscoveryResponse,
    DiscoveryRequest,
    DiscoveryResponse,
    Resource,
)

from config.loading.kinds import Key, Kind
from config.loading.xds_types import APIS, WILDCARD, WILDCARD_KINDS, kind_of
from proxy.servers.control_plane.catalog import Catalog, Served, version_of

Request = DiscoveryRequest | DeltaDiscoveryRequest
Response = DiscoveryResponse | DeltaDiscoveryResponse


@dataclass(frozen=True, slots=True)
class Answer:
    """A node's ACK, or its NACK."""

    node: str
    kind: Kind
    version: str
    error: str | None


@dataclass(slots=True)
class _Subscription:
    kind: Kind
    names: set[str] = field(default_factory=set)
    explicit: bool = False  # once a name was given, no names no longer means all
    # What the node was last sent. None says that it was told that there is no such resource.
    sent: dict[str, Served | None] = field(default_factory=dict)
    owed: set[str] = field(default_factory=set)  # to be sent without waiting for earlier types
    nonce: str = ""
    version: str = ""
    answered: bool = True
    last_names: set[str] = field(default_factory=set)
    refused: set[str] = field(default_factory=set)  # those of `last_names`, after a NACK
    error: str | None = None

    def covers(self, name: str) -> bool:
        return name in self.names or WILDCARD in self.names


class Session:
    def __init__(self, delta: bool) -> None:
        self.delta = delta
        self.node = ""
        self._subscriptions: dict[Kind, _Subscription] = {}
        self._nonces = itertools.count(1)

    @property
    def errors(self) -> list[str]:
        """The NACKs that still stand."""
        return [each.error for each in self._subscriptions.values() if each.error is not None]

    @property
    def waiting(self) -> bool:
        """Whether the node has yet to subscribe, or to answer."""
        return not self._subscriptions or not all(each.answered for each in self._subscriptions.values())

    @property
    def name_count(self) -> int:
        return sum(len(each.names) for each in self._subscriptions.values())

    def receive(self, request: Request) -> Answer | None:
        self.node = self.node or request.node.id
        kind = kind_of(request.type_url)
        if kind is None:
            return None
        first = kind not in self._subscriptions
        subscription = self._subscriptions.setdefault(kind, _Subscription(kind))
        current = request.response_nonce == subscription.nonce
        answer = None
        if current and not subscription.answered:
            error = request.error_detail.message if request.HasField("error_detail") else None
            subscription.answered, subscription.error = True, error
            subscription.refused = set() if error is None else set(subscription.last_names)
            answer = Answer(self.node, kind, subscription.version, error)
        if isinstance(request, DeltaDiscoveryRequest):
            added = set(request.resource_names_subscribe)
            names = (subscription.names - set(request.resource_names_unsubscribe)) | added
            self._subscribe(subscription, names, added, bool(added))
            if first:
                for name, version in request.initial_resource_versions.items():
                    subscription.sent[name] = Served(Key(kind, name), b"", version)
        elif current or first:
            names = set(request.resource_names)
            self._subscribe(subscription, names, names - subscription.names, bool(names))
        return answer

    def responses(self, catalog: Catalog) -> Iterator[Response]:
        """Those that are due now."""
        clear = True  # whether every earlier type is in place
        for kind in APIS:
            if (subscription := self._subscriptions.get(kind)) is not None:
                yield from self._update(subscription, catalog, everything=clear, remove=False)
                clear = clear and subscription.answered and not subscription.refused
        for kind in (Kind.CLUSTER, Kind.ENDPOINTS, Kind.ROUTES, Kind.EXTENSION, Kind.SECRET, Kind.RUNTIME):
            if clear and (subscription := self._subscriptions.get(kind)) is not None:
                yield from self._update(subscription, catalog, everything=True, remove=True)
                clear = subscription.answered

    def _subscribe(self, subscription: _Subscription, names: set[str], added: set[str], named: bool) -> None:
        subscription.explicit |= named
        if subscription.kind in WILDCARD_KINDS and not subscription.explicit:
            names, added = {WILDCARD}, {WILDCARD} - subscription.names
        subscription.names = names
        subscription.owed = (subscription.owed | added) & names
        subscription.sent = {
            name: served
            for name, served in subscription.sent.items()
            if subscription.covers(name) and name not in added
        }

    def _update(
        self, subscription: _Subscription, catalog: Catalog, everything: bool, remove: bool
    ) -> Iterator[Response]:
        if not subscription.answered or not (everything or subscription.owed):
            return
        kind, sent, owed = subscription.kind, subscription.sent, subscription.owed
        everything = everything or WILDCARD in owed
        available = {name: each for name, each in catalog[kind].items() if subscription.covers(name)}
        changed = {
            name: served
            for name, served in available.items()
            if (everything or name in owed)
            and ((old := sent.get(name)) is None or old.version != served.version)
        }
        gone = {name for name in owed - {WILDCARD} if name not in available and name not in sent}
        if remove or (everything and kind is Kind.LISTENER):
            gone |= {name for name, old in sent.items() if old is not None and name not in available}
        # What the node refused is of no use to it, so its removal need not wait.
        withdrawn = {name for name in subscription.refused if name not in available}
        subscription.refused -= withdrawn
        if withdrawn and not subscription.refused:
            subscription.error = None
        gone |= withdrawn & sent.keys()
        if not self.delta and kind not in WILDCARD_KINDS:
            gone = set()  # the protocol has no way to say so
        subscription.owed = set()
        if not (changed or gone or WILDCARD in owed or (withdrawn and subscription.refused)):
            return
        # A node may have dropped all of a response that it refused.
        changed |= {name: available[name] for name in subscription.refused}
        for name in gone:
            if name in subscription.names:
                sent[name] = None
            else:
                del sent[name]
        sent.update(changed)
        subscription.last_names = set(changed)
        subscription.nonce, subscription.answered = str(next(self._nonces)), False
        subscription.version = version_of(filter(None, sent.values()))
        if kind is Kind.CLUSTER:
            self._owe_endpoints({served.endpoints for served in changed.values()})
        yield self._response(subscription, changed, gone)

    def _owe_endpoints(self, names: set[str]) -> None:
        if (endpoints := self._subscriptions.get(Kind.ENDPOINTS)) is not None:
            for name in names & endpoints.names:
                if endpoints.sent.get(name) is not None:
                    del endpoints.sent[name]
                    endpoints.owed.add(name)

    def _response(self, subscription: _Subscription, changed: dict[str, Served], gone: set[str]) -> Response:
        kind, nonce, version = subscription.kind, subscription.nonce, subscription.version
        if self.delta:
            return DeltaDiscoveryResponse(
                type_url=kind.type_url,
                nonce=nonce,
                system_version_info=version,
                resources=[
                    Resource(name=name, version=served.version, resource=served.packed())
                    for name, served in changed.items()
                ],
                removed_resources=sorted(gone),
            )
        included = subscription.sent if kind in WILDCARD_KINDS else changed
        resources = [served.packed() for served in included.values() if served is not None]
        return DiscoveryResponse(
            type_url=kind.type_url, nonce=nonce, version_info=version, resources=resources
        )
