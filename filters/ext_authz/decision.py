"""What a check comes to. A decision belongs to no call, so a cache can apply one to many."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from filters.core.base.headers import Headers, to_bytes
from filters.core.base.verdict import Reply


class Action(IntEnum):
    """What a change does to a header."""

    ADD = 0  # another copy
    SET = 1
    JOIN = 2  # to the value with a comma, if the header is there
    ADD_IF_ABSENT = 3
    SET_IF_PRESENT = 4
    REMOVE = 5


Change = tuple[Action, bytes, bytes]


@dataclass(slots=True)
class Allow:
    request_changes: tuple[Change, ...] = ()
    response_changes: tuple[Change, ...] = ()
    query_changes: tuple[tuple[bytes, bytes | None], ...] = ()  # None removes the parameter
    metadata: Any = None  # a `Struct`
    rejected_changes: int = 0  # by the mutation rules


@dataclass(slots=True)
class Deny:
    reply: Reply
    # A verdict on the caller, as opposed to the server's own trouble or a complaint about this one request.
    is_lasting: bool
    metadata: Any = None


@dataclass(slots=True)
class Invalid:
    """The server answered, but asked for a change that cannot or may not be made."""

    cause: str


@dataclass(slots=True)
class Failure:
    """The server gave no verdict."""

    cause: str
    # Only an outage may fail open. Anything that the client could have brought about is not one.
    is_outage: bool
    reply: Reply | None = None  # from `error_response`


Decision = Allow | Deny | Invalid | Failure

PLAIN_ALLOW = Allow()


def change_headers(headers: Headers, changes: tuple[Change, ...]) -> None:
    for action, name, value in changes:
        if action is Action.SET:
            headers.set(name, value)
        elif action is Action.ADD:
            headers.add(name, value)
        elif action is Action.REMOVE:
            headers.remove(name)
        elif (earlier := headers.get(name)) is None:
            if action is Action.ADD_IF_ABSENT:
                headers.add(name, value)
        elif action is Action.JOIN:
            headers.set(name, to_bytes(earlier) + b"," + value if earlier else value)
        elif action is Action.SET_IF_PRESENT:
            headers.set(name, value)


def change_query(headers: Headers, changes: tuple[tuple[bytes, bytes | None], ...]) -> None:
    """As Envoy does, this sorts the parameters by name, and neither decodes nor encodes them."""
    path, _, query = headers.index.get(b":path", b"/").partition(b"?")
    parameters: dict[bytes, list[bytes]] = {}
    for pair in filter(None, query.split(b"&")):
        name, _, earlier = pair.partition(b"=")
        parameters.setdefault(name, []).append(earlier)
    for name, change in changes:
        parameters[name] = [] if change is None else [change]
    query = b"&".join(name + b"=" + value for name in sorted(parameters) for value in parameters[name])
    headers.set(b":path", path + b"?" + query if query else path)
