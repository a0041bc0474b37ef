"""Reading a head. httptools sees each one whole, so a single parser serves all connections.

A fault's reason never quotes the peer, so it is safe in logs.
"""

import re
from typing import Final

from httptools import HttpParserError, HttpParserUpgrade, HttpRequestParser, HttpResponseParser

from filters.core.base.headers import CONNECTION_HEADERS, Field, Headers
from proxy.http1.spelling import spelled

# In place of a body's length.
CHUNKED: Final = -1
UNTIL_CLOSE: Final = -2
UNSTATED: Final = -3

MAX_LENGTH_DIGITS: Final = 18
MAX_CONNECTION_OPTIONS: Final = 9

TOKEN: Final = re.compile(rb"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
_OF_THIS_HOP: Final = CONNECTION_HEADERS | {b"host", b"te"}
# A client could otherwise have us remove what a proxy before us has said about it.
_NEVER_OF_ONE_HOP: Final = frozenset({b"x-forwarded-for", b"x-forwarded-host", b"x-forwarded-proto", b"host"})
_NOT_TRAILERS: Final = _OF_THIS_HOP | {b"content-length"}
_COMPRESSED: Final = re.compile(rb"(?:gzip|deflate|compress|br)[ \t]*,[ \t]*chunked")
# httptools refuses bytes beyond ASCII in a target, which curl sends and Envoy takes.
AS_ASCII: Final = bytes(range(0x80)) + b"-" * 0x80
_FILLER: Final = b"-" * (16 << 10)
_NO_OPTIONS: Final[list[bytes]] = []


class MessageError(Exception):
    def __init__(self, reason: str, status: int = 400) -> None:
        super().__init__(reason)
        self.reason = reason
        self.status = status


class Head:
    """The header lines of one message, as httptools reports them."""

    def __init__(self) -> None:
        self.fields: list[Field] = []  # end to end
        self.of_hop: list[Field] = []
        self.keeps_case = False
        # What `settle` finds.
        self.length = UNSTATED
        self.options = _NO_OPTIONS  # of `connection`
        self.upgrade = b""
        self.hosts: list[Field] = []

    def on_header(self, name: bytes, value: bytes) -> None:
        key = name.lower()
        if self.keeps_case:
            key = spelled(key, name)
        if value and value[-1] <= 0x20:
            value = value.rstrip(b" \t")
        if key in _OF_THIS_HOP:
            self.of_hop.append((key, value, False))
            return
        if key == b"content-length":
            if not value.isdigit() or len(value) > MAX_LENGTH_DIGITS or self.length != UNSTATED:
                raise MessageError("content-length is not one number")
            self.length = int(value)
        self.fields.append((key, value, False))

    def settle(self, allows_chunked_length: bool) -> None:
        """Acts on the headers that concern only this connection (RFC 9110, 7.6.1)."""
        codings: list[bytes] = []
        takes_trailers = False
        for field in self.of_hop:
            name, value, _ = field
            if name == b"host":
                self.hosts.append(field)
            elif name == b"connection":
                self.options = self.options + tokens(value)
            elif name == b"transfer-encoding":
                codings.append(value.lower())
            elif name == b"upgrade":
                self.upgrade = self.upgrade + b"," + value if self.upgrade else value
            elif name == b"te":
                takes_trailers = takes_trailers or b"trailers" in tokens(value)
        if codings:
            self._settle_coding(b",".join(codings), allows_chunked_length)
        if len(self.options) > MAX_CONNECTION_OPTIONS:
            raise MessageError("connection names too many headers")
        for option in self.options:
            if option in _NEVER_OF_ONE_HOP:
                raise MessageError("connection names a header that must be passed on")
            if option != b"keep-alive" and option != b"close":
                self.remove(option)
        if takes_trailers:
            self.fields.append((b"te", b"trailers", False))

    def remove(self, name: bytes) -> None:
        self.fields = [field for field in self.fields if field[0] != name]

    def as_headers(self, first: list[Field]) -> Headers:
        """`first` stands for the first line, and is used up."""
        first.extend(self.fields)
        index: dict[bytes, bytes] = {}
        for name, value, _ in first:
            index[name] = value
        is_simple = len(index) == len(first) and index.get(b"cookie") != b""
        return Headers(first, index if is_simple else None)

    def _settle_coding(self, coding: bytes, allows_length: bool) -> None:
        if self.length != UNSTATED:
            if not allows_length:
                raise MessageError("both content-length and transfer-encoding are set")
            self.remove(b"content-length")
            self.options = [*self.options, b"close"]  # RFC 9112, 6.1
        if coding != b"chunked":
            raise MessageError(
                "transfer-encoding is not chunked", 501 if _COMPRESSED.fullmatch(coding) else 400
            )
        self.length = CHUNKED


def tokens(value: bytes) -> list[bytes]:
    if b"," not in value:
        return [value.lower()]
    return [token.strip(b" \t") for token in value.lower().split(b",")]


def new_parser(listener: object, of_requests: bool) -> HttpRequestParser | HttpResponseParser:
    kind = HttpRequestParser if of_requests else HttpResponseParser
    parser = kind(listener)
    # `Head.settle` refuses the pair, unless config allows it. Whether to keep a connection is its own affair.
    parser.set_dangerous_leniencies(lenient_chunked_length=True, lenient_keep_alive=True)
    return parser


def feed(parser: HttpRequestParser | HttpResponseParser, data: bytes) -> bool:
    """False if the parser has stopped for an upgrade."""
    try:
        parser.feed_data(data)
    except HttpParserUpgrade:
        return False
    except HttpParserError as error:
        cause = error.__context__
        raise MessageError(cause.reason if isinstance(cause, MessageError) else str(error)) from None
    return True


class _Listener:
    def __init__(self) -> None:
        self.head = Head()
        self.has_ended = False

    def on_header(self, name: bytes, value: bytes) -> None:
        self.head.on_header(name, value)

    def on_message_complete(self) -> None:
        self.has_ended = True


class HeadParser:
    def __init__(self, of_requests: bool) -> None:
        self._of_requests = of_requests
        self._listener = _Listener()
        self._parser = new_parser(self._listener, of_requests)

    def parse(self, text: bytes, keeps_case: bool, max_count: int) -> Head:
        """`text` ends with its only empty line."""
        listener = self._listener
        listener.head = head = Head()
        listener.has_ended, head.keeps_case = False, keeps_case
        is_reusable = False
        try:
            is_reusable = feed(self._parser, text) and (listener.has_ended or self._skip_body(head.length))
        finally:
            if not is_reusable:  # it waits for a body, or has failed
                self._parser = new_parser(listener, self._of_requests)
        count = len(head.fields) + len(head.of_hop)
        if count > max_count:
            raise MessageError(f"more than {max_count} headers", 431)
        if text.count(b"\n") != count + 2:
            raise MessageError("a header line is folded, or lacks its CR")
        return head

    def _skip_body(self, length: int) -> bool:
        """Gives the parser a stand-in for a short body, which costs less than a new parser."""
        try:
            return (
                0 < length <= len(_FILLER)
                and feed(self._parser, _FILLER[:length])
                and self._listener.has_ended
            )
        except MessageError:  # it is chunked as well
            return False


REQUESTS: Final = HeadParser(True)
RESPONSES: Final = HeadParser(False)


def parse_trailers(lines: bytes, keeps_case: bool, max_count: int) -> Headers:
    head = RESPONSES.parse(b"HTTP/1.1 200 OK\r\n" + lines, keeps_case, max_count)
    return Headers([field for field in head.fields if field[0] not in _NOT_TRAILERS])
