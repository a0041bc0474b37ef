"""A sequence of filters, reduced to the hooks that they use."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from filters.api import Filter
from filters.verdict import Reply, Verdict

if TYPE_CHECKING:
    from filters.exchange import Exchange

Hook = Callable[["Exchange"], Verdict]


def uses(filter: Filter, hook: str) -> bool:
    """Whether a filter has a hook of its own, from its class or set on the instance."""
    return getattr(getattr(filter, hook), "__func__", None) is not getattr(Filter, hook)


class Chain:
    """`filters` pairs each filter with the name that config gave it."""

    __slots__ = ("done_hooks", "filters", "request_hooks", "response_hooks")

    def __init__(self, filters: Iterable[tuple[str, Filter]] = ()) -> None:
        self.filters = tuple(filters)
        members = [filter for _, filter in self.filters]
        self.request_hooks: tuple[Hook, ...] = tuple(
            f.on_request_headers for f in members if uses(f, "on_request_headers")
        )
        self.response_hooks: tuple[Hook, ...] = tuple(
            f.on_response_headers for f in reversed(members) if uses(f, "on_response_headers")
        )
        self.done_hooks = tuple(f.on_done for f in members if uses(f, "on_done"))

    def continued_by(self, other: "Chain", hooks_run: int) -> "Chain":
        """For a re-routed call: the filters that have run, then those of `other` that have not."""
        ran = [entry for entry in self.filters if uses(entry[1], "on_request_headers")][:hooks_run]
        return Chain(ran + [entry for entry in other.filters if entry not in ran])


def run_hooks(hooks: Iterable[Hook], call: "Exchange") -> Verdict:
    """Runs several hooks as if they were one, for a filter that holds a chain."""
    remaining = iter(hooks)
    verdict = _run_until_verdict(remaining, call)
    return verdict if verdict is None or isinstance(verdict, Reply) else _resume(verdict, remaining, call)


def _run_until_verdict(remaining: Iterator[Hook], call: "Exchange") -> Verdict:
    reply_before = call.local_reply
    for hook in remaining:
        if call.finished or call.local_reply is not reply_before:
            break
        verdict = hook(call)
        if verdict is not None:
            return verdict
    return None


async def _resume(
    pause: Awaitable[Reply | None], remaining: Iterator[Hook], call: "Exchange"
) -> Reply | None:
    verdict: Verdict = pause
    while verdict is not None and not isinstance(verdict, Reply):
        verdict = await verdict
        if verdict is None:
            verdict = _run_until_verdict(remaining, call)
    return verdict
