"""Writes docs/fields.md from the tables that enforce it."""

import importlib
import pkgutil
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby

import config
import filters
from filters.core.chain.api import FilterType
from filters.core.reading.fields import Fields
from filters.core.reading.harmless import HARMLESS

# By the start of a message's full name. The first that fits counts.
_SECTIONS = {
    "Bootstrap": ("envoy.config.bootstrap.",),
    "Listeners": (
        "envoy.config.listener.",
        "envoy.extensions.filters.network.",
        "envoy.extensions.filters.listener.",
    ),
    "Routes": ("envoy.config.route.",),
    "Clusters": (
        "envoy.config.cluster.",
        "envoy.config.endpoint.",
        "envoy.extensions.clusters.",
        "envoy.extensions.load_balancing_policies.",
        "envoy.extensions.upstreams.",
    ),
    "TLS": ("envoy.extensions.transport_sockets.",),
    "Access logs": ("envoy.config.accesslog.", "envoy.extensions.access_loggers."),
    "HTTP filters": (
        "envoy.extensions.",
        "envoy.config.rbac.",
        "envoy.config.common.mutation_rules.",
    ),
    "Matchers and CEL": ("xds.", "envoy.type.matcher.", "envoy.config.common.matcher."),
    "Config sources and shared messages": ("",),
}

_INTRODUCTION = """# Supported fields

Matchgate implements the fields below. Any other field that is set rejects its resource, with its path,
unless it is among the [ignored ones](#ignored-with-a-warning). Where only some values of a field work, the
error names them. Messages that are read whole have no row: see [matchers](matchers.md) for `Matcher` and its
inputs, and [CEL](cel.md) for `CelExpression`. The pages of Matchgate's own filters list their settings.

This page is generated from the tables that the proxy checks config against:
`python -m config.report.supported > docs/fields.md`."""


def tables() -> Iterator[Fields]:
    """Every table that a module holds, by itself or in a filter type."""
    for package in (config, filters):
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            for value in vars(importlib.import_module(found.name)).values():
                if isinstance(value, FilterType):
                    yield value.fields
                elif isinstance(value, Fields):
                    yield value


def supported_fields() -> dict[str, list[str]]:
    """Each message's implemented fields, by its full name."""
    found: dict[str, dict[str, None]] = {}
    for table in tables():
        for name, fields in table.listing():
            found.setdefault(name, {}).update(dict.fromkeys(fields))
    return {name: list(found[name]) for name in sorted(found)}


def render() -> str:
    supported = supported_fields()
    ignored: dict[str, list[str]] = {}
    for full_name in sorted(HARMLESS):
        message, _, field = full_name.rpartition(".")
        ignored.setdefault(message, []).append(field)
    parts = [_INTRODUCTION]
    for title in _SECTIONS:
        members = {name: fields for name, fields in supported.items() if _section_of(name) == title}
        parts += [f"## {title}", _table(members)]
    parts += [
        "## Ignored with a warning",
        "These concern stats, labels and tuning. None changes a call's verdict or its route.",
        _table(ignored),
    ]
    return "\n\n".join(parts) + "\n"


def _section_of(name: str) -> str:
    return next(title for title, starts in _SECTIONS.items() if name.startswith(starts))


def _table(messages: Mapping[str, list[str]]) -> str:
    rows = ["| Message | Fields |", "| --- | --- |"]
    for package, names in groupby(messages, _package_of):
        rows.append(f"| **{package}** | |")
        rows += (f"| {name.removeprefix(package + '.')} | {_code(messages[name])} |" for name in names)
    return "\n".join(rows)


def _package_of(name: str) -> str:
    return ".".join(part for part in name.split(".") if not part[0].isupper())


def _code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


if __name__ == "__main__":
    print(render(), end="")
