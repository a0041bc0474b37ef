"""The workers' latest refusals as one list, and the question that explains each."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from config.report.explain import Request
from filters.core.base.headers import to_text
from filters.core.chain.api import Step
from filters.core.reading.addresses import normal_ip
from filters.core.reading.discretion import without_tokens
from proxy.call.refusals import Refusal
from proxy.downstream.port import Port

MAX_LISTED = 20
# A flood soon drives a refusal out of its worker's list, while the page still offers it.
MAX_REMEMBERED = 400


@dataclass(frozen=True, slots=True)
class Refused:
    listener: str
    path: str
    filter: str
    rule: str
    reason: str
    status: str
    client: str
    time: float
    count: int
    question: Request | None = field(repr=False)  # None if its headers were too large to keep

    @property
    def cause(self) -> tuple[str, ...]:
        return self.listener, self.path, self.filter, self.rule, self.reason

    @property
    def id(self) -> str:
        return hashlib.sha256(ascii((self.cause, self.time)).encode()).hexdigest()[:16]

    def as_step(self) -> Step:
        """All that may be shown of it."""
        facts = {
            name: getattr(self, name) for name in ("id", "listener", "filter", "status", "client", "count")
        }
        clock = datetime.fromtimestamp(self.time, UTC).strftime("%H:%M:%S")
        rule = self.rule
        # A filter that is its own rule is named once. Its reason says more, unless that only names it again.
        if (plain := "_".join(rule.split())) == "_".join(self.filter.split()):
            rule = "" if self.reason.endswith(f"[{plain}]") else self.reason
        return Step("refusal", self.path, facts | {"rule": rule, "time": clock})


def latest_of(ports: list[Port]) -> list[Refused]:
    """One worker's."""
    found = [
        (port.stats.listener, each) for port in ports for each in list(port.stats.refusals.latest.values())
    ]
    found.sort(key=lambda entry: entry[1].time, reverse=True)
    return [_refused(listener, each) for listener, each in found[:MAX_LISTED]]


def _refused(listener: str, refusal: Refusal) -> Refused:
    path, question = without_tokens(to_text(refusal.path)), _question(listener, refusal)
    cause = refusal.filter, refusal.rule, refusal.reason
    return Refused(
        listener, path, *cause, refusal.status, refusal.client, refusal.time, refusal.count, question
    )


def _question(listener: str, refusal: Refusal) -> Request | None:
    if refusal.fields is None:
        return None
    headers = [(to_text(each[0]), to_text(each[1])) for each in refusal.fields if each[0] != b":protocol"]
    if all(name != "content-type" for name, _ in headers):
        headers.append(("content-type", ""))  # or it would be taken for gRPC
    connection, peer = refusal.connection, refusal.connection.peer_certificate
    return Request(
        to_text(refusal.path),
        headers,
        listener,
        source_address=normal_ip(connection.source_address) or "127.0.0.1",
        server_name=connection.server_name,
        peer_identities=()
        if peer is None
        else [*peer.uri_sans, *peer.dns_sans, *filter(None, [peer.subject])],
    )


class RefusalList:
    def __init__(self) -> None:
        self._shown: dict[str, Refused] = {}

    def merge(self, reports: Iterable[list[Refused]]) -> list[Step]:
        """The latest first. They can then be found by their ids."""
        merged: dict[tuple[str, ...], Refused] = {}
        for each in sorted((each for report in reports for each in report), key=lambda each: -each.time):
            later = merged.get(each.cause)
            merged[each.cause] = each if later is None else replace(later, count=later.count + each.count)
        listed = list(merged.values())[:MAX_LISTED]
        for each in listed:
            self._shown.pop(each.id, None)
            self._shown[each.id] = each
        for old in list(self._shown)[:-MAX_REMEMBERED]:
            del self._shown[old]
        return [each.as_step() for each in listed]

    def find(self, id: str) -> Refused | None:
        return self._shown.get(id)
