"""One connection's way through its listener's filters and limits, and its line in the listener's log.

A listener that has none of these makes no gate.
"""

from dataclasses import replace
from time import monotonic

from config.resources.listeners.listener import FilterChain, Listener
from config.resources.listeners.screening import Screening
from filters.core.base.call import Connection
from filters.core.base.headers import Headers, to_text
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import NOWHERE, Exchange, Hooks
from proxy.call.generation import Generation
from proxy.net.fingerprints import ja3, ja4
from proxy.net.headcounts import Headcounts, key_for
from proxy.net.hello import Hello
from proxy.net.proxy_protocol import read_header

_NO_HOOKS = Hooks((), (), ())
_NO_CHAIN = Reply.grpc(Status.UNAVAILABLE, "", reason="filter_chain_not_found")


class RefusedError(Exception):
    def __init__(self, cause: str, reason: str, delay: float = 0.0) -> None:
        self.cause, self.reason, self.delay = cause, reason, delay


class Gate:
    """Its methods raise RefusedError."""

    def __init__(
        self, listener: Listener, screening: Screening, info: Connection, counts: Headcounts
    ) -> None:
        self._screening, self._counts = screening, counts
        self._greeting = listener.greeting
        self.reads_header = self.wants_header = screening.header is not None
        self._received = bytearray()
        self._counted: list[bytes] | None = None
        # Stands for the connection in log formats, which are written for calls.
        self._entry = Exchange(Headers([]), True, info, _NO_HOOKS, NOWHERE)
        self._entry.site = listener.greeting.site
        self.record = self._entry.record
        self.record.occasion = "TcpConnectionEnd"

    def take_header(self, data: bytes, info: Connection) -> tuple[bytes, Connection]:
        """What follows the header, and the connection as the header tells it. Until then, `wants_header`."""
        expected, greeting = self._screening.header, self._greeting
        assert expected is not None
        waited = monotonic() - self.record.started
        is_over = greeting.outlasts_filters and 0 < (greeting.filters_timeout or 0) < waited
        self._received += data
        try:
            header = read_header(self._received, () if is_over else expected.versions)
        except ValueError as error:
            raise RefusedError("proxy_protocol", f"the PROXY header is refused: {error}") from None
        if header is None:
            return b"", info
        if not (header.size or expected.is_optional or is_over):
            raise RefusedError("proxy_protocol", "the client sent no PROXY header of an allowed version")
        self.wants_header = False
        rest, self._received = bytes(self._received[header.size :]), bytearray()
        if header.ends is None:
            return rest, info
        keys = expected.metadata_keys
        # The first TLV of a type counts.
        noted = tuple(
            (*keys[kind], to_text(value)) for kind, value in dict(header.tlvs[::-1]).items() if kind in keys
        )
        passed = tuple(tlv for tlv in header.tlvs if tlv[0] in expected.passed_types)
        return rest, Connection(*header.ends, info.id, direct=info, proxy_tlvs=passed, metadata=noted)

    def inspect(self, hello: Hello, info: Connection) -> Connection:
        """Takes an empty hello from a client that began with something else."""
        inspection = self._screening.inspection
        if not hello.size:
            if inspection.needs_hello:
                raise RefusedError("tls", "the client did not begin with a TLS hello")
            return info
        if 0 < inspection.max_hello_bytes < hello.size:
            raise RefusedError("tls", "the hello is over max_client_hello_size")
        return replace(
            info, ja3=ja3(hello) if inspection.ja3 else "", ja4=ja4(hello) if inspection.ja4 else ""
        )

    def enter_early(self, listener: Listener, info: Connection) -> None:
        """Where addresses alone choose the chain, a client that sends nothing counts too."""
        if self._screening.limits and not self.wants_header:
            matches = (*(chain.match for chain in listener.chains), *listener.greeting.dead_ends)
            if not any(match is not None and match.needs_hello for match in matches):
                self.enter(listener.chain_for(info, False))

    def enter(self, chain: FilterChain | None) -> None:
        """Counts the connection against its chain's limits, once."""
        if chain is None:
            self._entry.local_reply = _NO_CHAIN
        elif self._counted is None:
            self._counted = []
            for limit in self._screening.limits.get(chain.match, ()):
                counted = key_for(limit.name)
                if self._counts.total(counted) >= limit.most:
                    raise RefusedError("connection_limit", "its filter chain is full", limit.delay)
                self._counts.add(counted, 1)
                self._counted.append(counted)

    def leave(self, listener: Listener, info: Connection, generation: Generation) -> None:
        for counted in self._counted or ():
            self._counts.add(counted, -1)
        entry = self._entry
        entry.connection, entry.remote_address = info, info.source_address
        for namespace, key, value in info.metadata:
            entry.metadata.setdefault(namespace, {})[key] = value
        generation.write_logs((listener.greeting.screening or Screening()).logs, entry)
