"""The bootstrap that `matchgate run --upstream HOST:PORT` stands for."""

import json
from collections.abc import Sequence
from typing import Any

from envoy.config.bootstrap.v3 import bootstrap_pb2

from config.build.bootstrap import Bootstrap, read_bootstrap
from config.loading.document import parse_document
from filters.core.reading.addresses import Address, normal_ip

_EXTENSIONS = "type.googleapis.com/envoy.extensions."
# With no file to raise Envoy's usual 1,024 in, long-lived streams should not meet a circuit breaker.
_MAX_CALLS = 100_000


def quick_bootstrap(listen: Address, upstreams: Sequence[Address], admin: Address | None) -> Bootstrap:
    route = {"match": {"prefix": "/"}, "route": {"cluster": "upstream", "timeout": "0s"}}
    manager = {
        "@type": _EXTENSIONS + "filters.network.http_connection_manager.v3.HttpConnectionManager",
        "stream_idle_timeout": "0s",
        "route_config": {"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        "http_filters": [{"name": "envoy.filters.http.router"}],
    }
    listener = {
        "name": "main",
        "address": _address(listen),
        "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}],
    }
    has_names = any(not upstream.is_unix and normal_ip(upstream.host) is None for upstream in upstreams)
    endpoints = [{"endpoint": {"address": _address(upstream)}} for upstream in upstreams]
    cluster = {
        "name": "upstream",
        "type": "STRICT_DNS" if has_names else "STATIC",
        "dns_lookup_family": "V4_PREFERRED",
        "http2_protocol_options": {},
        "circuit_breakers": {
            "thresholds": [{"max_requests": _MAX_CALLS, "max_pending_requests": _MAX_CALLS}]
        },
        "load_assignment": {"endpoints": [{"lb_endpoints": endpoints}]},
    }
    config: dict[str, Any] = {"static_resources": {"listeners": [listener], "clusters": [cluster]}}
    if admin is not None:
        config["admin"] = {"address": _address(admin)}
    return read_bootstrap(
        parse_document(json.dumps(config).encode(), "command line", bootstrap_pb2.Bootstrap)
    )


def _address(address: Address) -> dict[str, Any]:
    if address.is_unix:
        return {"pipe": {"path": address.host}}
    return {"socket_address": {"address": address.host, "port_value": address.port}}
