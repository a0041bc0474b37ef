"""HTTP/2 settings of a connection, on either side of the proxy."""

from dataclasses import dataclass, replace

from envoy.config.core.v3.protocol_pb2 import Http2ProtocolOptions, HttpProtocolOptions, KeepaliveSettings
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
)
from envoy.type.v3.percent_pb2 import Percent

from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import (
    bounded,
    lenient_seconds,
    or_default,
    positive_seconds,
    seconds,
    wrapped,
)

_MAX_WINDOW = 2**31 - 1

FIELDS = Fields(
    {
        Http2ProtocolOptions: "hpack_table_size max_concurrent_streams "
        "initial_stream_window_size initial_connection_window_size connection_keepalive "
        "max_outbound_frames max_outbound_control_frames override_stream_error_on_invalid_http_message "
        "stream_error_on_invalid_http_messaging allow_connect",
        KeepaliveSettings: "interval timeout interval_jitter connection_idle_interval",
        Percent: "value",
        HttpConnectionManager: "drain_timeout delayed_close_timeout request_headers_timeout "
        "stream_error_on_invalid_http_message",
        HttpProtocolOptions: "idle_timeout max_connection_duration max_headers_count "
        "max_response_headers_kb max_stream_duration max_requests_per_connection "
        "headers_with_underscores_action",
    }
)


@dataclass(frozen=True, slots=True)
class Http2Options:
    """Times are in seconds. Zero turns a timeout or a limit on a connection's life off."""

    max_concurrent_streams: int = 1024
    stream_window: int = 1 << 20
    connection_window: int = 16 << 20
    header_table_size: int = 4096
    max_header_bytes: int = 60 << 10
    max_header_count: int = 100
    # None: the side's default. A number: a PING at that period, even with no call open.
    keepalive_interval: float | None = None
    keepalive_timeout: float = 20.0
    idle_timeout: float = 3600.0
    max_connection_duration: float = 0.0
    max_calls_per_connection: int = 0
    max_stream_duration: float = 0.0
    keepalive_jitter: float = 0.15  # up to this share of the interval is added to it
    keepalive_after_idle: float = 0.0  # a new stream after this much silence comes with a PING
    allows_connect: bool = False
    # The rest hold for clients only. Zero frames leaves it to the engine's own limit.
    max_unsent_frames: int = 0
    max_unsent_replies: int = 0
    closes_on_malformed: bool = False
    headers_timeout: float = 0.0
    drain_timeout: float | None = None  # None: until a PING is answered
    close_delay: float | None = None  # None: a FIN at once


def read_http2_options(
    http2: Http2ProtocolOptions,
    at_http2: Where,
    common: HttpProtocolOptions,
    at_common: Where,
    max_header_kb: int | None = None,
) -> Http2Options:
    usual = Http2Options()
    keepalive, at_keepalive = http2.connection_keepalive, at_http2 / "connection_keepalive"
    has_keepalive = http2.HasField("connection_keepalive")
    if max_header_kb is None:
        max_header_kb = bounded(common, "max_response_headers_kb", at_common, 60, 1, 8192)
        if common.headers_with_underscores_action:
            (at_common / "headers_with_underscores_action").warn("this has no effect on a cluster")
    elif common.HasField("max_response_headers_kb"):
        raise (at_common / "max_response_headers_kb").error("this belongs in a cluster")
    return Http2Options(
        bounded(http2, "max_concurrent_streams", at_http2, usual.max_concurrent_streams, 1, _MAX_WINDOW),
        bounded(http2, "initial_stream_window_size", at_http2, usual.stream_window, 65535, _MAX_WINDOW),
        bounded(
            http2, "initial_connection_window_size", at_http2, usual.connection_window, 65535, _MAX_WINDOW
        ),
        wrapped(http2, "hpack_table_size", usual.header_table_size),
        max_header_kb << 10,
        bounded(common, "max_headers_count", at_common, usual.max_header_count, 1),
        seconds(keepalive, "interval", at_keepalive) if has_keepalive else None,
        positive_seconds(keepalive, "timeout", at_keepalive) if has_keepalive else usual.keepalive_timeout,
        seconds(common, "idle_timeout", at_common, usual.idle_timeout),
        seconds(common, "max_connection_duration", at_common),
        wrapped(common, "max_requests_per_connection", 0),
        seconds(common, "max_stream_duration", at_common),
        _read_jitter(keepalive, at_keepalive, usual.keepalive_jitter),
        seconds(keepalive, "connection_idle_interval", at_keepalive),
        http2.allow_connect,
    )


def read_client_options(manager: HttpConnectionManager, where: Where) -> Http2Options:
    http2, at_http2 = manager.http2_protocol_options, where / "http2_protocol_options"
    options = read_http2_options(
        http2,
        at_http2,
        manager.common_http_protocol_options,
        where / "common_http_protocol_options",
        bounded(manager, "max_request_headers_kb", where, 60, 1, 8192),
    )
    spares_connection = wrapped(manager, "stream_error_on_invalid_http_message", True)

    def time_if_set(field: str) -> float | None:
        return seconds(manager, field, where) if field in given else None

    given = {field.name for field, _ in manager.ListFields()}
    return replace(
        options,
        # Not refused when zero, as in Envoy: such a config loaded before these had an effect.
        max_unsent_frames=http2.max_outbound_frames.value,
        max_unsent_replies=http2.max_outbound_control_frames.value,
        closes_on_malformed=not wrapped(
            http2, "override_stream_error_on_invalid_http_message", spares_connection
        ),
        headers_timeout=lenient_seconds(manager, "request_headers_timeout", where),
        drain_timeout=or_default(lambda: time_if_set("drain_timeout"), None, where),
        close_delay=or_default(lambda: time_if_set("delayed_close_timeout"), None, where),
    )


def _read_jitter(keepalive: KeepaliveSettings, where: Where, default: float) -> float:
    percent = wrapped(keepalive, "interval_jitter", default * 100)
    if 0 <= percent <= 100:
        return percent / 100
    (where / "interval_jitter").warn("a percentage is from 0 to 100, so the default holds")
    return default
