"""Prometheus' text format."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, groupby

from filters.core.base.metrics import Labels, Sample

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_HELP_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n"})
_LABEL_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})


def exposition(samples: Iterable[Sample]) -> bytes:
    lines: list[str] = []
    for name, group in groupby(sorted(samples, key=lambda s: (s.name, s.labels)), lambda s: s.name):
        family = list(group)
        lines += f"# HELP {name} {family[0].help.translate(_HELP_ESCAPES)}", f"# TYPE {name} {family[0].kind}"
        for sample in family:
            lines += (
                _histogram(sample)
                if sample.kind == "histogram"
                else [_line(name, sample.labels, sample.value)]
            )
    return "".join(line + "\n" for line in lines).encode(errors="replace")


def _histogram(sample: Sample) -> Iterator[str]:
    bounds = [*(f"{bound:g}" for bound in sample.bounds), "+Inf"]
    for bound, count in zip(bounds, accumulate(sample.counts), strict=True):
        yield _line(f"{sample.name}_bucket", (*sample.labels, ("le", bound)), count)
    yield _line(f"{sample.name}_sum", sample.labels, sample.value)
    yield _line(f"{sample.name}_count", sample.labels, sum(sample.counts))


def _line(name: str, labels: Labels, value: float) -> str:
    pairs = ",".join(f'{label}="{text.translate(_LABEL_ESCAPES)}"' for label, text in labels)
    return f"{name}{{{pairs}}} {value}" if pairs else f"{name} {value}"
