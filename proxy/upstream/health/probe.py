"""What every kind of health check has in common."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, Protocol

from config.resources.clusters.endpoints import Endpoint


class Result(NamedTuple):
    # Nothing for a pass. Otherwise ACTIVE for a wrong answer, PASSIVE for a call's response that asked
    # for it, NETWORK or NETWORK_TIMEOUT, as the event log has them.
    failure: str = ""
    detail: str = ""
    is_retriable: bool = False
    says_degraded: bool = False
    says_draining: bool = False
    http_status: int = 0

    @property
    def is_certain(self) -> bool:
        """A backend that answers that it is unwell is believed at once."""
        return self.failure in ("ACTIVE", "PASSIVE") and not self.is_retriable


class Probe(Protocol):
    """Asks one host, on a connection of its own."""

    async def ask(self) -> Result:
        """The caller limits the time."""

    def disconnect(self) -> None:
        """The next `ask`, if there is one, connects again."""


def checked_endpoint(endpoint: Endpoint) -> Endpoint:
    """Where a host's checks go. It changes only if they need another connection."""
    target = endpoint.check
    addresses = [target.address] if target.address else [endpoint.address, *endpoint.fallbacks]
    if target.port:
        addresses = [each if each.is_unix else each._replace(port=target.port) for each in addresses]
    return replace(
        endpoint,
        address=addresses[0],
        fallbacks=tuple(addresses[1:]),
        weight=1,
        priority=0,
        locality_weight=0,
        status="HEALTHY",
    )


def holds_in_order(data: bytes, blocks: Iterable[bytes]) -> bool:
    position = 0
    for block in blocks:
        if (position := data.find(block, position)) < 0:
            return False
        position += len(block)
    return True
