"""Resuming sessions: what a listener allows, and the sessions that a cluster keeps."""

import ssl
from collections import deque
from dataclasses import dataclass

from envoy.extensions.transport_sockets.tls.v3.tls_pb2 import DownstreamTlsContext

from config.resources.tls import openssl
from config.resources.tls.parameters import NEEDS_LIBRARY
from filters.core.reading.errors import Where
from filters.core.reading.values import seconds

MAX_SERVER_NAMES = 256
MAX_SESSIONS_PER_NAME = 64


@dataclass(frozen=True, slots=True)
class Resumption:
    by_ticket: bool = True
    by_cache: bool = True  # TLS 1.2 only
    timeout: int = 0  # zero is OpenSSL's two hours

    def apply(self, context: ssl.SSLContext) -> None:
        if not self.by_ticket:
            context.options |= ssl.OP_NO_TICKET
            # Or TLS 1.3 would send tickets that name an entry of the cache.
            context.num_tickets = 0
        elif context.protocol == ssl.PROTOCOL_TLS_SERVER:
            context.num_tickets = 1  # OpenSSL would make two, and each handshake brings a new one
        if (library := openssl.library()) is not None:
            if not self.by_cache:
                library.turn_off_session_cache(context)
            if self.timeout:
                library.set_session_timeout(context, self.timeout)


def read_resumption(message: DownstreamTlsContext, where: Where) -> Resumption:
    timeout = int(seconds(message, "session_timeout", where))
    if timeout >= 1 << 32:
        raise (where / "session_timeout").error("this duration is out of range")
    no_cache = message.disable_stateful_session_resumption
    if (timeout or no_cache) and openssl.library() is None:
        raise (where / ("session_timeout" if timeout else "disable_stateful_session_resumption")).error(
            NEEDS_LIBRARY
        )
    return Resumption(not message.disable_stateless_session_resumption, not no_cache, timeout)


class Sessions:
    """The newest sessions that one context has had with backends, by server name."""

    def __init__(self, per_name: int) -> None:
        self._per_name = min(per_name, MAX_SESSIONS_PER_NAME)
        self._by_name: dict[str, deque[tuple[ssl.SSLSession, bool]]] = {}

    def keep(self, server_name: str, connection: ssl.SSLObject) -> None:
        if not self._per_name or (session := connection.session) is None:
            return
        is_single_use = connection.version() == "TLSv1.3"  # RFC 8446, C.4
        if is_single_use and not session.has_ticket:
            return
        kept = self._by_name[server_name] = self._by_name.pop(server_name, deque(maxlen=self._per_name))
        kept.append((session, is_single_use))
        if len(self._by_name) > MAX_SERVER_NAMES:
            del self._by_name[next(iter(self._by_name))]

    def take(self, server_name: str) -> ssl.SSLSession | None:
        if not (kept := self._by_name.get(server_name)):
            return None
        session, is_single_use = kept[-1]
        if is_single_use:
            kept.pop()
        return session
