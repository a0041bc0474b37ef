"""What a check comes to. A decision belongs to no call, so a cache can apply one to many."""

from dataclasses import dataclass

from google.protobuf.struct_pb2 import Struct

from filters.core.base.headers import Headers
from filters.core.base.query import query_pairs
from filters.core.base.verdict import Reply
from filters.formats.header_edits import Edit


@dataclass(slots=True)
class Allow:
    request_changes: tuple[Edit, ...] = ()
    response_changes: tuple[Edit, ...] = ()
    query_changes: tuple[tuple[bytes, bytes | None], ...] = ()  # None removes the parameter
    metadata: Struct | None = None
    rejected_changes: int = 0  # by the mutation rules


@dataclass(slots=True)
class Deny:
    reply: Reply
    # A verdict on the caller, as opposed to the server's own trouble or a complaint about this one request.
    is_lasting: bool
    metadata: Struct | None = None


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


def change_query(headers: Headers, changes: tuple[tuple[bytes, bytes | None], ...]) -> None:
    """As Envoy does, this sorts the parameters by name, and neither decodes nor encodes them."""
    target = headers.index.get(b":path", b"/")
    path = target.partition(b"?")[0]
    parameters: dict[bytes, list[bytes]] = {}
    for name, earlier in query_pairs(target):
        parameters.setdefault(name, []).append(earlier)
    for name, change in changes:
        parameters[name] = [] if change is None else [change]
    query = b"&".join(name + b"=" + value for name in sorted(parameters) for value in parameters[name])
    headers.set(b":path", path + b"?" + query if query else path)
