"""Puts converters ahead of the other filters, so that a rule sees gRPC wherever config placed it."""

from collections.abc import Iterable
from dataclasses import dataclass

from filters.core.base.call import Call
from filters.core.base.credentials import QUERY_CREDENTIALS
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import Filter, Role, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.explanation import final_reply
from filters.core.chain.outer import Outer

Entry = tuple[str, Filter]

_SPELLING = (b":path", b":method", b"content-type")


@dataclass(frozen=True)
class Place(Filter):
    """Where config had a converter. It refuses here, so that an earlier filter can answer first."""

    name: str
    role = Role.MARKS_PLACE

    def on_request_headers(self, call: Exchange) -> Verdict:
        if call.as_sent_until == self.name:
            call.as_sent = None
        refusal: Reply | None = call.state.pop(self, None) if call.has_state else None
        return None if call.converted_from else refusal

    def explain(self, call: Call) -> list[Step]:
        if call.as_sent_until == self.name:
            call.as_sent = None
        steps: list[Step] = call.state.pop(self, [])
        return [] if call.converted_from else steps


@dataclass(frozen=True)
class _Early(Filter):
    """A converter that runs ahead of its `place`."""

    converter: Filter
    place: Place
    passes_rules: bool
    credentials: frozenset[bytes]
    role = Role.CONVERTS

    def on_request_headers(self, call: Exchange) -> Verdict:
        if call.converted_from:
            return None
        before = self._prepare(call)
        verdict = self.converter.on_request_headers(call)
        if call.converted_from:
            self._keep(before, call)
            return verdict
        if verdict is not None:
            call.state[self.place] = verdict
        return None

    def explain(self, call: Call) -> list[Step]:
        if call.converted_from:
            return []
        before = self._prepare(call)
        steps = self.converter.explain(call)
        if call.converted_from:
            self._keep(before, call)
        elif final_reply(steps):
            call.state[self.place] = [steps.pop()]
        return steps

    def _prepare(self, call: Call) -> dict[bytes, bytes] | None:
        if self.credentials and not call.is_grpc:
            call.state[QUERY_CREDENTIALS] = self.credentials
        return call.request_headers.index.copy() if self.passes_rules else None

    def _keep(self, before: dict[bytes, bytes] | None, call: Call) -> None:
        if before is not None:
            now = call.request_headers.index
            call.as_sent = {n: before[n] for n in _SPELLING if n in before and before[n] != now.get(n)}
            call.as_sent_until = self.place.name


def converters_first(entries: Iterable[Entry]) -> list[Entry]:
    first: list[Entry] = []
    rest: list[Entry] = []
    entries = list(entries)
    last = max((at for at, entry in enumerate(entries) if entry[1].role is Role.CONVERTS), default=0)
    for at, (name, filter) in enumerate(entries):
        if filter.role is Role.WRAPS and at < last:
            first.append((name, Outer(filter)))
        elif filter.role is not Role.CONVERTS:
            rest.append((name, filter))
        elif not rest:
            first.append((name, filter))
        else:
            place = Place(name)
            passes_rules = any(each.role is Role.JUDGES for _, each in rest)
            credentials = credentials_of(each for _, each in rest)
            first.append((name, _Early(filter, place, passes_rules, credentials)))
            rest.append((name, place))
    return first + rest


def credentials_of(filters: Iterable[Filter]) -> frozenset[bytes]:
    return frozenset(name for filter in filters for name in filter.query_credentials)


def role_of_group(filters: Iterable[Filter]) -> Role:
    """The role of a filter that holds these."""
    roles = {filter.role for filter in filters}
    if len(roles) == 1:
        return roles.pop()
    return Role.CONVERTS_AND_JUDGES if roles & {Role.CONVERTS, Role.CONVERTS_AND_JUDGES} else Role.JUDGES


def blocked_converter(entries: Iterable[Entry]) -> tuple[str, str] | None:
    """A filter that converts but cannot be moved, and one before it that would miss the gRPC call."""
    judge = None
    for name, filter in entries:
        if filter.role is Role.CONVERTS_AND_JUDGES and judge is not None:
            return name, judge
        if filter.role in (Role.JUDGES, Role.CONVERTS_AND_JUDGES):
            judge = name
    return None
