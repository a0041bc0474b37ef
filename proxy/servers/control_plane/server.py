"""An ADS server, in both protocol variants, that runs in threads of its own.

with ControlPlane() as plane:
    ...  # start a proxy whose ads_config names plane.port
    plane.publish([listener, cluster])
    errors = plane.wait_for_answers()
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import grpc
from envoy.service.discovery.v3.discovery_pb2 import DeltaDiscoveryRequest, DiscoveryRequest
from google.protobuf.message import Message

from config.loading.xds_types import ADS_SERVICE
from filters.core.chain.context import Options
from filters.core.reading.errors import ConfigError, Problem
from proxy.servers.control_plane.catalog import Catalog, prepare_all
from proxy.servers.control_plane.session import Answer, Request, Response, Session

MAX_NODES = 1000
MAX_NAMES_PER_NODE = 1_000_000
MAX_REQUEST_BYTES = 16 << 20

_SERVER_OPTIONS = [
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_REQUEST_BYTES),
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    # Nodes ping idle streams, at whatever interval they were given.
    ("grpc.http2.max_ping_strikes", 0),
]


@dataclass(frozen=True, slots=True)
class Presence:
    """A node came or left."""

    node: str
    peer: str
    delta: bool
    connected: bool


Event = Presence | Answer


@dataclass(slots=True, eq=False)
class _Node:
    session: Session
    peer: str
    changed: threading.Condition
    # At most one response of each type, as the next waits for its answer.
    outbox: deque[Response] = field(default_factory=deque)
    announced: bool = False
    ended: bool = False


class ControlPlane:
    """Every node gets the same resources, and nothing until the first `publish`.

    `on_event` is called from the server's threads, one call at a time.
    """

    def __init__(
        self,
        address: str = "127.0.0.1:0",
        *,
        credentials: grpc.ServerCredentials | None = None,
        options: Options | None = None,
        on_event: Callable[[Event], None] = lambda event: None,
    ) -> None:
        self._options = options or Options()
        self._on_event = on_event
        self._lock = threading.RLock()
        self._progress = threading.Condition(self._lock)
        self._catalog: Catalog | None = None
        self._nodes: set[_Node] = set()
        handlers = {
            method: grpc.stream_stream_rpc_method_handler(
                partial(self._serve, delta), request.FromString, lambda message: message.SerializeToString()
            )
            for method, delta, request in (
                ("StreamAggregatedResources", False, DiscoveryRequest),
                ("DeltaAggregatedResources", True, DeltaDiscoveryRequest),
            )
        }
        self._server = grpc.server(
            ThreadPoolExecutor(MAX_NODES, "matchgate-ads"),
            [grpc.method_handlers_generic_handler(ADS_SERVICE, handlers)],
            options=_SERVER_OPTIONS,
            maximum_concurrent_rpcs=MAX_NODES,
        )
        try:
            self.port: int = (
                self._server.add_insecure_port(address)
                if credentials is None
                else self._server.add_secure_port(address, credentials)
            )
        except RuntimeError:
            raise ConfigError(Problem(address, "cannot listen here; is the port in use?")) from None
        self._server.start()

    def publish(self, resources: Iterable[Message | dict[str, Any]]) -> None:
        """Replaces all resources. Each is a message, or its JSON form with an "@type"."""
        self.publish_catalog(prepare_all(resources, self._options))

    def publish_catalog(self, catalog: Catalog) -> None:
        with self._lock:
            self._catalog = catalog
            for node in self._nodes:
                self._advance(node)

    def wait_for_answers(self, nodes: int = 1, timeout: float = 30.0) -> list[str]:
        """Blocks until that many nodes are connected and all have answered all. Returns their NACKs."""

        def settled() -> bool:
            return len(self._nodes) >= nodes and not any(node.session.waiting for node in self._nodes)

        with self._lock:
            if not self._progress.wait_for(settled, timeout):
                raise TimeoutError(f"the nodes did not answer within {timeout:g} s")
            return [error for node in self._nodes for error in node.session.errors]

    def close(self) -> None:
        self._server.stop(None).wait()

    def __enter__(self) -> "ControlPlane":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _serve(
        self, delta: bool, requests: Iterator[Request], context: grpc.ServicerContext
    ) -> Iterator[Response]:
        node = _Node(Session(delta), context.peer(), threading.Condition(self._lock))
        threading.Thread(target=self._read, args=(node, requests), daemon=True).start()
        while True:
            with self._lock:
                node.changed.wait_for(lambda: node.outbox or node.ended)
                if not node.outbox:
                    break
                response = node.outbox.popleft()
            yield response
        if node.session.name_count > MAX_NAMES_PER_NODE:
            context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, f"over {MAX_NAMES_PER_NODE} names")

    def _read(self, node: _Node, requests: Iterator[Request]) -> None:
        try:
            with contextlib.suppress(grpc.RpcError):
                for request in requests:
                    self._receive(node, request)
                    if node.session.name_count > MAX_NAMES_PER_NODE:
                        return
        finally:
            with self._lock:
                node.ended = True
                node.changed.notify()
                self._nodes.discard(node)
                self._progress.notify_all()
                if node.announced:
                    self._on_event(Presence(node.session.node, node.peer, node.session.delta, False))

    def _receive(self, node: _Node, request: Request) -> None:
        with self._lock:
            answer = node.session.receive(request)
            if not node.announced:
                node.announced = True
                self._nodes.add(node)
                self._on_event(Presence(node.session.node, node.peer, node.session.delta, True))
            if answer is not None:
                self._on_event(answer)
            self._advance(node)
            self._progress.notify_all()

    def _advance(self, node: _Node) -> None:
        if self._catalog is not None:
            node.outbox += node.session.responses(self._catalog)
            node.changed.notify()
