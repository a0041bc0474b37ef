"""Keeps a repeated header from getting a call past an entry, whose conditions would see the copies joined.

Matchgate's RBAC tests each copy. Before any other entry goes a filter that refuses the repeat.
"""

import re

from config.short import scope
from config.short.marks import extension, named, typed
from config.short.patterns import as_glob
from config.short.rules import Rule
from config.short.shapes import Json
from filters.cel.unparser import show_value
from filters.core.base.inline_headers import IN_REQUESTS

# These reach the backend as one field, which is what the conditions saw.
_NEVER_REPEATED = {"cookie", "host", *(name.decode() for name in IN_REQUESTS)}
_FIRST = "x-matchgate-first-"


def repeatable(rule: Rule) -> list[str]:
    """The headers whose values it reads by name, and of which a call can have several copies."""
    names = {name for condition in rule.conditions for name in condition.header_values}
    return sorted(name for name in names - _NEVER_REPEATED if re.fullmatch(r"[\w.-]+", name, re.ASCII))


def guard(rule: Rule) -> list[Json]:
    names = ["*"] if any(each.reads_any_header for each in rule.conditions) else repeatable(rule)
    if not names or (rule.entry.deny is not None and not rule.reads_message):
        return []
    value = {"headers": names, "methods": [as_glob(pattern) for pattern in rule.entry.method] or None}
    config = typed("xds.type.v3.TypedStruct", type_url="matchgate.SingleHeaders", value=value)
    return [named(rule.name_for_repeats, config)]


def first_copies(rule: Rule) -> tuple[list[str], Json, Json]:
    """For Envoy, whose `%REQ()%` reads only the first copy.

    Gives the headers that hold those, the filter that sets them, and a test of whether there were more.
    """
    mutations, tests = list[Json](), []
    for name in repeatable(rule):
        header = {"key": _FIRST + name, "value": f"%REQ({name})%"}
        mutations += {"remove": _FIRST + name}, {"append": {"header": header}}
        tests.append(f"{_value_of(name)} != {_value_of(_FIRST + name)}")
    mutation = extension(
        "filters.http.header_mutation.v3.HeaderMutation", mutations={"request_mutations": mutations}
    )
    setter = named(f"envoy.filters.http.header_mutation {rule.name_for_repeats}", mutation)
    return [_FIRST + name for name in repeatable(rule)], setter, scope.cel_holds(" || ".join(tests))


def _value_of(name: str) -> str:
    key = show_value(name)
    return f"({key} in request.headers ? request.headers[{key}] : '')"
