"""Builders for configs that both Matchgate and Envoy load."""

ROUTER = {
    "name": "envoy.filters.http.router",
    "typed_config": {"@type": "type.googleapis.com/envoy.extensions.filters.http.router.v3.Router"},
}


def typed(type_name, /, **fields):
    return {"@type": f"type.googleapis.com/{type_name}", **fields}


def extension(name, type_name, /, **fields):
    """An HTTP filter, or any other `TypedExtensionConfig`."""
    return {"name": name, "typed_config": typed(type_name, **fields)}


def address(port, host="127.0.0.1"):
    return {"socket_address": {"address": host, "port_value": port}}


def load_assignment(name, *ports):
    endpoints = [{"endpoint": {"address": address(port)}} for port in ports]
    return {"cluster_name": name, "endpoints": [{"lb_endpoints": endpoints}]}


def http2_options(**settings):
    name = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions"
    return {name: typed(name, explicit_http_config={"http2_protocol_options": settings})}


def cluster(name, *ports, **fields):
    return {
        "name": name,
        "connect_timeout": "10s",
        "typed_extension_protocol_options": http2_options(),
        "load_assignment": load_assignment(name, *ports),
        **fields,
    }


def route(prefix="/", cluster="backend", action=None, **fields):
    return {
        "match": {"prefix": prefix},
        "route": {"cluster": cluster, "timeout": "0s", **(action or {})},
        **fields,
    }


def route_config(routes=None, name="routes", **host_fields):
    host = {"name": "all", "domains": ["*"], "routes": routes or [route()], **host_fields}
    return {"name": name, "virtual_hosts": [host]}


def connection_manager(filters=(), routes=None, **fields):
    if "rds" not in fields:
        fields.setdefault("route_config", route_config(routes))
    return extension(
        "envoy.filters.network.http_connection_manager",
        "envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="main",
        http_filters=[*filters, ROUTER],
        **fields,
    )


def listener(port, filters=(), routes=None, name="main", **manager_fields):
    manager = connection_manager(filters, routes, **manager_fields)
    return {"name": name, "address": address(port), "filter_chains": [{"filters": [manager]}]}


def bootstrap(listeners, clusters, admin_port=None, **fields):
    if admin_port is not None:
        fields["admin"] = {"address": address(admin_port)}
    return {
        "node": {"id": "test", "cluster": "test"},
        "static_resources": {"listeners": list(listeners), "clusters": list(clusters)},
        **fields,
    }
