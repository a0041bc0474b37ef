"""The gRPC side of the quota server."""

import asyncio
import logging
from collections.abc import AsyncIterator
from time import monotonic
from typing import Any

import grpc
from envoy.service.rate_limit_quota.v3.rlqs_pb2 import RateLimitQuotaUsageReports
from google.protobuf.message import DecodeError

from filters.core.base.sparse_log import SparseLog
from filters.rate_limit.quota.stream import METHOD
from proxy.servers.quota.balancer import Balancer
from proxy.servers.quota.fleet import BadReportError, Fleet, Proxy
from proxy.servers.quota.outbox import Outbox
from proxy.servers.quota.replicas import Replicas
from proxy.servers.quota.settings import Settings

MAX_STREAMS = 4096
MAX_REPORT_BYTES = 16 << 20  # Envoy reports all its buckets in one message
# A replica's weights outlast this many rebalance intervals, and at least this many seconds.
LEASE_INTERVALS = 3
WARNING_GAP = 60.0

_OPTIONS = [
    ("grpc.so_reuseport", 0),
    ("grpc.max_receive_message_length", MAX_REPORT_BYTES),
    # Pings find the proxies that vanished without closing their connections.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.max_ping_strikes", 0),
]


class QuotaServer:
    """Made and used on an event loop."""

    def __init__(self, settings: Settings, redis_url: str | None = None) -> None:
        """Raises ValueError for a bad Redis URL."""
        lease = LEASE_INTERVALS * max(settings.rebalance_interval, 1.0)
        self._replicas = None if redis_url is None else Replicas(redis_url, lease)
        self._fleet = Fleet(settings)
        self._balancer = Balancer(self._fleet, self._replicas)
        self._log = SparseLog(logging.getLogger(__name__), seconds=WARNING_GAP)
        self._outboxes: set[Outbox] = set()
        service, _, method = METHOD.decode()[1:].partition("/")
        handler = grpc.method_handlers_generic_handler(
            service, {method: grpc.stream_stream_rpc_method_handler(self._serve_stream)}
        )
        self._server = grpc.aio.server(
            handlers=[handler], options=_OPTIONS, maximum_concurrent_rpcs=MAX_STREAMS
        )

    def listen(self, address: str) -> int:
        """Returns the port. Raises OSError if the address cannot be used."""
        try:
            return int(self._server.add_insecure_port(address))
        except RuntimeError:
            raise OSError(
                f"cannot listen on {address}: it is in use, or not an address of this host"
            ) from None

    async def serve(self, stop: asyncio.Event) -> None:
        await self._server.start()
        try:
            async with asyncio.TaskGroup() as tasks:
                balancing = tasks.create_task(self._balancer.run())
                await stop.wait()
                balancing.cancel()
        finally:
            # Assignments stay in force at the proxies, which reconnect to another replica or to the next run.
            for outbox in self._outboxes:
                outbox.close()
            await self._server.stop(1.0)
            if self._replicas is not None:
                await self._replicas.close()

    async def _serve_stream(self, requests: AsyncIterator[bytes], context: Any) -> None:
        proxy = Proxy(Outbox(self._fleet.settings.assignment_ttl))
        self._outboxes.add(proxy.outbox)
        reading = asyncio.create_task(self._read(proxy, requests))
        try:
            while (response := await proxy.outbox.next_response()) is not None:
                await context.write(response.SerializeToString())
            if not reading.done():
                context.set_code(grpc.StatusCode.UNAVAILABLE)
                context.set_details("the quota server is stopping")
            elif (fault := reading.result()) is not None:
                context.set_code(grpc.StatusCode.INVALID_ARGUMENT)
                context.set_details(fault)
        except grpc.aio.BaseError:
            pass  # the proxy went away in the middle of a write
        finally:
            reading.cancel()
            self._outboxes.discard(proxy.outbox)
            self._fleet.disconnect(proxy)

    async def _read(self, proxy: Proxy, requests: AsyncIterator[bytes]) -> str | None:
        """Ends with the stream's requests, and returns what was wrong with them."""
        try:
            async for message in requests:
                refusals = self._fleet.refusals
                self._fleet.report(proxy, RateLimitQuotaUsageReports.FromString(message), monotonic())
                if self._fleet.urgent:
                    self._balancer.wake()
                if self._fleet.refusals > refusals:
                    domain = proxy.domain[:100]
                    self._log.warning(f"a limit has no room for more buckets of domain {domain!r}")
        except DecodeError:
            return "not a RateLimitQuotaUsageReports message"
        except BadReportError as error:
            return str(error)
        finally:
            proxy.outbox.close()
        return None
