"""The one list of fields that Matchgate ignores with a warning: tracing, stats sinks and buffer tuning.

No field here can change which calls are let through, or where they go.
"""

_BY_MESSAGE = {
    "envoy.config.bootstrap.v3.Bootstrap": "stats_sinks stats_config stats_flush_interval tracing",
    "envoy.config.core.v3.GrpcService.GoogleGrpc": "per_stream_buffer_limit_bytes",
}

HARMLESS = frozenset(f"{message}.{name}" for message, names in _BY_MESSAGE.items() for name in names.split())
