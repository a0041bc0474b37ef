"""Reading one layer of runtime values, from the bootstrap or from RTDS."""

import math
import re

from envoy.service.runtime.v3.rtds_pb2 import Runtime
from google.protobuf import struct_pb2

from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.runtime import Value, Values

FIELDS = Fields({Runtime: "name layer"})

# Keys that Envoy reads by itself. All others mean only what a `runtime_key` in the config makes of them.
_HONOURED = re.compile(
    r"re2\.max_program_size\.(error|warn)_level|overload\.global_downstream_max_connections"
    r"|envoy\.resource_limits\.listener\..+\.connection_limit"
    r"|fault\.http\.(max_active_faults|delay\.fixed_(duration_ms|delay_percent)"
    r"|abort\.(abort_percent|(http|grpc)_status)|rate_limit\.response_percent)"
    r"|tracing\.(client_enabled|random_sampling|global_enabled|opentelemetry\.flush_interval_ms)"
)
_UNSEEN_BY_PEERS = re.compile(
    r"envoy\.deprecated_features:.*|envoy\.features\.enable_all_deprecated_features"
    r"|envoy\.restart_features\.use_eds_cache_for_ads|http\.max_requests_per_io_cycle|tracing\..+"
)
_ENVOYS_OWN = re.compile(
    r"envoy\.(reloadable_features|restart_features|features|resource_limits|http|network|ratelimit)\..+"
    r"|(circuit_breakers|outlier_detection|fault\.http|overload|re2|http_connection_manager)\..+"
    r"|health_check\.(min_interval|max_interval|verify_cluster)"
    r"|upstream\.(healthy_panic_threshold|use_http2|use_retry|base_retry_backoff_ms|weight_enabled)"
    r"|upstream\.(zone_routing|maintenance_mode)\..+|load_balancing_policy\.drop_overload_limit"
    r"|ratelimit\.(.+\.)?http_filter_(enabled|enforcing)"
    r"|http\.(max_\w+|\w+\.path_with_escaped_slashes_action)"
)
_DENOMINATORS = {"HUNDRED": 100, "TEN_THOUSAND": 10_000, "MILLION": 1_000_000}


def read_runtime(message: Runtime, where: Where) -> Values:
    FIELDS.check(message, where)
    return read_layer(message.layer, where / "layer")


def read_layer(layer: struct_pb2.Struct, where: Where) -> Values:
    """Nested names are joined with dots."""
    values: dict[str, Value] = {}
    problems = Problems()
    pending = [(name, layer.fields[name], where.key(name)) for name in sorted(layer.fields, reverse=True)]
    while pending:
        key, value, place = pending.pop()
        inner = value.struct_value.fields
        if inner and "numerator" not in inner and "denominator" not in inner:
            pending += [
                (f"{key}.{name}", inner[name], place.key(name)) for name in sorted(inner, reverse=True)
            ]
            continue
        with problems:
            _check_key(key, place)
            values[key] = _read_value(value, place)
    problems.raise_if_any()
    return values


def _check_key(key: str, where: Where) -> None:
    if _HONOURED.fullmatch(key):
        return
    if _UNSEEN_BY_PEERS.fullmatch(key):
        where.warn("this runtime key has no effect in Matchgate")
    elif _ENVOYS_OWN.fullmatch(key):
        raise where.error("this runtime key changes what Envoy does, and Matchgate does not support it")


def _read_value(value: struct_pb2.Value, where: Where) -> Value:
    match value.WhichOneof("kind"):
        case "number_value":
            return _of_number(value.number_value)
        case "bool_value":
            return Value(flag=value.bool_value)
        case "struct_value":
            return _of_fraction(value.struct_value, where)
        case "string_value":
            text = value.string_value.strip()
            try:
                return _of_number(float(text))
            except ValueError:
                if text.lower() in ("true", "false") or "numerator" in text:
                    raise where.error("write this value without quotes; as text it means nothing") from None
                return Value()
    raise where.error("a runtime value is a number, true or false, text, or a fraction")


def _of_number(number: float) -> Value:
    if not math.isfinite(number):
        return Value()
    flag = bool(number) if number.is_integer() else None
    if number < 0:
        return Value(flag=flag, real=number)
    return Value(int(number), flag, min(1.0, int(number) / 100), number)


def _of_fraction(fraction: struct_pb2.Struct, where: Where) -> Value:
    fields = fraction.fields
    if not fields:
        return Value()
    name = fields["denominator"].string_value if "denominator" in fields else "HUNDRED"
    if name not in _DENOMINATORS:
        raise where.error("the denominator must be HUNDRED, TEN_THOUSAND or MILLION")
    numerator = fields["numerator"] if "numerator" in fields else struct_pb2.Value(number_value=0)
    if not numerator.HasField("number_value") or not 0 <= numerator.number_value < 2**32:
        raise where.error("the numerator must be a number that is not negative")
    return Value(share=min(1.0, int(numerator.number_value) / _DENOMINATORS[name]))
