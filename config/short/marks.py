"""An expansion is JSON data in which marks say what each part was written as."""

import json
from typing import Any, NamedTuple

from config.loading.tree import LIST, MAPPING, NUMBER, PLAIN, QUOTED, Node, Tree
from config.short.shapes import Json, Spot, Text, Verbatim


class At(NamedTuple):
    """A mistake in `value` is reported at `spot`, unless a mark inside it says better. So is a `Text`."""

    spot: Spot
    value: Any


class Mark(NamedTuple):
    spot: Spot
    is_verbatim: bool


def typed(name: str, /, **fields: Any) -> Json:
    return {"@type": f"type.googleapis.com/{name}", **fields}


def extension(name: str, /, **fields: Any) -> Json:
    return typed(f"envoy.extensions.{name}", **fields)


def named(name: str, config: Any) -> Json:
    return {"name": name, "typed_config": config}


def graft(tree: Tree, value: Any, line: int, path: str, marks: dict[str, Mark]) -> Node:
    """Adds `value` to the file's own tree, and its marks by path. A key whose value is None is left out."""
    if isinstance(value, Verbatim):
        marks[path] = Mark(value.spot, True)
        return value.node
    if isinstance(value, At | Text):
        marks[path], line = Mark(value.spot, False), value.spot.line
    if isinstance(value, At):
        return graft(tree, value.value, line, path, marks)
    if isinstance(value, dict):
        children: list[Node] = []
        for name, item in value.items():
            if item is not None:
                node = graft(tree, item, line, f"{path}[{json.dumps(name)}]", marks)
                children += tree.add(QUOTED, tree.lines[node], str(name)), node
        return tree.add(MAPPING, line, "", children)
    if isinstance(value, list):
        items = [graft(tree, item, line, f"{path}[{at}]", marks) for at, item in enumerate(value)]
        return tree.add(LIST, line, "", items)
    if isinstance(value, str):
        return tree.add(QUOTED, line, str(value))
    return tree.add(PLAIN if isinstance(value, bool) else NUMBER, line, json.dumps(value))
