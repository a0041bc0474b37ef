"""Writing a head. Whatever the fields hold, the peer reads one head, framed as the engine has decided."""

from http import HTTPStatus
from typing import Final

from filters.core.base.headers import CONNECTION_HEADERS, Field
from proxy.http1.parsing import MAX_LENGTH_DIGITS, UNSTATED
from proxy.http1.spelling import spelling_of
from proxy.stream.engine import UnsendableError

_NOT_COPIED: Final = CONNECTION_HEADERS | {b"content-length", b"host"}
_PHRASES: Final = {b"%d" % status: status.phrase.encode() for status in HTTPStatus} | {
    b"413": b"Payload Too Large",
    b"414": b"URI Too Long",
    b"416": b"Range Not Satisfiable",
    b"422": b"Unprocessable Entity",
}
_STATUS_LINES: Final = {status: b"HTTP/1.1 %s %s" % (status, phrase) for status, phrase in _PHRASES.items()}


class Draft:
    """A message's fields as lines. Those that frame it or belong in its first line are set aside."""

    def __init__(self, fields: list[Field], proper_case: bool) -> None:
        self.method = self.scheme = self.authority = self.path = self.status = self.upgrade = b""
        self.length = UNSTATED
        self._proper_case = proper_case
        self._host_name = b"host"
        self._length_name = b"content-length"
        self._parts: list[bytes] = [b""]
        for name, value, _ in fields:
            if name[0] == 0x3A:
                self._set_aside(name, value)
            elif name not in _NOT_COPIED:
                self.add(name, value)
            elif name == b"upgrade":
                self.upgrade = value
            elif name == b"content-length" and value.isdigit() and len(value) <= MAX_LENGTH_DIGITS:
                self.length, self._length_name = int(value), name

    def add(self, name: bytes, value: bytes) -> None:
        parts = self._parts
        parts.append(b"\r\n")
        parts.append(self._spell(name))
        parts.append(b": ")
        parts.append(value)

    def add_length(self, length: int) -> None:
        self.add(self._length_name, str(length).encode())

    def add_upgrade(self) -> None:
        self.add(b"connection", b"upgrade")
        self.add(b"upgrade", self.upgrade)

    def as_request(self, target: bytes) -> bytes:
        host = self._spell(self._host_name)
        start = b"".join([self.method, b" ", target, b" HTTP/1.1\r\n", host, b": ", self.authority])
        return self.after(start, 2)

    def as_response(self, is_old: bool) -> bytes:
        status = self.status
        start = _STATUS_LINES.get(status)
        if start is None or is_old or type(status) is not bytes:
            phrase = spelling_of(status, _PHRASES.get(status, b"Unknown"))
            start = b" ".join([b"HTTP/1.0" if is_old else b"HTTP/1.1", status, phrase])
        return self.after(start, 1)

    def after(self, start: bytes, start_lines: int) -> bytes:
        """Raises UnsendableError."""
        parts = self._parts
        lines = start_lines + len(parts) // 4 + 1
        parts[0] = start
        parts.append(b"\r\n\r\n")
        text = b"".join(parts)
        if text.count(b"\n") != lines or text.count(b"\r") != lines:
            raise UnsendableError("a header holds a line break")
        return text

    def _spell(self, name: bytes) -> bytes:
        usual = name.title() if self._proper_case else name
        return usual if type(name) is bytes else spelling_of(name, usual)

    def _set_aside(self, name: bytes, value: bytes) -> None:
        if name == b":status":
            self.status = value
        elif name == b":method":
            self.method = value
        elif name == b":path":
            self.path = value
        elif name == b":scheme":
            self.scheme = value
        elif name == b":authority":
            self.authority = value
            if type(name) is not bytes:
                self._host_name = name


def refusal(status: int, proper_case: bool) -> bytes:
    """For a request that no call was made of."""
    code = b"%d" % status
    fields = [(b":status", code, False), (b"content-type", b"text/plain", False)]
    draft = Draft(fields, proper_case)
    draft.add_length(len(_PHRASES[code]))
    draft.add(b"connection", b"close")
    return draft.as_response(False) + _PHRASES[code]
