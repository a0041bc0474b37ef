"""What each filter saw of a call, and what the rules of a later config say to that.

Filters and routes change a request's headers, so the headers that a call has now are not the ones to judge.
"""

import time
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from filters.core.base.credentials import JWT_NAMESPACE
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.chain import Chain, uses
from filters.core.chain.exchange import NOWHERE, Exchange, Hook, Hooks, RouteView
from filters.routing.admission import Admission


class _Moment(NamedTuple):
    """A call as it came to a filter."""

    name: str | None  # None after the last one
    headers: Headers
    as_sent: dict[bytes, bytes] | None
    is_grpc: bool
    converted_from: str
    route: RouteView | None
    chain: Hooks


class NotingChain(Chain):
    """Leaves a call's moments in its state. `passed` runs when every filter has let the headers through."""

    def __init__(self, chain: Chain, passed: Hook) -> None:
        super().__init__(chain.filters, chain.own)
        self._passed = passed
        names = [name for name, filter in chain.filters if uses(filter, "on_request_headers")]
        self.request_hooks = tuple(
            partial(_note_and_run, name, hook)
            for name, hook in zip([*names, None], [*chain.request_hooks, passed], strict=True)
        )

    def continued_by(self, other: Hooks, hooks_run: int, new_metadata: bool) -> Hooks:
        chain = super().continued_by(other, hooks_run, new_metadata)
        assert isinstance(chain, Chain)
        return NotingChain(chain, self._passed)


def _note_and_run(name: str | None, hook: Hook, call: Exchange) -> Verdict:
    moments: list[_Moment] = call.state.setdefault(_Moment, [])
    headers = call.request_headers
    kept = moments[-1].headers if moments and moments[-1].headers.fields == headers.fields else headers.copy()
    moments.append(
        _Moment(name, kept, call.as_sent, call.is_grpc, call.converted_from, call.route, call.chain)
    )
    return hook(call)


def judge_again(call: Exchange, admission: Admission) -> Reply | None:
    """Takes a stand-in along the call's way through another config, asking only `Filter.recheck`.

    A filter is shown what the one of its name saw, or if it is new, what the filter before it passed on.
    """
    moments: list[_Moment] = call.state[_Moment]
    probe = _stand_in(call)
    _show(probe, moments[0])
    route = admission.find_route(probe)
    pending, asked, at = list(route.chain.filters), [], 0
    while pending:
        name, filter = entry = pending.pop(0)
        asked.append(entry)
        found = next((n for n in range(at, len(moments)) if moments[n].name == name), None)
        before = moments[at if found is None else found]
        at = at if found is None else found + 1
        after = moments[at]
        _show(probe, before)
        probe.route = route if route.summary else None
        if (denial := filter.recheck(probe, after.headers)) is not None:
            denial = replace(denial, filter=name)
            # Once a response has begun, the call no longer asks for the listener's wording itself.
            return admission.reword(denial, probe, route) if call.response_started else denial
        if after.chain is not before.chain:
            _show(probe, after)
            if after.converted_from == before.converted_from:
                route = admission.find_route(probe)
                chain = route.chain
            else:
                route, chain = admission.after_conversion(probe, route, after.route is not before.route)
            pending = [each for each in chain.filters if each not in asked]
    return None


def _stand_in(call: Exchange) -> Exchange:
    probe = Exchange(call.request_headers, call.request_headers_only, call.connection, call.chain, NOWHERE)
    probe.protocol, probe.remote_address = call.protocol, call.remote_address
    probe.remote_is_claimed = call.remote_is_claimed
    probe.token_expires_at, probe.record = call.token_expires_at, call.record
    probe.state.update(call.state)  # for the call's draw among weighted clusters
    for namespace, values in call.metadata.items():
        probe.share_metadata(namespace, values)
    if call.token_expires_at <= time.time():
        probe.metadata.pop(JWT_NAMESPACE, None)
    return probe


def _show(probe: Exchange, moment: _Moment) -> None:
    probe.request_headers, probe.as_sent = moment.headers.copy(), moment.as_sent
    probe.is_grpc, probe.converted_from = moment.is_grpc, moment.converted_from
