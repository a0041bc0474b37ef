"""The results as Markdown tables and as a chart."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import NamedTuple

from loadtest.benchmarks.versus.contenders import OURS, THEIRS
from loadtest.benchmarks.versus.measuring import Figures
from loadtest.benchmarks.versus.workloads import Workload

Results = Mapping[Workload, Figures]

# For each load: the figures that are compared, with their names and units.
_COMPARED = {
    "serial": [("p50", "added latency, p50", "µs"), ("p99", "added latency, p99", "µs")],
    "messages": [("cpu", "CPU per echoed message", "µs")],
    "large": [("cpu", "CPU per 2 MiB relayed", "µs")],
    "idle": [("each", "memory per stream", "KiB")],
}
_PER_CALL = [("cpu", "CPU per call", "µs")]


class Comparison(NamedTuple):
    title: str
    measure: str
    unit: str
    target: float | None
    ours: float
    theirs: float

    @property
    def ratio(self) -> float:
        return self.ours / self.theirs if self.theirs > 0 else float("inf")

    @property
    def is_missed(self) -> bool:
        return self.target is not None and self.ratio > self.target


def compare(results: Results) -> Iterator[Comparison]:
    for workload, figures in results.items():
        for at, (figure, measure, unit) in enumerate(_COMPARED.get(workload.load, _PER_CALL)):
            target = workload.targets[at] if workload.targets else None
            costs = (figures[name][figure] for name in (OURS, THEIRS))
            yield Comparison(workload.title, measure, unit, target, *costs)


def ratio_table(results: Results) -> str:
    rows = [
        (
            each.title,
            each.measure,
            f"{_number(each.ours)} {each.unit}",
            f"{_number(each.theirs)} {each.unit}",
            f"{each.ratio:.2f}x",
            "" if each.target is None else f"{each.target:g}x" + (", missed" if each.is_missed else ""),
        )
        for each in compare(results)
    ]
    return _table(("Workload", "Measure", OURS, THEIRS, "Ratio", "At most"), rows)


def detail_table(results: Results) -> str:
    columns = {
        "cpu": "CPU, µs",
        "rate": "Per second",
        "p50": "p50, µs",
        "p99": "p99, µs",
        "rss": "Memory, MiB",
    }
    rows = [
        ("" if at else workload.title, name, *(_number(each[c]) if c in each else "" for c in columns))
        for workload, figures in results.items()
        for at, (name, each) in enumerate(figures.items())
    ]
    return _table(("Workload", "Proxy", *columns.values()), rows)


def chart(results: Results) -> str:
    """A bar for each comparison, with Envoy at 1."""
    bars = list(compare(results))
    left, per_unit, row, top = 440, 155, 24, 46
    height = top + row * len(bars) + 12
    parts = [
        f'<rect width="820" height="{height}" fill="#fff"/>',
        _text(12, 22, "Matchgate's cost as a share of Envoy's; shorter is better", 'font-weight="bold"'),
        _text(left + per_unit, top - 8, "Envoy", 'text-anchor="middle" fill="#667085"'),
    ]
    for at, each in enumerate(bars):
        y, width = top + row * at, min(each.ratio, 2.1) * per_unit
        colour = "#b3261e" if each.ratio > 1 else "#2457c5"
        parts += [
            _text(left - 8, y + 14, f"{each.title}: {each.measure}", 'text-anchor="end"'),
            f'<rect x="{left}" y="{y}" width="{width:.0f}" height="18" rx="2" fill="{colour}"/>',
            _text(left + 2.1 * per_unit + 6, y + 14, f"{each.ratio:.2f}x", 'font-weight="bold"'),
        ]
    x = left + per_unit
    parts.append(f'<path d="M{x} {top - 4}V{height - 12}" stroke="#667085" stroke-dasharray="3"/>')
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="820" height="{height}" font-family="sans-serif"'
    )
    return "\n".join([f'{opening} font-size="12">', *parts, "</svg>\n"])


def _text(x: float, y: float, text: str, style: str) -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(text)}</text>'


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1f}"


def _table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [titles, ["---"] * len(titles), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
