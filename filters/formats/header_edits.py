"""The one way to change a header, whether config or a side server asks for it."""

from collections.abc import Iterable
from enum import IntEnum

from envoy.config.core.v3.base_pb2 import HeaderValueOption

from filters.core.base.headers import Headers, lookup_name, to_bytes


class Action(IntEnum):
    """Envoy applies a server's changes to a response in this order."""

    ADD = 0  # another copy
    SET = 1
    JOIN = 2  # to the first copy with a comma, if the header is there
    ADD_IF_ABSENT = 3
    SET_IF_PRESENT = 4
    REMOVE = 5


Edit = tuple[Action, bytes, bytes]

# An enum's member takes several times as long to look up as a global.
_ADD, _SET, _JOIN, _ADD_IF_ABSENT, _SET_IF_PRESENT, _REMOVE = Action
_BY_APPEND_ACTION = {
    HeaderValueOption.APPEND_IF_EXISTS_OR_ADD: Action.ADD,
    HeaderValueOption.ADD_IF_ABSENT: Action.ADD_IF_ABSENT,
    HeaderValueOption.OVERWRITE_IF_EXISTS: Action.SET_IF_PRESENT,
    HeaderValueOption.OVERWRITE_IF_EXISTS_OR_ADD: Action.SET,
}


def action_of(option: HeaderValueOption) -> Action | None:
    """What `append` says, or else `append_action`. None if that is not a known one."""
    if option.HasField("append"):
        return Action.ADD if option.append.value else Action.SET
    return _BY_APPEND_ACTION.get(option.append_action)


def edit_header(headers: Headers, action: Action, name: bytes, value: bytes) -> None:
    if action is _SET:
        headers.set(name, value)
    elif action is _ADD:
        headers.add(name, value)
    elif action is _REMOVE:
        headers.remove(name)
    elif lookup_name(name) not in headers.index:
        if action is _ADD_IF_ABSENT:
            headers.add(name, value)
    elif action is _JOIN:
        first, *others = map(to_bytes, headers.get_all(name))
        headers.set(name, first + b"," + value if first else value)
        for other in others:
            headers.add(name, other)
    elif action is _SET_IF_PRESENT:
        headers.set(name, value)


def edit_headers(headers: Headers, edits: Iterable[Edit]) -> None:
    for action, name, value in edits:
        edit_header(headers, action, name, value)
