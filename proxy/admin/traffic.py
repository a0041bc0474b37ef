"""The totals from which the page's script works out rates."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from filters.core.base.metrics import DURATION_BOUNDS, Sample

MAX_ROWS = 2000
METRICS = (
    "matchgate_calls_total",
    "matchgate_call_duration_seconds",
    "matchgate_grpc_calls_total",
    "matchgate_grpc_call_duration_seconds",
)
_FINE = ("OK", "HTTP_1XX", "HTTP_2XX", "HTTP_3XX")


@dataclass(slots=True)
class _Row:
    errors: Counter[str] = field(default_factory=Counter)
    buckets: list[int] = field(default_factory=lambda: [0] * (len(DURATION_BOUNDS) + 1))


def totals(reports: Iterable[list[Sample]]) -> list[dict[str, object]]:
    """For each listener, with an empty `method`, and each of its methods; the busiest if there are many."""
    rows: dict[tuple[str, str, str], _Row] = {}
    for sample in (sample for report in reports for sample in report):
        labels = dict(sample.labels)
        service, method = labels.get("grpc_service", ""), labels.get("grpc_method", "")
        name = method if service == method else f"{service}/{method}"
        row = rows.setdefault((labels["listener"], name, labels.get("filter", "")), _Row())
        if sample.counts:
            row.buckets = [ours + theirs for ours, theirs in zip(row.buckets, sample.counts, strict=True)]
        elif labels["status"] not in _FINE:
            row.errors[labels["status"]] += int(sample.value)
    kept = sorted(rows, key=lambda key: (bool(key[1]), -sum(rows[key].buckets)))[:MAX_ROWS]
    return [
        {**dict(zip(("listener", "method", "filter"), key, strict=True))}
        | {"errors": rows[key].errors, "buckets": rows[key].buckets}
        for key in sorted(kept)
    ]
