"""Hits and errors by rule. A rule gets a series when it first counts, so idle rules cost no metric."""

from collections.abc import Mapping
from weakref import WeakValueDictionary

from filters.core.base.metrics import Counter, Metrics


class RuleCounters:
    """The series of one matcher. Its next version shares this object, and so goes on from its counts."""

    def __init__(self, metrics: Metrics, labels: Mapping[str, str]) -> None:
        self._metrics = metrics
        self._labels = labels
        self.hits: WeakValueDictionary[tuple[str, str], Counter] = WeakValueDictionary()
        self.errors: WeakValueDictionary[str, Counter] = WeakValueDictionary()

    def start_hits(self, rule: str, action: str) -> Counter:
        counter = self.hits[rule, action] = self._metrics.counter(
            "matchgate_matcher_hits_total",
            "Calls for which a rule's action was chosen.",
            **self._labels,
            rule=rule,
            action=action,
        )
        return counter

    def start_errors(self, rule: str) -> Counter:
        counter = self.errors[rule] = self._metrics.counter(
            "matchgate_matcher_errors_total",
            "CEL evaluations that failed in a rule, and so counted as false.",
            **self._labels,
            rule=rule,
        )
        return counter


class ErrorCount:
    """The evaluation errors of one rule, shared by its CEL predicates."""

    __slots__ = ("_counter", "_counters", "_rule")

    def __init__(self, counters: RuleCounters, rule: str) -> None:
        self._counters = counters
        self._rule = rule
        self._counter = counters.errors.get(rule)

    @property
    def value(self) -> int:
        return self._counter.value if self._counter else 0

    def add(self) -> None:
        if self._counter is None:
            self._counter = self._counters.start_errors(self._rule)
        self._counter.value += 1
