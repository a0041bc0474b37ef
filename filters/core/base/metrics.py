"""Counters, gauges and histograms, cheap enough to touch on every call.

An increment is one attribute update, with no lock and no label look-up. A series lives as long as
something holds it, so it outlasts a swap and leaves with the config that made it; that is the table's bound.
"""

import threading
from dataclasses import dataclass
from typing import Literal, TypeVar
from weakref import WeakValueDictionary

from mypy_extensions import mypyc_attr

Kind = Literal["counter", "gauge", "histogram"]
Labels = tuple[tuple[str, str], ...]

_MILLISECONDS = (1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000, 300_000)
DURATION_BOUNDS = tuple(bound / 1000 for bound in _MILLISECONDS)


@mypyc_attr(weakrefs=True)
class Counter:
    """Used as `counter.value += 1`."""

    def __init__(self) -> None:
        self.value = 0


class Gauge(Counter):
    """A counter that also falls."""


@mypyc_attr(weakrefs=True)
class Histogram:
    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, value: float) -> None:
        at = 0
        while at < len(self.bounds) and self.bounds[at] < value:
            at += 1
        self.counts[at] += 1
        self.total += value


@dataclass(frozen=True, slots=True)
class Sample:
    """A series at one moment. A histogram's `value` is its sum, and `counts` are not cumulative."""

    name: str
    kind: Kind
    help: str
    labels: Labels
    value: float
    bounds: tuple[float, ...] = ()
    counts: tuple[int, ...] = ()


_Series = TypeVar("_Series", bound=Counter | Histogram)


class Metrics:
    """The series of one process. Asking twice for a name and labels gives the same object: keep it."""

    def __init__(self) -> None:
        # Config is built in a thread while the event loop reads.
        self._lock = threading.Lock()
        self._families: dict[str, tuple[Kind, str]] = {}
        self._series: WeakValueDictionary[tuple[str, Labels], Counter | Histogram] = WeakValueDictionary()

    def counter(self, name: str, help: str, /, **labels: str) -> Counter:
        return self._register(name, "counter", help, labels, Counter())

    def gauge(self, name: str, help: str, /, **labels: str) -> Gauge:
        return self._register(name, "gauge", help, labels, Gauge())

    def histogram(self, name: str, help: str, bounds: tuple[float, ...], /, **labels: str) -> Histogram:
        return self._register(name, "histogram", help, labels, Histogram(bounds))

    def samples(self, names: tuple[str, ...] = ()) -> list[Sample]:
        """Of all series, or of those with these names."""
        with self._lock:
            live = [entry for entry in self._series.items() if not names or entry[0][0] in names]
        samples = []
        for (name, labels), series in live:
            kind, help = self._families[name]
            if isinstance(series, Histogram):
                samples.append(
                    Sample(name, kind, help, labels, series.total, series.bounds, tuple(series.counts))
                )
            else:
                samples.append(Sample(name, kind, help, labels, series.value))
        return samples

    def total(self, name: str, /, **labels: str) -> float:
        """The sum of the series of that name which carry these labels."""
        wanted = set(labels.items())
        return sum(s.value for s in self.samples() if s.name == name and wanted <= set(s.labels))

    def _register(self, name: str, kind: Kind, help: str, labels: dict[str, str], fresh: _Series) -> _Series:
        with self._lock:
            self._families.setdefault(name, (kind, help))
            series = self._series.setdefault((name, tuple(sorted(labels.items()))), fresh)
        if not isinstance(series, type(fresh)):
            raise TypeError(f"metric {name} already exists as another kind")
        return series
