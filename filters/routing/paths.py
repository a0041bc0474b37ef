"""Which paths and authorities may reach a backend, and in what form."""

import re
from dataclasses import dataclass

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply

# No empty or dot segment, and nothing that a server could decode, cut off or take for a separator.
_PLAIN = re.compile(rb"(?:/(?!\.\.?(?:/|\Z))[A-Za-z0-9._~:@!$&'()*+,=-]+){2,}")
# RFC 3986's host and port. There is no userinfo in HTTP/2 (RFC 9113, 8.3.1).
_AUTHORITY = re.compile(rb"[A-Za-z0-9._~%:\[\]!$&'()*+,;=-]+")
_ESCAPED_SLASH = re.compile(rb"%2[fF]|%5[cC]")
_ESCAPE = re.compile(rb"%([0-9a-fA-F]{2})")
_UNRESERVED = re.compile(rb"[A-Za-z0-9._~-]")
_SLASHES = re.compile(rb"//+")

# In a call's state, if `PathOptions` changed its path.
PATH_AS_SENT = "path as sent"

NOT_PLAIN = Reply(400, b"a gRPC path must be a plain /service/method", "path_not_plain")
BAD_AUTHORITY = Reply(400, b"the :authority holds a forbidden character", "invalid_authority")
_BAD_PATH = Reply(400, reason="path_normalization_failed")


def is_plain(path: bytes) -> bool:
    return _PLAIN.fullmatch(path) is not None


def is_authority(text: bytes) -> bool:
    return _AUTHORITY.fullmatch(text) is not None


def claims_grpc(headers: Headers) -> bool:
    """Wider than `Call.is_grpc`, because some servers are more lenient than the gRPC protocol."""
    return any(f[0] == b"content-type" and f[1][:16].lower() == b"application/grpc" for f in headers.fields)


@dataclass(frozen=True, slots=True)
class PathOptions:
    """Envoy's options, for requests that are not gRPC. None of them changes a plain path."""

    normalize: bool = False
    merge_slashes: bool = False
    escaped_slashes: str = "KEEP_UNCHANGED"

    def apply(self, target: bytes) -> bytes | Reply:
        if not target.startswith(b"/"):
            return Reply(404, reason="absolute_path_rejected")
        if b"#" in target:
            return _BAD_PATH
        path, mark, query = target.partition(b"?")
        redirect = False
        if self.escaped_slashes != "KEEP_UNCHANGED" and _ESCAPED_SLASH.search(path):
            if self.escaped_slashes == "REJECT_REQUEST":
                return _BAD_PATH
            redirect = self.escaped_slashes == "UNESCAPE_AND_REDIRECT"
            path = _ESCAPED_SLASH.sub(lambda match: bytes([int(match[0][1:], 16)]), path)
        if self.normalize:
            if b"%00" in path:
                return _BAD_PATH
            path = _without_dot_segments(_ESCAPE.sub(_decode_unreserved, path.replace(b"\\", b"/")))
        if self.merge_slashes:
            path = _SLASHES.sub(b"/", path)
        target = path + mark + query
        if redirect:
            return Reply(307, reason="path_normalization_failed", headers=((b"location", target, False),))
        return target


def _decode_unreserved(escape: re.Match[bytes]) -> bytes:
    character = bytes([int(escape[1], 16)])
    return character if _UNRESERVED.fullmatch(character) else escape[0]


def _without_dot_segments(path: bytes) -> bytes:
    segments = path.split(b"/")[1:]
    kept: list[bytes] = []
    for segment in segments:
        if segment == b"..":
            del kept[-1:]
        elif segment != b".":
            kept.append(segment)
    if segments[-1] in (b".", b".."):
        kept.append(b"")
    return b"/" + b"/".join(kept)
