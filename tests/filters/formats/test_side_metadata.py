"""`GrpcService` settings that need no server to check."""

import asyncio

import pytest
from envoy.config.core.v3.grpc_service_pb2 import GrpcService

from config.resources.clusters.cluster import read_cluster
from filters.core.chain.grpc_service import read_grpc_service
from filters.core.reading.errors import ConfigError, Where
from tests.support import authz
from tests.support.fakes import FakeServices, build_filter, new_context, start_call


def test_cached_verdicts_are_kept_apart_by_the_metadata_that_was_sent():
    async def checks_made():
        services = FakeServices()
        service = {**authz.GRPC_SERVICE, "initial_metadata": [{"key": "tenant", "value": "%REQ(tenant)%"}]}
        config = authz.cached_authz(ext_authz=authz.ext_authz(grpc_service=service))
        cached = build_filter(config, new_context(services))
        for tenant in "aab":
            start_call(cached, headers={"authorization": "same", "tenant": tenant})
        return [stream.metadata[0][1] for stream in services.streams]

    assert asyncio.run(checks_made()) == [b"a", b"b"]


def test_raw_binary_metadata_may_hold_any_byte():
    metadata = [{"key": "k-bin", "raw_value": b"\0\n"}]
    target, _ = read_grpc_service(
        GrpcService(envoy_grpc={"cluster_name": "c"}, initial_metadata=metadata), Where()
    )
    assert target.metadata == ((b"k-bin", b"AAo=", False),)


def test_a_google_target_has_no_circuit_breaker():
    _, cluster = read_grpc_service(GrpcService(google_grpc={"target_uri": "unix-abstract:authz"}), Where())
    spec = read_cluster(cluster, Where(), {}).spec
    assert spec.assignment.endpoints[0].address.host == "@authz"
    assert min(spec.breakers.max_requests, spec.breakers.max_pending) > 1_000_000


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (
            {"initial_metadata": [{"key": "a", "value": "%REQ(a)% %NOPE%"}]},
            r"metadata\[0\].value: the operator NOPE",
        ),
        ({"initial_metadata": [{"key": "host", "value": "%REQ(a)%"}]}, "cannot be a pseudo-header"),
        ({"retry_policy": {"retry_on": "unavailble"}}, "did you mean 'unavailable'"),
        (
            {"retry_policy": {"retry_back_off": {"max_interval": "1s"}}},
            "base_interval: this field is required",
        ),
    ],
)
def test_mistakes_are_named(fields, cause):
    with pytest.raises(ConfigError, match=cause):
        build_filter(authz.ext_authz(grpc_service={**authz.GRPC_SERVICE, **fields}))
