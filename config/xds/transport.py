"""What the gRPC, REST and file transports have in common."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from envoy.config.core.v3.base_pb2 import Node

from config.loading.kinds import Kind
from config.resources.sources import Server
from config.xds.updates import Receiver
from filters.core.base.sparse_log import SparseLog
from filters.core.chain.api import Environment

logger = logging.getLogger(__name__)

MAX_LINES_PER_MINUTE = 20

# The names wanted of each type. A wildcard subscription is the one name "*".
Names = Mapping[Kind, frozenset[str]]


def peer_log(to: logging.Logger) -> SparseLog:
    """For lines that a server can cause."""
    return SparseLog(to, lines=MAX_LINES_PER_MINUTE, seconds=60)


@dataclass(frozen=True, slots=True)
class Client:
    """What every transport of one process is given."""

    node: Node
    environment: Environment
    receiver: Receiver


class Transport(ABC):
    """Fetches resources from one server. Runs on the event loop."""

    def __init__(self, server: Server, protocol: str, client: Client) -> None:
        self.name, self.protocol = server.name, protocol
        self.connected = False
        # It was connected once, and is not now.
        self.lost = False
        self.last_error = ""
        self.since = time.time()
        self._client = client
        self._log = peer_log(logger)
        metrics = client.environment.metrics
        self._open_gauge = metrics.gauge(
            "matchgate_xds_connections", "Working xDS streams, polls and file watches.", server=self.name
        )
        self._failures = metrics.counter(
            "matchgate_xds_connection_failures_total",
            "xDS streams that ended, and polls and file reads that failed.",
            server=self.name,
        )

    @abstractmethod
    def subscribe(self, names: Names) -> None:
        """Replaces the whole subscription."""

    @abstractmethod
    def forget_version(self, kind: Kind) -> None:
        """A resource of that type was dropped here, so the server must not assume that it is held."""

    def close(self) -> None:
        self._open_gauge.value -= self.connected
        self.connected = False

    def _note_success(self) -> None:
        if self.connected:
            return
        self.connected, self.lost, self.since = True, False, time.time()
        self._open_gauge.value += 1
        self._log.info(f"connected to xDS source {self.name} ({self.protocol})")
        self._client.receiver.connection_changed()

    def _note_failure(self, cause: str) -> None:
        self.last_error = cause
        self._failures.value += 1
        self._log.warning(f"xDS source {self.name} ({self.protocol}) failed, and will be retried: {cause!r}")
        if self.connected:
            self.connected, self.lost, self.since = False, True, time.time()
            self._open_gauge.value -= 1
            self._client.receiver.connection_changed()
