"""The request headers that depend on which host an attempt goes to, or on which attempt it is."""

from dataclasses import dataclass
from typing import Final

from filters.core.base.call import Call
from filters.core.base.headers import Headers

ATTEMPT_COUNT: Final = b"x-envoy-attempt-count"
_HOST_KEPT: Final = object()


@dataclass(frozen=True, slots=True)
class AttemptHeaders:
    host_from_endpoint: bool = False
    keep_host: bool = False  # in `x-forwarded-host`
    scheme_from_upstream: bool = False
    count: bool = False

    def apply(self, call: Call, hostname: str, has_tls: bool, attempt: int) -> None:
        headers = call.request_headers
        if self.host_from_endpoint and hostname:
            # At a later attempt, `:authority` is no longer the client's.
            if self.keep_host and _HOST_KEPT not in call.state:
                call.state[_HOST_KEPT] = True
                keep_host(headers)
            headers.set(b":authority", hostname)
        if self.scheme_from_upstream:
            headers.set(b":scheme", b"https" if has_tls else b"http")
        if self.count:
            headers.set(ATTEMPT_COUNT, b"%d" % attempt)


def keep_host(headers: Headers) -> None:
    host, earlier = headers.index.get(b":authority", b""), headers.index.get(b"x-forwarded-host")
    if earlier is None:
        headers.set(b"x-forwarded-host", host)
    elif earlier.rpartition(b",")[2] != host:
        headers.set(b"x-forwarded-host", earlier + b"," + host)
