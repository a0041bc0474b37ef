"""A sequence of filters, reduced to the hooks that they use."""

import asyncio
from collections.abc import Awaitable, Iterable, Iterator
from typing import Any

from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import Filter, Role
from filters.core.chain.exchange import Exchange, Hook, Hooks


def uses(filter: Filter, hook: str) -> bool:
    """Whether a filter has a hook of its own, from its class or set on the instance."""
    return getattr(getattr(filter, hook), "__func__", None) is not getattr(Filter, hook)


class Chain(Hooks):
    """`filters` pairs each filter with the name that config gave it. `own` are those that the route sets."""

    def __init__(self, filters: Iterable[tuple[str, Filter]] = (), own: frozenset[str] = frozenset()) -> None:
        self.filters = tuple(filters)
        self.own = own
        members = [filter for _, filter in self.filters]
        responding = [f for f in reversed(members) if uses(f, "on_response_headers")]
        super().__init__(
            tuple(f.on_request_headers for f in members if uses(f, "on_request_headers")),
            # A re-routed call may meet a filter twice, but it has only one response and one end.
            tuple(dict.fromkeys(f.on_response_headers for f in responding)),
            tuple(dict.fromkeys(f.on_done for f in members if uses(f, "on_done"))),
        )

    def name_of(self, request_hook: object) -> str:
        if request_hook is not None:
            for name, filter in self.filters:
                if filter.on_request_headers == request_hook:
                    return name
        return ""

    def continued_by(self, other: Hooks, hooks_run: int, new_metadata: bool) -> Hooks:
        assert isinstance(other, Chain)
        hooked = [entry for entry in self.filters if uses(entry[1], "on_request_headers")]
        ran, waiting = hooked[:hooks_run], hooked[hooks_run:]
        owed = [
            entry
            for entry in other.filters
            if entry not in ran or entry in waiting or (new_metadata and entry[1].reads_route_metadata)
        ]
        if any(filter.role is Role.JUDGES for _, filter in ran):
            # Too late: those that have run would not have seen the gRPC call.
            owed = [entry for entry in owed if entry[1].role is not Role.CONVERTS]
        return Chain(ran + owed)

    def for_refusal(self) -> "Chain":
        return self.only(Role.CONVERTS, Role.ADMITS_PAGES, Role.COUNTS)

    def only(self, *roles: Role) -> "Chain":
        return Chain(entry for entry in self.filters if entry[1].role in roles)

    def with_rules_of(self, other: "Chain", even_disabled: bool) -> "Chain":
        """Also the rules that the route of `other` sets and, if asked, those that are off here."""
        if other is self:
            return self
        present = {name for name, _ in self.filters}
        rules = [entry for entry in other.filters if entry[1].role is Role.JUDGES]
        return self._joined(
            other, [e for e in rules if e[0] in other.own or (even_disabled and e[0] not in present)]
        )

    def after(self, other: "Chain") -> "Chain":
        """Also what the route of `other` sets ahead of its converters, and its CORS policy."""
        if other is self or not other.own:
            return self
        places = [at for at, entry in enumerate(other.filters) if entry[1].role is Role.MARKS_PLACE]
        ahead = other.filters[: max(places, default=0)]
        wanted = [entry for entry in ahead if entry[0] in other.own and entry[1].role is not Role.CONVERTS]
        return self._joined(other, wanted + [e for e in other.filters if e[1].role is Role.ADMITS_PAGES])

    def _joined(self, other: "Chain", wanted: list[tuple[str, Filter]]) -> "Chain":
        joined, at = list(self.filters), 0
        for name, filter in other.filters:
            twins = [
                n for n, (its_name, its) in enumerate(joined) if (its_name, its.role) == (name, filter.role)
            ]
            at = twins[-1] + 1 if twins else at
            if (name, filter) in wanted and (name, filter) not in joined:
                joined.insert(at, (name, filter))
                at += 1
        return self if len(joined) == len(self.filters) else Chain(joined)


def run_hooks(hooks: Iterable[Hook], call: Exchange) -> Verdict:
    """Runs several hooks as if they were one, for a filter that holds a chain."""
    remaining = iter(hooks)
    verdict = _run_until_verdict(remaining, call)
    return verdict if verdict is None or isinstance(verdict, Reply) else _Rest(verdict, remaining, call)


def _run_until_verdict(remaining: Iterator[Hook], call: Exchange) -> Verdict:
    reply_before = call.local_reply
    for hook in remaining:
        if call.finished or call.local_reply is not reply_before:
            break
        verdict = hook(call)
        if verdict is not None:
            return verdict
    return None


class _Rest(asyncio.Future[Reply | None]):
    """The verdict of the hooks that remain after one has paused.

    It is no task, since a task that is cancelled before its first step leaves that pause running.
    """

    def __init__(self, pause: Awaitable[Reply | None], remaining: Iterator[Hook], call: Exchange) -> None:
        super().__init__()
        self._remaining = remaining
        self._call = call
        self._wait_for(pause)

    def cancel(self, msg: Any = None) -> bool:
        self._pause.cancel()
        return super().cancel(msg)

    def _wait_for(self, pause: Awaitable[Reply | None]) -> None:
        self._pause = asyncio.ensure_future(pause)
        self._pause.add_done_callback(self._go_on)
        # The hook itself may have ended the call.
        if self.cancelled():
            self._pause.cancel()

    def _go_on(self, pause: asyncio.Future[Reply | None]) -> None:
        if pause.cancelled():
            self.cancel()
            return
        try:
            verdict: Verdict = pause.result()
            if verdict is None and not self.cancelled():
                verdict = _run_until_verdict(self._remaining, self._call)
            if isinstance(verdict, Awaitable):
                self._wait_for(verdict)
            elif not self.cancelled():
                self.set_result(verdict)
        except Exception as error:
            if not self.cancelled():
                self.set_exception(error)
