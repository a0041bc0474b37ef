"""What the gRPC and the HTTP way of checking have in common."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from filters.core.base.headers import to_text
from filters.core.chain.exchange import Exchange
from filters.core.reading.string_match import StringTest
from filters.ext_authz.body import Body
from filters.ext_authz.decision import Decision

DEFAULT_TIMEOUT = 0.2
PARTIAL_BODY_HEADER = b"x-envoy-auth-partial-body"
_ESCAPED_TO_MARK = {0xDC00 + byte: "!" for byte in range(0x80, 0x100)}

Result = TypeVar("Result")


class Service(Protocol):
    @property
    def cluster(self) -> str: ...

    def check(
        self, call: Exchange, body: Body | None, conclude: Callable[[Exchange, Decision], Result]
    ) -> asyncio.Future[Result]:
        """Reads `call` at once, and yields what `conclude` makes of the decision. It can be cancelled."""

    def metadata_of(self, call: Exchange) -> bytes:
        """The dynamic, route and gRPC metadata that a check of this call would carry."""


@dataclass(frozen=True, slots=True)
class HeaderChoice:
    """Which of the client's headers the server is shown, and how."""

    allowed: StringTest | None
    disallowed: StringTest | None
    raw: bool

    def forbids(self, name: bytes) -> bool:
        # Only the proxy may say whether the body is whole.
        return name == PARTIAL_BODY_HEADER or (self.disallowed is not None and self.disallowed(name))


def as_string(raw: bytes) -> str:
    """Each byte outside UTF-8 becomes `!`, as in Envoy. A server could not parse a string that held one."""
    return raw.decode() if raw.isascii() else to_text(raw).translate(_ESCAPED_TO_MARK)
