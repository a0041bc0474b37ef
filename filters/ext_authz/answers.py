"""Turns what a server asked for, over either protocol, into a decision that is safe to apply."""

import copy
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from urllib.parse import quote_from_bytes

from google.protobuf.struct_pb2 import Struct

from filters.core.base.headers import CONNECTION_HEADERS, Field, is_valid_name, is_valid_value
from filters.core.base.status import parse_status
from filters.core.base.verdict import Reply
from filters.core.reading.mutation_rules import MutationRules, Operation, is_system_header, is_well_formed
from filters.ext_authz.decision import Allow, Decision, Deny, Failure, Invalid
from filters.formats.header_edits import Action, Edit

MAX_CHANGES = 1000
# Envoy's default limits on a block of headers, for `enforce_response_header_limits`.
MAX_RESPONSE_HEADERS = 100
MAX_RESPONSE_HEADER_BYTES = 60 << 10

# These describe one hop or one body, so the server's own must not reach another peer.
_FRAMING_HEADERS = CONNECTION_HEADERS | {b"content-length", b"te"}
_OPERATIONS = {Action.ADD: Operation.APPEND, Action.JOIN: Operation.APPEND, Action.REMOVE: Operation.REMOVE}
_QUERY_PUNCTUATION = "!$'()*+,/:;=?@%"
_ENCODED_QUERY = re.compile(rb"(?:[A-Za-z0-9._~!$'()*+,/:;=?@-]|%[0-9A-Fa-f]{2})*")


class _RefusedError(Exception):
    pass


@dataclass(frozen=True, slots=True)
class Answers:
    rules: MutationRules
    validate: bool
    status_on_error: int
    max_body_bytes: int | None
    limit_headers: bool
    keep_metadata: bool

    def allow(
        self,
        request: Sequence[Edit],
        response: Sequence[Edit],
        query: Sequence[tuple[bytes, bytes | None]],
        metadata: Struct | None,
    ) -> Decision:
        if len(request) + len(response) + len(query) > MAX_CHANGES:
            return Invalid(f"it asked for more than {MAX_CHANGES} changes")
        try:
            request = _carried(request)
            permitted = [change for change in request if self._permits(*change)]
            response = [change for change in _carried(response) if not is_system_header(change[1])]
            query = [(self._encoded(name), value and self._encoded(value)) for name, value in query]
        except _RefusedError as error:
            return Invalid(str(error))
        # Envoy's order: on a request what is set comes first, and on a response what is added.
        permitted.sort(key=lambda change: -1 if change[0] is Action.SET else change[0])
        return Allow(
            tuple(permitted),
            tuple(sorted(response, key=itemgetter(0))),
            tuple(query),
            self._kept(metadata),
            len(request) - len(permitted),
        )

    def deny(
        self,
        status: int,
        headers: Sequence[tuple[bytes, bytes]],
        body: bytes,
        lasting: bool,
        metadata: Struct | None,
    ) -> Decision:
        if self.validate and not all(_is_valid(name, value) for name, value in headers):
            return Invalid("its denial holds a header that is not valid")
        reply = self._reply(status if 200 <= status < 600 else 403, headers, body, "ext_authz_denied")
        return Deny(reply, lasting, self._kept(metadata))

    def error(self, status: int, headers: Sequence[tuple[bytes, bytes]], body: bytes) -> Decision:
        status = status if 200 <= status < 600 else self.status_on_error
        return Failure(
            "it sent an error_response", True, self._reply(status, headers, body, "ext_authz_error")
        )

    def _kept(self, metadata: Struct | None) -> Struct | None:
        """A copy, since a part of a message keeps all of it in memory, and a decision may be cached."""
        return copy.deepcopy(metadata) if metadata and self.keep_metadata else None

    def _reply(self, status: int, headers: Sequence[tuple[bytes, bytes]], body: bytes, reason: str) -> Reply:
        fields = [
            (name, value.strip(b" \t"), False)
            for name, value in headers[:MAX_CHANGES]
            if _is_valid(name, value) and name not in _FRAMING_HEADERS and not is_system_header(name)
        ]
        # A server may choose the gRPC status with a header, but a refusal never looks like success.
        chosen = [parse_status(value) for name, value, _ in fields if name == b"grpc-status"]
        fields = [field for field in fields if field[0] != b"grpc-status"]
        while self.limit_headers and exceeds_header_limits(fields):
            fields.pop()
        grpc_status = chosen[-1] if chosen and chosen[-1] else None
        return Reply(status, body[: self.max_body_bytes], reason, grpc_status, tuple(fields))

    def _permits(self, action: Action, name: bytes, value: bytes) -> bool:
        if self.rules.allows(_OPERATIONS.get(action, Operation.SET), name, value):
            return True
        if self.rules.disallow_is_error:
            raise _RefusedError(f"the mutation rules forbid its change to {name[:100]!r}")
        return False

    def _encoded(self, text: bytes) -> bytes:
        if self.validate and not _ENCODED_QUERY.fullmatch(text):
            raise _RefusedError("it set a query parameter that is not URL-encoded")
        return quote_from_bytes(text, _QUERY_PUNCTUATION).encode()


def exceeds_header_limits(fields: Sequence[Field]) -> bool:
    return (
        len(fields) > MAX_RESPONSE_HEADERS
        or sum(len(name) + len(value) for name, value, _ in fields) > MAX_RESPONSE_HEADER_BYTES
    )


def _is_valid(name: bytes, value: bytes) -> bool:
    return is_valid_name(name) and is_valid_value(value) and is_well_formed(name, value)


def _carried(changes: Iterable[Edit]) -> list[Edit]:
    """Skipping a header that is not valid would leave the client's own value in its place, so it raises."""
    kept = []
    for change in changes:
        action, name, value = change
        if action is not Action.REMOVE and not _is_valid(name, value):
            raise _RefusedError(f"its header {name[:100]!r} has a name or value that is not valid")
        if name not in _FRAMING_HEADERS and name != b":status":
            kept.append(change)
    return kept
