"""Ways to write a call that a backend might accept, but that would keep its messages from being checked."""

import posixpath
import re
from urllib.parse import unquote_to_bytes

from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply

# Anything else may name another codec (grpc-go reads `application/grpc;json` so) or another framing.
_PROTOBUF = (b"application/grpc", b"application/grpc+proto")
_AFTER_PATH = re.compile(rb"[?#\x00].*", re.DOTALL)
_PARAMETERS = re.compile(rb";[^/]*")

MISSPELT = Reply.grpc(
    Status.UNIMPLEMENTED, "this method must be called by its exact path", reason="message_policy_refused"
)
_NOT_PROTOBUF = Reply(
    415,
    b"this method takes only POST with content-type application/grpc, and no content-encoding or upgrade",
    "message_policy_refused",
    Status.UNIMPLEMENTED,
)


def loosest_reading(path: bytes) -> bytes:
    """What is left of a path once everything that some server ignores or normalises is gone."""
    decoded = _AFTER_PATH.sub(b"", unquote_to_bytes(_AFTER_PATH.sub(b"", path)))
    segments = _PARAMETERS.sub(b"", decoded).replace(b"\\", b"/")
    return posixpath.normpath(b"/" + segments.strip(b"/ \t")).lower()


def refusal(headers: Headers) -> Reply | None:
    """None if the body can only be gRPC messages in protobuf."""
    index = headers.index
    is_plain = (
        index.get(b"content-type") in _PROTOBUF
        and index.get(b":method") == b"POST"
        and index.get(b"content-encoding", b"identity") == b"identity"
        and b"upgrade" not in index  # no filter sees what goes through a tunnel
    )
    return None if is_plain else _NOT_PROTOBUF
