"""Metrics summed over processes."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

from filters.core.base.metrics import Labels, Sample

# Past this many series of dead processes, the oldest are forgotten.
MAX_RETIRED_SERIES = 100_000

_Key = tuple[str, Labels]


class Totals:
    """A counter never falls: what a dead process last reported stays in it."""

    def __init__(self) -> None:
        self._latest: dict[Hashable, list[Sample]] = {}
        self._retired: dict[_Key, Sample] = {}

    def update(self, process: Hashable, samples: list[Sample]) -> None:
        self._latest[process] = samples

    def retire(self, process: Hashable) -> None:
        _add(self._retired, (sample for sample in self._latest.pop(process, ()) if sample.kind != "gauge"))
        for key in list(self._retired)[: max(0, len(self._retired) - MAX_RETIRED_SERIES)]:
            del self._retired[key]

    def samples(self) -> list[Sample]:
        sums = dict(self._retired)
        for samples in self._latest.values():
            _add(sums, samples)
        return list(sums.values())


def _add(sums: dict[_Key, Sample], samples: Iterable[Sample]) -> None:
    for sample in samples:
        key = sample.name, sample.labels
        if (earlier := sums.get(key)) is not None:
            counts = tuple(map(sum, zip(earlier.counts, sample.counts, strict=True)))
            sample = replace(sample, value=earlier.value + sample.value, counts=counts)
        sums[key] = sample
