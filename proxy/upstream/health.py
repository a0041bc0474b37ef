"""Active health checks, by gRPC's health protocol."""

import asyncio
import logging
import random
from collections.abc import Callable
from contextlib import closing

from google.protobuf.message import DecodeError
from google.protobuf.wrappers_pb2 import Int32Value, StringValue

from config.resources.clusters.cluster import ClusterSpec
from config.resources.clusters.endpoints import Assignment, Endpoint
from config.resources.clusters.protection import HealthChecks
from filters.core.base.channel import GrpcTarget, RpcError, UnaryCall
from filters.core.base.metrics import Metrics
from filters.core.base.status import Status
from proxy.upstream.cluster import Cluster
from proxy.upstream.host import Host
from proxy.upstream.side_call import ClusterChannel

_CHECK = b"/grpc.health.v1.Health/Check"
_SERVING = 1

_log = logging.getLogger(__name__)


async def watch_health(
    cluster: Cluster, host: Host, settings: HealthChecks, on_change: Callable[[], None]
) -> None:
    """Checks one host until it is cancelled."""
    # A cluster of their own, since checks must not wait behind calls nor count as calls.
    alone = Assignment((Endpoint(host.endpoint.address, host.endpoint.hostname),))
    spec = ClusterSpec(cluster.spec.name, alone, None, cluster.spec.transport)
    with closing(Cluster(spec, cluster.network, Metrics())) as probe:
        await _keep_checking(cluster, host, probe, settings, on_change)


async def _keep_checking(
    cluster: Cluster, host: Host, probe: Cluster, settings: HealthChecks, on_change: Callable[[], None]
) -> None:
    """The first result counts at once; later ones by threshold."""
    channel = ClusterChannel(GrpcTarget(cluster.spec.name, settings.authority), lambda name: probe)
    contrary_results = 0
    while True:
        fault = await _check(channel, settings)
        if fault.startswith(Status.DEADLINE_EXCEEDED.name):
            # The fault may be the connection's, and TCP can take many minutes to give up.
            probe.renew_pool(probe.hosts[host.endpoint.address])
        passed = not fault
        cluster.stats.health_checks["passed" if passed else "failed"].value += 1
        contrary_results = 0 if passed == host.passes_checks else contrary_results + 1
        threshold = settings.healthy_threshold if passed else settings.unhealthy_threshold
        # A backend that says it is not serving is believed at once.
        is_certain = host.passes_checks is None or fault == "not serving"
        if contrary_results and (is_certain or contrary_results >= threshold):
            if host.passes_checks is not None or not passed:
                state = "healthy" if passed else f"unhealthy: {fault}"
                _log.info("cluster %r finds %s %s", cluster.spec.name, host.endpoint.address, state)
            host.passes_checks, contrary_results = passed, 0
            cluster.rebalance()
            on_change()
        interval = settings.interval if host.passes_checks else settings.unhealthy_interval
        await asyncio.sleep(interval + random.uniform(0, settings.jitter))


async def _check(channel: ClusterChannel, settings: HealthChecks) -> str:
    # The request and the reply each have one field, and are the same on the wire as these wrappers.
    request = StringValue(value=settings.service).SerializeToString()
    try:
        reply = await UnaryCall(channel, _CHECK, request, settings.timeout)
        return "" if Int32Value.FromString(reply).value == _SERVING else "not serving"
    except (RpcError, DecodeError) as error:
        return str(error)[:200]
