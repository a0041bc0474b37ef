"""The lines of the health check event log: Envoy's `HealthCheckEvent`, as JSON."""

import contextlib
import json
from datetime import UTC, datetime

from google.protobuf.json_format import MessageToDict

from config.resources.clusters.endpoints import Endpoint
from config.resources.clusters.health_checks import GrpcCheck, HealthChecks, HttpCheck, TcpCheck

_CHECKERS = {GrpcCheck: "GRPC", HttpCheck: "HTTP", TcpCheck: "TCP"}


def event_line(cluster: str, endpoint: Endpoint, settings: HealthChecks, event: str, facts: object) -> str:
    host, port, is_unix = endpoint.address
    socket_address = {"protocol": "TCP", "address": host, "port_value": port}
    line = {
        "health_checker_type": _CHECKERS[type(settings.probe)],
        "host": {"pipe": {"path": host}} if is_unix else {"socket_address": socket_address},
        "cluster_name": cluster,
        event: facts,
        "timestamp": datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
        "locality": dict(zip(("region", "zone", "sub_zone"), endpoint.locality, strict=True)),
    }
    if endpoint.metadata is not None:
        # It may hold a type that is not known here, or a number that JSON lacks.
        with contextlib.suppress(Exception):
            line["metadata"] = MessageToDict(endpoint.metadata, preserving_proto_field_name=True)
    return json.dumps(line, separators=(",", ":")) + "\n"
