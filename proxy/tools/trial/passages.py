"""Judging many calls that are much alike.

Most of a call's cost is admission, conversion and its token, and those come out the same for all calls of
one method. So one call of each kind makes the whole passage, and notes the state in which it comes to each
rule or limit. For the others, only those filters run, on that state with their own values put in.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from config.report.needs import ADDRESS, CLAIM, TIME, Needs
from config.resources.listeners.connection_manager import ConnectionManager
from filters.core.base.call import Connection
from filters.core.base.credentials import JWT_NAMESPACE, as_metadata
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.api import Filter
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import NOWHERE, Exchange
from proxy.tools.trial.bench import Bench, Outcome, TrialCall
from proxy.tools.trial.logged import LoggedCall

MAX_PASSAGES = 2048
MAX_REMEMBERED = 8192

# Admission and conversion read these, or write them.
_SHAPING_HEADERS = (":method", ":path", ":authority", "content-type", "authorization", "x-forwarded-proto")
_PROXYS_OWN = (":", "x-forwarded-", "x-envoy-", "x-request-id")


class Verdict(NamedTuple):
    outcome: Outcome
    met: list[str]  # the filters


class _Stop(Filter):
    """Stands in a chain for a filter that runs later."""

    def __init__(self, name: str, filter: Filter) -> None:
        self.name, self.filter, self.role = name, filter, filter.role

    def on_request_headers(self, call: Exchange) -> None:
        probe = Exchange(call.request_headers.copy(), False, call.connection, call.chain, NOWHERE)
        probe.route, probe.site, probe.clusters = call.route, call.site, call.clusters
        probe.is_grpc, probe.converted_from, probe.as_sent = call.is_grpc, call.converted_from, call.as_sent
        probe.remote_address = call.remote_address
        probe.metadata.update(deepcopy(call.metadata))
        call.state.setdefault(_Stop, []).append((self, probe))


class _Check:
    """A filter, and a call as it came to that filter."""

    def __init__(
        self, stop: _Stop, probe: Exchange, call: TrialCall, inputs: set[str], logged: LoggedCall
    ) -> None:
        self._hook, self._probe, self._name = stop.filter.on_request_headers, probe, stop.name
        self._route, self._admission, met = call.route, call.admission, call.filters_met()
        self._met = met[: met.index(stop.name) + 1] if stop.name in met else met
        self.is_timeless, self._reads_address = TIME not in inputs, ADDRESS in inputs
        self._headers = [name for name in map(str.encode, inputs) if name in logged.headers]
        claims = logged.claims or {}
        self._claims = [name for name in claims if CLAIM + name in inputs]
        payloads = probe.metadata.get(JWT_NAMESPACE, {}).values()
        self._payloads = [each for each in payloads if any(name in each for name in self._claims)]
        self._refusal: tuple[Reply, Verdict] | None = None
        # Or else an earlier filter has changed one of its inputs.
        self.is_faithful = all(probe.request_headers.index.get(n) == logged.headers[n] for n in self._headers)
        self.is_faithful &= all(each.get(n) == claims[n] for each in self._payloads for n in self._claims)

    def values(self, logged: LoggedCall, client: str) -> object:
        claims = logged.claims or {}
        headers = [logged.headers[name] for name in self._headers]
        return repr((headers, [claims[name] for name in self._claims], self._reads_address and client))

    def refusal(self, logged: LoggedCall, client: str, time: float) -> Verdict | None:
        probe = self._probe
        probe.start_time = time
        if self._headers:
            index = probe.request_headers.index | {name: logged.headers[name] for name in self._headers}
            probe.request_headers = Headers([(name, value, False) for name, value in index.items()], index)
        for payload in self._payloads if logged.claims else ():
            payload.update(as_metadata({name: (logged.claims or {})[name] for name in self._claims}))
        if self._reads_address:
            if probe.remote_address == probe.connection.source_address:
                probe.remote_address = client
            probe.connection = replace(probe.connection, source_address=client)
        reply = self._hook(probe)
        if not isinstance(reply, Reply):
            return None
        if self._refusal is None or self._refusal[0] is not reply:
            probe.local_reply = reply
            sent = self._admission.reword(reply, probe, self._route)
            probe.local_reply = None
            self._refusal = reply, Verdict(Outcome(sent.status, sent, self._name, reply.rule), self._met)
        return self._refusal[1]


class Passages:
    """Filters in `left_out` are taken to let every call pass."""

    def __init__(self, bench: Bench, needs: dict[str, Needs], left_out: set[str]) -> None:
        self._bench, self._needs = bench, needs
        self._is_possible = not any(its.is_entangled for name, its in needs.items() if name not in left_out)
        later = {name for name, its in needs.items() if its.only_judges} - left_out
        others = [its for name, its in needs.items() if name not in later | left_out]
        shaping = {each for its in others for each in its.inputs | its.passes_on}
        varying = {each for name in later for each in needs[name].inputs}
        shaping |= {each for each in varying if each.startswith(_PROXYS_OWN)}
        shaping |= {*_SHAPING_HEADERS, CLAIM + "iss", CLAIM + "aud"}
        if ADDRESS in shaping | varying:
            shaping.add("x-forwarded-for")
        self._is_possible &= TIME not in shaping
        self._varying, self._by_address = varying - shaping, ADDRESS in shaping
        self._headers = [name.encode() for name in shaping if " " not in name]
        self._claims = [name.removeprefix(CLAIM) for name in shaping if name.startswith(CLAIM)]
        self._whole = _editor(lambda name, filter: None if name in left_out else filter)
        self._with_stops = _editor(
            lambda name, filter: (
                None if name in left_out else _Stop(name, filter) if name in later else filter
            )
        )
        self._passages: dict[object, tuple[list[_Check], Verdict] | None] = {}
        self._seen: set[object] = set()
        self._remembered: dict[tuple[_Check, object], Verdict | None] = {}

    async def judge(
        self, logged: LoggedCall, manager: ConnectionManager, usual: Connection, client: str, time: float
    ) -> Verdict:
        """`usual` is the connection, but for the client's address and certificate."""
        passage = None
        if self._is_possible:
            claims = logged.claims or {}
            key = (
                manager,
                usual.server_name,
                logged.certificate,
                self._by_address and client,
                (*logged.headers, *claims),
                *map(logged.headers.get, self._headers),
                repr(list(map(claims.get, self._claims))),
            )
            passage = self._passages.get(key)
            # Noting a passage costs more than making it, which is wasted on a kind that comes only once.
            if passage is None and key not in self._passages and self._has_come_before(key):
                if len(self._passages) >= MAX_PASSAGES:
                    self._passages.clear()
                call = await self._call(logged, manager, usual, client, time, self._with_stops)
                passage = self._passages[key] = self._passage_of(call, logged)
        if passage is None:
            return _verdict(await self._call(logged, manager, usual, client, time, self._whole))
        for check in passage[0]:
            if check.is_timeless:
                question = check, check.values(logged, client)
                if question not in self._remembered:
                    if len(self._remembered) >= MAX_REMEMBERED:
                        self._remembered.clear()
                    self._remembered[question] = check.refusal(logged, client, time)
                refusal = self._remembered[question]
            else:
                refusal = check.refusal(logged, client, time)
            if refusal is not None:
                return refusal
        return passage[1]

    def _has_come_before(self, key: object) -> bool:
        if len(self._seen) >= MAX_PASSAGES:
            self._seen.clear()
        was_seen = key in self._seen
        self._seen.add(key)
        return was_seen

    def _passage_of(self, call: TrialCall, logged: LoggedCall) -> tuple[list[_Check], Verdict] | None:
        checks = [
            _Check(stop, probe, call, self._needs[stop.name].inputs & self._varying, logged)
            for stop, probe in call.state.get(_Stop, ())
        ]
        return (checks, _verdict(call)) if all(check.is_faithful for check in checks) else None

    async def _call(
        self,
        logged: LoggedCall,
        manager: ConnectionManager,
        usual: Connection,
        client: str,
        time: float,
        edit: Callable[[Chain], Chain],
    ) -> TrialCall:
        connection = replace(usual, source_address=client, peer_certificate=logged.certificate)
        index = logged.headers | {b":scheme": b"https" if usual.tls_version else b"http"}
        headers = Headers([(name, value, False) for name, value in index.items()], index)
        call = TrialCall(self._bench, manager, connection, headers, False, edit)
        call.exchange.start_time = time
        call.start(logged.claims, None)
        await call.end()
        return call


def _verdict(call: TrialCall) -> Verdict:
    assert call.outcome is not None
    return Verdict(call.outcome, call.filters_met())


def _editor(stand_in: Callable[[str, Filter], Filter | None]) -> Callable[[Chain], Chain]:
    """A filter has the same stand-in in every chain, so that a re-routed call knows which it has met."""
    filter_for = lru_cache(None)(stand_in)

    @lru_cache(MAX_PASSAGES)
    def edit(chain: Chain) -> Chain:
        entries = ((name, filter_for(name, filter)) for name, filter in chain.filters)
        return Chain(((name, filter) for name, filter in entries if filter is not None), chain.own)

    return edit
