"""`--recheck-open-calls`: ends the open calls that new rules deny, or whose token has expired."""

import asyncio
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

from config.resources.listeners.listener import Listener
from filters.core.base.metrics import Metrics
from filters.core.base.timers import Timer
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import Exchange
from proxy.call.trail import NotingChain, judge_again
from proxy.downstream.connection import PortState
from proxy.downstream.port import Port

# Calls are judged for this long at a time, and then traffic has its turn.
SLICE_SECONDS = 0.002
# A token is looked at this long after its end, so that rounding cannot leave it good.
_EXPIRY_MARGIN = 0.05


@dataclass(slots=True)
class _Watched:
    port: PortState
    first_listener: Listener
    judged_by: Listener | None
    timer: Timer | None = None


class Rechecker:
    """Its tables hold open calls only."""

    def __init__(self, metrics: Metrics) -> None:
        self._chains: WeakKeyDictionary[Chain, NotingChain] = WeakKeyDictionary()
        self._open: dict[Exchange, _Watched] = {}  # those that have passed their request filters
        self._due: set[Exchange] = set()
        self._is_working = False
        self._revoked = metrics.counter(
            "matchgate_revoked_calls_total", "Open calls that --recheck-open-calls ended."
        )

    def follow_swap(self, ports: Iterable[Port], changes_rules: bool) -> None:
        for port in ports:
            port.state.service.watch = partial(self._watch, port.state)
        if changes_rules:
            self._judge_soon(self._open)

    def _watch(self, port: PortState, call: Exchange, chain: Chain) -> Chain:
        call.state[self] = _Watched(port, port.listener, port.listener)
        noting = self._chains.get(chain)
        if noting is None:
            noting = self._chains[chain] = NotingChain(chain, self._on_passed)
        return noting

    def _on_passed(self, call: Exchange) -> None:
        watched = self._open[call] = call.state[self]
        call.defer(partial(self._forget, call))
        if call.token_expires_at < math.inf:
            self._await_expiry(call, watched)
        if watched.judged_by is not watched.port.listener:
            # A swap came while a filter held it.
            self._judge_soon([call])

    def _forget(self, call: Exchange) -> None:
        self._due.discard(call)
        if (timer := self._open.pop(call).timer) is not None:
            timer.cancel()

    def _await_expiry(self, call: Exchange, watched: _Watched) -> None:
        left = call.token_expires_at + _EXPIRY_MARGIN - time.time()
        watched.timer = Timer(left, partial(self._on_expiry, call, watched))

    def _on_expiry(self, call: Exchange, watched: _Watched) -> None:
        if time.time() < call.token_expires_at:
            # The date has been set back, which timers do not follow.
            self._await_expiry(call, watched)
            return
        watched.timer = watched.judged_by = None
        self._judge_soon([call])

    def _judge_soon(self, calls: Iterable[Exchange]) -> None:
        self._due.update(calls)
        if self._due and not self._is_working:
            self._is_working = True
            asyncio.get_running_loop().call_soon(self._work)

    def _work(self) -> None:
        until = time.monotonic() + SLICE_SECONDS
        try:
            while self._due and time.monotonic() < until:
                self._judge(self._due.pop())
        finally:
            self._is_working = False
            self._judge_soon(())

    def _judge(self, call: Exchange) -> None:
        watched = self._open[call]
        listener = watched.port.listener
        if watched.judged_by is listener or call.local_reply is not None:
            return
        watched.judged_by = listener
        # A connection that the new listener would not take keeps the rules that it has.
        peer = call.connection, bool(call.connection.tls_version)
        chain = listener.chain_for(*peer) or watched.first_listener.chain_for(*peer)
        try:
            denial = None if chain is None else judge_again(call, chain.manager.admission)
        except Exception as error:
            call.fail(error)
            return
        if denial is not None:
            self._revoked.value += 1
            call.reply(denial)
