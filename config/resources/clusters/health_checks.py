"""A cluster's `health_checks`: when to ask, and what to ask by gRPC, HTTP or TCP."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.base_pb2 import HeaderValueOption
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.core.v3.health_check_pb2 import HealthCheck
from envoy.config.core.v3.proxy_protocol_pb2 import ProxyProtocolConfig
from envoy.extensions.health_check.event_sinks.file.v3.file_pb2 import HealthCheckEventFileSink
from envoy.type.v3.range_pb2 import Int64Range
from google.protobuf.struct_pb2 import Struct

from config.resources.clusters.quantities import read_period
from filters.core.base.headers import Field, Headers, is_valid_value, to_bytes
from filters.core.reading import string_match
from filters.core.reading.addresses import authority_for
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.format_strings import read_constant
from filters.core.reading.string_match import StringTest, read_header_name, read_string_matcher
from filters.core.reading.typed import unpack
from filters.core.reading.values import (
    enum_name,
    lenient_seconds,
    positive_seconds,
    required,
    seconds,
    wrapped,
)
from filters.formats import header_changes
from filters.formats.header_edits import action_of, edit_header

# How much of a response is searched for `receive`, at most.
MAX_RESPONSE_BYTES = 1 << 20

FIELDS = Fields(
    {
        HealthCheck: "timeout interval initial_jitter interval_jitter interval_jitter_percent "
        "unhealthy_interval unhealthy_edge_interval healthy_edge_interval no_traffic_interval "
        "no_traffic_healthy_interval unhealthy_threshold healthy_threshold reuse_connection "
        "grpc_health_check http_health_check tcp_health_check event_log_path event_logger "
        "always_log_health_check_failures always_log_health_check_success transport_socket_match_criteria",
        HealthCheck.GrpcHealthCheck: "service_name authority initial_metadata",
        HealthCheck.HttpHealthCheck: "host path method send receive response_buffer_size expected_statuses "
        "retriable_statuses request_headers_to_add request_headers_to_remove codec_client_type "
        "service_name_matcher",
        HealthCheck.TcpHealthCheck: "send receive proxy_protocol_config",
        HealthCheck.Payload: "text binary",
        ProxyProtocolConfig: "version",
        Int64Range: "start end",
        TypedExtensionConfig: "name typed_config",
        HealthCheckEventFileSink: "event_log_path",
    },
    header_changes.FIELDS,
    string_match.FIELDS,
)

_USER_AGENT = ("user-agent", "Envoy/HC")  # backends filter their logs by it


@dataclass(frozen=True, slots=True)
class GrpcCheck:
    service: str
    authority: bytes
    headers: tuple[Field, ...]


@dataclass(frozen=True, slots=True)
class HttpCheck:
    method: str
    path: str
    authority: bytes
    headers: tuple[Field, ...]
    body: bytes
    receive: tuple[bytes, ...]
    searched_bytes: int
    expected: tuple[range, ...]
    retriable: tuple[range, ...]
    is_http2: bool
    service_matcher: bytes  # serialized, so that equal configs give equal settings
    is_right_service: StringTest | None = field(compare=False)


@dataclass(frozen=True, slots=True)
class TcpCheck:
    send: bytes
    receive: tuple[bytes, ...]
    proxy_protocol: str  # V1, V2 or nothing


@dataclass(frozen=True, slots=True)
class EventLog:
    path: str
    where: Where = field(compare=False)


@dataclass(frozen=True, slots=True)
class HealthChecks:
    probe: GrpcCheck | HttpCheck | TcpCheck
    timeout: float
    interval: float
    unhealthy_interval: float
    # While results are on their way to a threshold.
    healthy_edge_interval: float
    unhealthy_edge_interval: float
    # Until the cluster's first connection. Zero if not set.
    no_traffic_interval: float
    no_traffic_healthy_interval: float
    initial_jitter: float
    jitter: float
    jitter_share: float
    unhealthy_threshold: int
    healthy_threshold: int
    reuses_connection: bool
    event_logs: tuple[EventLog, ...]
    logs_each_failure: bool
    logs_each_success: bool
    socket_labels: Struct | None  # in place of each endpoint's, for `transport_socket_matches`


def read_health_checks(cluster: Cluster, where: Where) -> HealthChecks | None:
    if not cluster.health_checks:
        return None
    if len(cluster.health_checks) > 1:
        raise (where / "health_checks" / 1).error("a cluster can have only one health check")
    check, where = cluster.health_checks[0], where / "health_checks" / 0
    interval = read_period(check, "interval", where)
    unhealthy_interval = read_period(check, "unhealthy_interval", where, interval)
    no_traffic_interval = lenient_seconds(check, "no_traffic_interval", where)
    event_logs = read_each(check.event_logger, where / "event_logger", _read_event_log)
    if check.event_log_path:
        event_logs.insert(0, EventLog(check.event_log_path, where / "event_log_path"))
    return HealthChecks(
        _read_probe(check, where, cluster.name),
        positive_seconds(check, "timeout", where),
        interval,
        unhealthy_interval,
        read_period(check, "healthy_edge_interval", where, interval),
        read_period(check, "unhealthy_edge_interval", where, unhealthy_interval),
        no_traffic_interval,
        seconds(check, "no_traffic_healthy_interval", where, no_traffic_interval),
        seconds(check, "initial_jitter", where),
        seconds(check, "interval_jitter", where),
        check.interval_jitter_percent / 100,
        required(check, "unhealthy_threshold", where).value,
        required(check, "healthy_threshold", where).value,
        wrapped(check, "reuse_connection", True),
        tuple(event_logs),
        check.always_log_health_check_failures,
        check.always_log_health_check_success,
        check.transport_socket_match_criteria if check.HasField("transport_socket_match_criteria") else None,
    )


def _read_probe(check: HealthCheck, where: Where, cluster: str) -> GrpcCheck | HttpCheck | TcpCheck:
    if check.HasField("http_health_check"):
        return _read_http(check.http_health_check, where / "http_health_check", cluster)
    if check.HasField("tcp_health_check"):
        tcp, where = check.tcp_health_check, where / "tcp_health_check"
        version = enum_name(tcp.proxy_protocol_config, "version", where / "proxy_protocol_config")
        return TcpCheck(
            _read_payload(tcp.send, where / "send"),
            tuple(read_each(tcp.receive, where / "receive", _read_payload)),
            version if tcp.HasField("proxy_protocol_config") else "",
        )
    if not check.HasField("grpc_health_check"):
        raise where.error("one of grpc_health_check, http_health_check and tcp_health_check is required")
    grpc, where = check.grpc_health_check, where / "grpc_health_check"
    headers = Headers.of([("content-type", "application/grpc"), ("te", "trailers"), _USER_AGENT])
    _add_headers(headers, grpc.initial_metadata, where / "initial_metadata")
    authority = _read_authority(grpc.authority, where / "authority", cluster)
    return GrpcCheck(grpc.service_name, authority, tuple(headers.fields))


def _read_http(http: HealthCheck.HttpHealthCheck, where: Where, cluster: str) -> HttpCheck:
    path: str = required(http, "path", where)
    if not path.startswith("/") or not is_valid_value(path.encode()):
        raise (where / "path").error("a path begins with / and holds no control character")
    methods = "METHOD_UNSPECIFIED GET HEAD POST PUT DELETE OPTIONS TRACE PATCH"
    method = enum_name(http, "method", where, methods).replace("METHOD_UNSPECIFIED", "GET")
    body = _read_payload(http.send, where / "send")
    if body and method not in ("POST", "PUT", "PATCH", "OPTIONS"):
        raise (where / "send").error(f"a {method} request cannot have a body")
    headers = Headers.of([_USER_AGENT])
    for name in read_each(
        http.request_headers_to_remove, where / "request_headers_to_remove", read_header_name
    ):
        headers.remove(name)
    _add_headers(headers, http.request_headers_to_add, where / "request_headers_to_add")
    receive = tuple(read_each(http.receive, where / "receive", _read_payload))
    searched = min(wrapped(http, "response_buffer_size", 1024) or MAX_RESPONSE_BYTES, MAX_RESPONSE_BYTES)
    if sum(map(len, receive)) > searched:
        raise (where / "receive").error(f"this is longer than the {searched} bytes that are searched")
    matcher = http.service_name_matcher
    return HttpCheck(
        method,
        path,
        _read_authority(http.host, where / "host", cluster),
        tuple(headers.fields),
        body,
        receive,
        searched,
        tuple(read_each(http.expected_statuses, where / "expected_statuses", _read_statuses))
        or (range(200, 201),),
        tuple(read_each(http.retriable_statuses, where / "retriable_statuses", _read_statuses)),
        enum_name(http, "codec_client_type", where, "HTTP1 HTTP2") == "HTTP2",
        matcher.SerializeToString(deterministic=True),
        read_string_matcher(matcher, where / "service_name_matcher")
        if http.HasField("service_name_matcher")
        else None,
    )


def _read_authority(given: str, where: Where, cluster: str) -> bytes:
    if not is_valid_value(given.encode()):
        raise where.error("this cannot be sent as an :authority")
    return (given or authority_for(cluster)).encode()


def _add_headers(headers: Headers, options: Sequence[HeaderValueOption], where: Where) -> None:
    for at, option in enumerate(options):
        header_changes.read_addition(option, where / at)  # for its checks: there is no call to apply it to
        action = action_of(option)
        value = option.header.raw_value or read_constant(option.header.value, where / at / "header" / "value")
        if not is_valid_value(to_bytes(value)):
            raise (where / at / "header" / "value").error("a header value cannot hold a control character")
        if action is not None and (value or option.keep_empty_value):
            edit_header(headers, action, option.header.key.lower().encode(), to_bytes(value))


def _read_payload(payload: HealthCheck.Payload, where: Where) -> bytes:
    try:
        return payload.binary or bytes.fromhex(payload.text)
    except ValueError:
        raise (where / "text").error("this must be pairs of hexadecimal digits") from None


def _read_statuses(statuses: Int64Range, where: Where) -> range:
    if not 100 <= statuses.start < statuses.end <= 600:
        raise where.error("a range of statuses needs 100 <= start < end <= 600")
    return range(statuses.start, statuses.end)


def _read_event_log(logger: TypedExtensionConfig, where: Where) -> EventLog:
    where /= "typed_config"
    sink = unpack(logger.typed_config, where, (HealthCheckEventFileSink,))
    FIELDS.check(sink, where)
    return EventLog(required(sink, "event_log_path", where), where / "event_log_path")
