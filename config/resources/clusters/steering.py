"""Policies by which others steer the balancer: backends by their load reports, calls by naming a host."""

from dataclasses import dataclass

from envoy.extensions.load_balancing_policies.client_side_weighted_round_robin.v3 import (
    client_side_weighted_round_robin_pb2 as weighted,
)
from envoy.extensions.load_balancing_policies.override_host.v3.override_host_pb2 import OverrideHost
from envoy.type.metadata.v3.metadata_pb2 import MetadataKey

from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_name
from filters.core.reading.values import required, seconds, wrapped

WeightedRoundRobin = weighted.ClientSideWeightedRoundRobin

FIELDS = Fields(
    {
        WeightedRoundRobin: "blackout_period weight_expiration_period weight_update_period "
        "error_utilization_penalty metric_names_for_computing_utilization slow_start_config",
        OverrideHost: "override_host_sources fallback_policy",
        OverrideHost.OverrideHostSource: "header metadata",
        MetadataKey: "key path",
        MetadataKey.PathSegment: "key",
    }
)

HostSource = bytes | tuple[str, ...]  # a header's name, or a path into the call's metadata


@dataclass(frozen=True, slots=True)
class LoadReports:
    blackout: float
    expiry: float
    update_period: float
    error_penalty: float
    metrics: tuple[str, ...]


def read_load_reports(config: WeightedRoundRobin, where: Where) -> LoadReports:
    penalty = wrapped(config, "error_utilization_penalty", 1.0)
    if not penalty >= 0:
        raise (where / "error_utilization_penalty").error("this cannot be negative")
    return LoadReports(
        seconds(config, "blackout_period", where, 10.0),
        seconds(config, "weight_expiration_period", where, 180.0),
        max(0.1, seconds(config, "weight_update_period", where, 1.0)),
        penalty,
        tuple(config.metric_names_for_computing_utilization),
    )


def read_host_sources(config: OverrideHost, where: Where) -> tuple[HostSource, ...]:
    sources = required(config, "override_host_sources", where)
    return tuple(read_each(sources, where / "override_host_sources", _read_source))


def _read_source(source: OverrideHost.OverrideHostSource, where: Where) -> HostSource:
    if bool(source.header) == source.HasField("metadata"):
        raise where.error("set either header or metadata")
    if source.header:
        return read_header_name(source.header, where / "header")
    path = (source.metadata.key, *(segment.key for segment in source.metadata.path))
    if len(path) == 1 or not all(path):
        raise (where / "metadata").error("a key and a path are required, and no key can be empty")
    return path
