"""The `initial_fetch_timeout` of each resource that is needed and has not come."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

from config.loading.kinds import Key
from config.resources.sources import Server, Source


@dataclass(slots=True)
class _Wait:
    started: float | None = None  # None until it has been asked for, and while its server is lost
    over: bool = False


class Waits:
    def __init__(self) -> None:
        self._waits: dict[Key, _Wait] = {}
        self._timeouts: dict[Key, float] = {}
        self.awaited: set[Key] = set()

    @property
    def keys(self) -> list[Key]:
        """All that is missing, whether or not it is still awaited."""
        return list(self._waits)

    @property
    def shortest_timeout(self) -> float | None:
        return min(self._timeouts.values(), default=None)

    def give_up(self, key: Key) -> None:
        self._waits[key] = _Wait(over=True)

    def keep_only(self, keys: Container[Key]) -> None:
        self._waits = {key: wait for key, wait in self._waits.items() if key in keys}
        self._timeouts = {key: timeout for key, timeout in self._timeouts.items() if key in keys}

    def refresh(self, missing: Mapping[Key, Source], lost: Container[Server], now: float) -> list[Key]:
        """Returns those whose time has just run out."""
        self._waits = {key: self._waits.get(key) or _Wait() for key in missing}
        timed_out, timeouts = [], {}
        for key, wait in self._waits.items():
            source = missing[key]
            if wait.over or source.timeout is None:
                continue
            if source.server in lost:
                wait.started = None
            elif wait.started is not None and wait.started + source.timeout <= now:
                wait.over = True
                timed_out.append(key)
            else:
                timeouts[key] = source.timeout
        self._timeouts = timeouts
        self.awaited = {key for key, wait in self._waits.items() if not wait.over}
        return timed_out

    def start_clocks(self, now: float) -> float | None:
        """Called when the requests go out, which a long build delays. Returns the next deadline."""
        deadlines = []
        for key, timeout in self._timeouts.items():
            wait = self._waits[key]
            if wait.started is None:
                wait.started = now
            deadlines.append(wait.started + timeout)
        return min(deadlines, default=None)
