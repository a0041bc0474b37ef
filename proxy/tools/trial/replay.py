"""Takes the calls of a log through a config, and counts the verdicts that change."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

from config.report.explain import Request, connect, find_listener
from config.report.needs import ADDRESS, CLAIM, ROUTES, TIME, log_formats
from config.resources.listeners.connection_manager import ConnectionManager
from filters.core.base.call import Connection
from filters.core.base.sparse_log import printable
from proxy.tools.trial.alike_paths import AlikePaths
from proxy.tools.trial.bench import CLOSED, Bench
from proxy.tools.trial.doubts import Doubts
from proxy.tools.trial.logged import BAD_TOKEN, LoggedCall, LogReader, UnreadableLine
from proxy.tools.trial.passages import Passages, Verdict

MAX_LINE_BYTES = 1 << 20
MAX_GROUPS = 1000
LINES_PER_REPORT = 5000
_EXAMPLES = 3
_MAX_SHOWN_PATH = 100
# A token's times say nothing of it today.
_TIMELY_CLAIMS = ("exp", "nbf")


@dataclass(slots=True)
class Tally:
    """Lines by what is said of them, each group with its first few."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[str]] = field(default_factory=dict)

    def add(self, group: str, number: int, path: bytes = b"") -> None:
        if group not in self.counts and len(self.counts) >= MAX_GROUPS:
            group = "others"
        self.counts[group] += 1
        if self.counts[group] <= _EXAMPLES:
            text = f"line {number} {path[:_MAX_SHOWN_PATH].decode(errors='replace')}"
            self.examples.setdefault(group, []).append(text.strip())

    def lines(self, heading: str) -> Iterator[str]:
        if self.counts:
            yield heading
        for group, count in self.counts.most_common():
            yield printable(f"{count:>9,}  {group}")
            yield printable(f"{'':>9}  such as {', '.join(self.examples[group])}")


class _Side:
    """One of the two configs."""

    def __init__(self, bench: Bench, listener: str | None) -> None:
        self.bench, self.doubts = bench, Doubts(bench)
        self._passages = Passages(bench, self.doubts.needs, self.doubts.left_out)
        self._usual = find_listener(bench.snapshot, listener)
        listeners = () if listener else bench.snapshot.listeners.values()
        self._by_port = {str(each.bindings[0].address.port): each for each in listeners}
        self._arrival = lru_cache(4096)(self._arrive)
        self.cause_of = lru_cache(MAX_GROUPS)(bench.cause_of)

    async def judge(self, logged: LoggedCall, client: str, time: float) -> Verdict:
        values = logged.values
        port = str(values["Local"]).rpartition(":")[2] if "Local" in values else ""
        listener = self._by_port.get(port, self._usual)
        source = client if len(listener.chains) > 1 else "127.0.0.1"
        manager, usual = self._arrival(listener.name, source, str(values.get("Sni", "")))
        if manager is None:
            return Verdict(CLOSED, [])
        return await self._passages.judge(logged, manager, usual, client, time)

    def _arrive(
        self, name: str, client: str, server_name: str
    ) -> tuple[ConnectionManager | None, Connection]:
        request = Request("/", source_address=client, server_name=server_name)
        chain, connection = connect(self.bench.snapshot.listeners[name], request)
        return None if chain is None else chain.manager, connection


class Replay:
    """Without `old`, the verdicts to compare with are those in the log."""

    def __init__(self, new: Bench, old: Bench | None, listener: str | None) -> None:
        self._sides = [_Side(bench, listener) for bench in (new, old) if bench is not None]
        self._reader = LogReader(each for s in self._sides for each in log_formats(s.bench.bootstrap.message))
        self._paths = AlikePaths(
            (side.bench.bootstrap.message, side.doubts.needs, side.doubts.left_out) for side in self._sides
        )
        self.changed, self.unjudged, self.unreadable = Tally(), Tally(), Tally()
        self.lines = self.same = 0
        self._first_time: float | None = None
        self._now = 0.0
        if old is not None:
            ours, theirs = (side.doubts for side in self._sides)
            alike = {n for n, its in ours.needs.items() if n in theirs.needs and its.is_like(theirs.needs[n])}
            ours.unchanged = theirs.unchanged = alike
            accepted = [{a for its in each.needs.values() for a in its.audiences} for each in (ours, theirs)]
            ours.unchanged_tokens = accepted[0] == accepted[1]

    async def run(self, read_line: Callable[[int], bytes], report: Callable[[int], None]) -> None:
        while line := read_line(MAX_LINE_BYTES):
            self.lines += 1
            if not self.lines % LINES_PER_REPORT:
                report(self.lines)
            if len(line) >= MAX_LINE_BYTES and not line.endswith(b"\n"):
                while (rest := read_line(MAX_LINE_BYTES)) and not rest.endswith(b"\n"):
                    pass
                self.unreadable.add(f"it is longer than {MAX_LINE_BYTES >> 20} MiB", self.lines)
            elif not line.isspace():
                try:
                    await self._judge(self._reader.read(line))
                except UnreadableLine as error:
                    self.unreadable.add(str(error), self.lines)

    def summary(self) -> Iterator[str]:
        yield from self.changed.lines("Would get another verdict:")
        yield from self.unjudged.lines("Cannot be judged from what was logged:")
        yield from self.unreadable.lines("Skipped as unreadable:")
        changed, unjudged, skipped = (
            t.counts.total() for t in (self.changed, self.unjudged, self.unreadable)
        )
        yield (
            f"{self.same + changed + unjudged:,} calls: {changed:,} changed, {self.same:,} unchanged, "
            f"{unjudged:,} cannot be judged; {skipped:,} lines skipped"
        )

    async def _judge(self, logged: LoggedCall) -> None:
        time, client, path = logged.time, logged.client, logged.headers[b":path"]
        logged.headers[b":path"] = self._paths.stand_in(logged.headers)
        self._advance(time)
        _forget_what_is_void(logged, time, client)
        was_refused, status = logged.verdict()
        verdicts, doubts = [], []
        for side in self._sides:
            side.bench.now = self._now
            outcome, met = await side.judge(logged, client or "127.0.0.1", time or 0.0)
            verdicts.append(outcome)
            if (doubt := side.doubts.about(logged, met, outcome, was_refused is False)) is not None:
                doubts.append(_in_words(doubt, side.bench, side is self._sides[0]))
        if doubts:
            self.unjudged.add(doubts[0], self.lines, path)
            return
        new = verdicts[0]
        if len(verdicts) > 1:
            status = verdicts[1].status
        elif was_refused is None:
            self.unjudged.add("the line does not tell its verdict; give --against", self.lines, path)
            return
        elif new.reply and new.reply.reason.startswith(BAD_TOKEN) and logged.reason.startswith(BAD_TOKEN):
            status = new.status  # it depends on what is wrong with the token
        if new.status is status or (status is None and new.reply is not None):
            self.same += 1
            return
        if new.reply is not None:
            cause = f"by {self._sides[0].cause_of(new)}"
        elif len(verdicts) > 1:
            cause = f"no longer by {self._sides[1].cause_of(verdicts[1])}"
        else:
            cause = f"no longer by {str(logged.values.get('Filter') or logged.reason or 'the proxy')[:200]}"
        before = "refused" if status is None else status.name
        self.changed.add(f"{before} -> {new.status.name}, {cause}", self.lines, path)

    def _advance(self, time: float | None) -> None:
        """A line is written when its call ends, so times can step back. The limits' clock never does."""
        if time is not None:
            self._first_time = time if self._first_time is None else self._first_time
            self._now = max(self._now + 1e-7, time - self._first_time)


def _forget_what_is_void(logged: LoggedCall, time: float | None, client: str | None) -> None:
    if time is None and TIME in logged.known:
        logged.known -= {TIME}
    if client is None and ADDRESS in logged.known:
        logged.known -= {ADDRESS}
    for name in _TIMELY_CLAIMS if logged.claims else ():
        if logged.claims and logged.claims.pop(name, None) is not None:
            logged.known -= {CLAIM + name}


@lru_cache(MAX_GROUPS)
def _in_words(doubt: tuple[str, str], bench: Bench, is_new: bool) -> str:
    name, missing = doubt
    reader = "a route" if name == ROUTES else bench.name_of(name)
    subject = missing if " " in missing else f"the header {missing}"
    return f"{reader}{'' if is_new else ' of the old config'} needs {subject}"
