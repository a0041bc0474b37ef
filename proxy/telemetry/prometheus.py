"""Prometheus' text format."""

from collections.abc import Iterable, Iterator
from itertools import accumulate

from filters.core.base.metrics import Labels, Sample

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_HELP_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n"})
_LABEL_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})


def exposition(samples: Iterable[Sample]) -> bytes:
    """Works family by family, so that no single step holds the interpreter lock for long."""
    families: dict[str, list[Sample]] = {}
    for sample in samples:
        families.setdefault(sample.name, []).append(sample)
    return b"".join([_family(families[name]) for name in sorted(families)])


def _family(samples: list[Sample]) -> bytes:
    name, kind = samples[0].name, samples[0].kind
    lines = [f"# HELP {name} {samples[0].help.translate(_HELP_ESCAPES)}", f"# TYPE {name} {kind}"]
    for sample in sorted(samples, key=lambda each: "\0".join(text for pair in each.labels for text in pair)):
        lines += _histogram(sample) if kind == "histogram" else [_line(name, sample.labels, sample.value)]
    return "\n".join([*lines, ""]).encode(errors="replace")


def _histogram(sample: Sample) -> Iterator[str]:
    bounds = [*(f"{bound:g}" for bound in sample.bounds), "+Inf"]
    for bound, count in zip(bounds, accumulate(sample.counts), strict=True):
        yield _line(f"{sample.name}_bucket", (*sample.labels, ("le", bound)), count)
    yield _line(f"{sample.name}_sum", sample.labels, sample.value)
    yield _line(f"{sample.name}_count", sample.labels, sum(sample.counts))


def _line(name: str, labels: Labels, value: float) -> str:
    pairs = ",".join(f'{label}="{text.translate(_LABEL_ESCAPES)}"' for label, text in labels)
    return f"{name}{{{pairs}}} {value}" if pairs else f"{name} {value}"
