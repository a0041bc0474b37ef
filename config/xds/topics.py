"""The requests for one resource type on one gRPC stream, in both protocol variants. No I/O."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from envoy.service.discovery.v3.discovery_pb2 import DeltaDiscoveryRequest, DiscoveryRequest

from config.loading.kinds import Kind
from config.loading.xds_types import WILDCARD, WILDCARD_KINDS
from config.xds.updates import Verdict
from filters.core.base.status import Status

# Some servers answer each NACK with the same response. Answers to responses that bring nothing new are
# kept apart by a gap that doubles between these bounds. All that have queued up by then go out together, so
# a server that does not wait for answers builds no backlog.
MIN_REPEAT_GAP = 0.02
MAX_REPEAT_GAP = 1.0
# How many names that were unsubscribed from are remembered, for `Topic.take_returned`.
MAX_FORMER_NAMES = 10_000

Request = DiscoveryRequest | DeltaDiscoveryRequest


@dataclass(slots=True)
class Unanswered:
    nonce: str
    size: int
    verdict: Verdict | None = None


class Topic(ABC):
    def __init__(self, kind: Kind) -> None:
        self.kind = kind
        self.version = ""  # the last one that was accepted whole; it outlasts the stream
        self.unanswered: deque[Unanswered] = deque()
        self._names: frozenset[str] = frozenset()
        # Names whose resources were dropped here while the server still thinks that they are held.
        self._dropped: frozenset[str] = frozenset()
        self._told: frozenset[str] | None = None  # None until this stream's first request
        self._nonce = ""
        self._gap = self._quiet_until = 0.0

    @property
    def requested(self) -> bool:
        return self._told is not None

    def subscribe(self, names: frozenset[str]) -> None:
        self._names = names
        if self._told is not None:
            self._dropped |= self._told - names

    def restart(self) -> None:
        """Prepares for a new stream, once every response of the old one has its verdict."""
        while self.unanswered:
            self._settle(self.unanswered.popleft())
        self._told, self._dropped, self._nonce = None, frozenset(), ""

    def due_at(self) -> float | None:
        """When the next request may be sent, or None if there is none to send."""
        renamed = self._names - self._dropped != (self._told or frozenset())
        if verdicts := self._verdicts():
            has_news = (renamed and len(self.unanswered) == 1) or not all(map(self._is_repeat, verdicts))
            return 0.0 if has_news else self._quiet_until
        return 0.0 if renamed and self._may_change_names() else None

    def take_request(self, now: float) -> Request:
        verdict = None
        if verdicts := self._verdicts():
            verdict = verdicts[0]
            if not self._is_repeat(verdict):
                self._gap = self._quiet_until = 0.0
            elif len(verdicts) == 1:
                self._gap = min(MAX_REPEAT_GAP, max(MIN_REPEAT_GAP, self._gap * 2))
                self._quiet_until = now + self._gap
            self._settle(self.unanswered.popleft())
        names = self._names - self._dropped
        request = self._request(names, answering=verdict is not None)
        self._told, self._dropped = names, frozenset()
        if verdict is not None and verdict.error:
            request.error_detail.code = Status.INVALID_ARGUMENT
            request.error_detail.message = verdict.error
        return request

    def take_returned(self) -> frozenset[str]:
        """The names just subscribed to again, whose resources the server may think are still held."""
        return frozenset()

    def ask_again(self, names: frozenset[str]) -> None:
        """Leaves and rejoins them, without a version: servers compare either the names or the version."""
        if lacking := names & self._names & (self._told or frozenset()):
            self._dropped |= lacking
            self.version = ""

    def _verdicts(self) -> list[Verdict]:
        """Those that can be sent: answers keep the order of their responses."""
        verdicts = []
        for response in self.unanswered:
            if response.verdict is None:
                break
            verdicts.append(response.verdict)
        return verdicts

    def _is_repeat(self, verdict: Verdict) -> bool:
        return not verdict.changed and (bool(verdict.error) or verdict.version == self.version)

    def _settle(self, response: Unanswered) -> None:
        self._nonce = response.nonce
        if response.verdict is not None and not response.verdict.error:
            self.version = response.verdict.version

    def _listed(self, names: frozenset[str]) -> list[str]:
        # Every server reads an empty list as the wildcard; not all of them know "*".
        return sorted(names - {WILDCARD} if self.kind in WILDCARD_KINDS else names)

    @abstractmethod
    def _may_change_names(self) -> bool: ...

    @abstractmethod
    def _request(self, names: frozenset[str], answering: bool) -> Request: ...


class WorldTopic(Topic):
    """State of the world: each request carries all the names, the last good version and the last nonce."""

    def __init__(self, kind: Kind) -> None:
        super().__init__(kind)
        # A server misses an unsubscription that crosses a response, and some note names only as they respond.
        self._former: dict[str, None] = {}

    def subscribe(self, names: frozenset[str]) -> None:
        if gone := self._names - names:
            self._former = dict.fromkeys([*self._former, *gone][-MAX_FORMER_NAMES:])
        super().subscribe(names)

    def take_returned(self) -> frozenset[str]:
        returned = frozenset(self._former.keys() & (self._told or frozenset()) & self._names) - self._dropped
        for name in returned:
            del self._former[name]
        return returned

    def _may_change_names(self) -> bool:
        # With the old nonce the request would be stale, and with the new one it would be an answer.
        return not self.unanswered

    def take_request(self, now: float) -> Request:
        if len(self.unanswered) > 1 and self._told is not None:
            # The nonce of this answer is stale, so the server may or may not heed its names.
            dropped, told = self._dropped, self._told
            request = super().take_request(now)
            self._dropped, self._told = dropped, told | self._told
            return request
        return super().take_request(now)

    def _request(self, names: frozenset[str], answering: bool) -> Request:
        return DiscoveryRequest(
            type_url=self.kind.type_url,
            version_info=self.version,
            response_nonce=self._nonce,
            resource_names=self._listed(names),
        )


class DeltaTopic(Topic):
    """Incremental: a request carries changes to the names, and a nonce only when it answers."""

    def __init__(self, kind: Kind, versions: Callable[[], Mapping[str, str]]) -> None:
        super().__init__(kind)
        self._versions = versions

    def _may_change_names(self) -> bool:
        return True

    def _request(self, names: frozenset[str], answering: bool) -> Request:
        told = self._told or frozenset()
        return DeltaDiscoveryRequest(
            type_url=self.kind.type_url,
            response_nonce=self._nonce if answering else "",
            resource_names_subscribe=self._listed(names - told),
            resource_names_unsubscribe=self._listed(told - names),
            initial_resource_versions={} if self.requested else self._versions(),
        )
