"""Whoever sends a request to a cluster, and what it is told when no response comes."""

from typing import Final, NamedTuple

from mypy_extensions import trait

from filters.core.base.headers import Field, Headers
from proxy.stream.stream import Handler, Reset
from proxy.upstream.host import Host
from proxy.upstream.pool import Pool


class Failure(NamedTuple):
    cause: str  # a label of `matchgate_upstream_failures_total`
    detail: str = ""
    kind: str = ""  # for the client, where the cause does not say enough
    was_retried: bool = False


_RESET_KINDS: Final = {
    Reset.CONNECTION_LOST: "connection_termination",
    Reset.PROTOCOL_ERROR: "protocol_error",
    Reset.OVERLOADED: "protocol_error",  # the backend went over one of our limits
    Reset.INTERNAL: "local_reset",
}
UNSENDABLE: Final = "unsendable"


def reset_kind(cause: Reset) -> str:
    return _RESET_KINDS.get(cause, "remote_reset")


@trait
class Receiver(Handler):
    __slots__ = ()

    def fields_for(self, host: Host) -> list[Field]:
        """The request's headers, asked for again at each attempt."""
        raise NotImplementedError

    def on_retry(self, outcome: Headers | Failure) -> None:
        """A try came to this, and the policy allows another."""

    def branch_of(self, host: Host) -> Pool:
        """Where connections say who calls or whom, the pool of those that fit this request."""
        return host.pool.branch_for(Headers(self.fields_for(host)), None)

    def on_upstream_failure(self, failure: Failure) -> None:
        """There will be no response."""
        raise NotImplementedError
