"""Whether a log tells enough of a call for a config's verdict on it to be trusted."""

from collections.abc import Iterator
from functools import lru_cache

from config.report.needs import BEYOND_ANY_LOG, CLAIM, MESSAGE, ROUTES, TOKEN, Needs, needs_of
from proxy.tools.trial.bench import Bench, Outcome
from proxy.tools.trial.logged import BAD_TOKEN, NO_TOKEN, LoggedCall

_MAX_REMEMBERED = 4096


class Doubts:
    """Each method gives the filter whose verdict is in doubt and what it reads, or None."""

    def __init__(self, bench: Bench) -> None:
        self.needs: dict[str, Needs] = needs_of(bench.bootstrap.message)
        # The filters that the log's own proxy had too. What it let through, they did.
        self.unchanged: set[str] = set()
        self.unchanged_tokens = True  # whether the same tokens are accepted as by that proxy
        self.left_out = {name for name, needs in self.needs.items() if needs.inputs & BEYOND_ANY_LOG}
        self._lacking = lru_cache(_MAX_REMEMBERED)(self._find_lacking)

    def about(
        self, logged: LoggedCall, met: list[str], outcome: Outcome, passed: bool
    ) -> tuple[str, str] | None:
        """`passed` says that the log's own proxy let the call through."""
        lacking = self._lacking(logged.headers[b":path"], logged.known, logged.claims is None)
        if outcome.reply is not None and outcome.reply.reason.startswith(BAD_TOKEN) and logged.claims is None:
            # A log has claims only if a filter took the token. Else the call may well have had one.
            was_refused = logged.reason.startswith(BAD_TOKEN)
            if not (was_refused and (self.unchanged_tokens or NO_TOKEN in logged.reason)):
                return outcome.filter, TOKEN
        for name, missing in lacking:
            if name == ROUTES:
                if outcome.filter or (passed and name in self.unchanged and outcome.reply is None):
                    continue
            elif name not in met or (passed and name in self.unchanged and name != outcome.filter):
                continue
            # A call that is refused for its headers gets no further, whatever its messages hold.
            if missing != MESSAGE or outcome.reply is None:
                return name, missing
        return None

    def _find_lacking(self, path: bytes, known: frozenset[str], is_anonymous: bool) -> list[tuple[str, str]]:
        return list(self._each_lacking(path.decode(), known, is_anonymous))

    def _each_lacking(
        self, path: str, known: frozenset[str], is_anonymous: bool
    ) -> Iterator[tuple[str, str]]:
        for name, needs in self.needs.items():
            missing = needs.inputs - known
            if is_anonymous and TOKEN in known:
                missing = {each for each in missing if not each.startswith(CLAIM)}
            if not self.unchanged_tokens and needs.audiences and not is_anonymous:
                missing = missing | {CLAIM + "aud"} - known
            found = (
                each for each in sorted(missing) if each not in needs.inputs or needs.applies(each, path)
            )
            if first := next(found, ""):
                yield name, first
