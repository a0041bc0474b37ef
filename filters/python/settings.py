"""Checks a filter's settings against what its file declares."""

import copy
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from filters.core.reading.errors import Problems, Where, did_you_mean
from filters.python.source import Source, describe, place_of

_TYPE_NAMES = {
    str: "a string",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    list: "a list",
    dict: "a mapping",
}


def read_values(source: Source, given: Mapping[str, Any], where: Where) -> dict[str, Any]:
    """One level of config: the filter's own `value`, or a route's."""
    values = {key: _with_ints(value) for key, value in given.items()}
    if source.declared is None:
        return values
    problems = Problems()
    for key, value in values.items():
        if key not in source.declared:
            problems.add(
                (where / key).error(f"{source.name} has no such setting{did_you_mean(key, source.declared)}")
            )
        elif (declared := source.declared[key]) is not None:
            wanted = declared if isinstance(declared, type) else type(declared)
            if wanted is float and type(value) is int:
                values[key] = float(value)
            elif type(value) is not wanted:
                problems.add((where / key).error(f"this must be {_TYPE_NAMES[wanted]}"))
    problems.raise_if_any()
    return values


def complete(source: Source, values: Mapping[str, Any], where: Where) -> Mapping[str, Any]:
    """Adds the defaults, and lets `on_settings` refuse the result or add to it."""
    declared = source.declared or {}
    problems = Problems()
    for key, default in declared.items():
        if isinstance(default, type) and key not in values:
            problems.add((where / key).error("this setting is required"))
    problems.raise_if_any()
    settings = copy.deepcopy({**declared, **values})
    if (hook := source.hooks.get("on_settings")) is not None:
        try:
            result = hook(settings)
        except (Exception, SystemExit) as error:
            cause = str(error) if type(error) is ValueError else describe(error)
            raise where.error(f"{cause} ({place_of(error, source.file)})") from None
        if result is not None:
            raise where.error(f"on_settings in {source.file} must change its argument or raise, not return")
    return MappingProxyType(settings)


def _with_ints(value: Any) -> Any:
    """A `Struct` holds every number as a float."""
    if isinstance(value, dict):
        return {key: _with_ints(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_ints(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
