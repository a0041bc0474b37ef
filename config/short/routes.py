"""`routes`. All are in one virtual host, so that their order is the written one."""

from config.short.backends import Clusters
from config.short.form import Form, Route
from config.short.marks import At
from config.short.patterns import as_regex, path_matchers
from config.short.protos import Protos
from config.short.shapes import Json, Source, Text
from config.short.values import header_name

_RETRY_ON = "connect-failure,refused-stream,unavailable"


def route_name(route: Route) -> str:
    return str(route.name or route.spot.path)


def routes_of(form: Form, clusters: Clusters, source: Source) -> tuple[Route, ...]:
    """Those that were written, or else the one that a sole backend implies."""
    is_wrong = any(problem.path.partition(": ")[2].startswith("routes") for _, problem in source.errors)
    if form.routes or is_wrong or not clusters.backends:
        return form.routes
    names = [name for name in clusters.backends if name not in clusters.side_servers] or [*clusters.backends]
    if len(names) > 1:
        cause = (
            f"with several backends, add routes to choose among them, as in `routes: [{{to: {names[0]}}}]`"
        )
        source.fail(form.spot_of("backends"), cause)
    return (Route(spot=names[0].spot, name=Text("default", names[0].spot), to={names[0]: 1}),)


def expand_route(route: Route, clusters: Clusters, protos: Protos | None, source: Source) -> list[At]:
    """One of Envoy's routes for each `method` and `host`."""
    headers = []
    for written, value in (route.headers or {}).items():
        if (name := header_name(written, source)) and value is not None:
            headers.append(At(name.spot, {"name": name, "string_match": {"exact": value}}))
    if route.method and route.path:
        headers.append(At(route.path.spot, {"name": ":path", "string_match": {"prefix": route.path}}))
    if protos is not None:
        for pattern in route.method:
            protos.check(pattern, source)
    if (action := _action(route, clusters, source)) is None:
        return []
    matches = [_path_match(pattern) for pattern in route.method] or [{"prefix": route.path or "/"}]
    name = Text(route_name(route), route.spot)
    hosts = [[_host_matcher(host)] for host in route.host] or [[]]
    return [
        At(route.spot, {"name": name, "match": match | {"headers": host + headers}, "route": action})
        for match in matches
        for host in hosts
    ]


def _path_match(pattern: Text) -> Json:
    ((kind, value),) = path_matchers(pattern)[0].items()
    if isinstance(value, dict):
        # The matcher's regex must name its engine, and a route's is warned about if it does.
        value = {"regex": value["regex"]}
    return {"path" if kind == "exact" else kind: At(pattern.spot, value)}


def _host_matcher(host: Text) -> At:
    match = {"safe_regex": {"regex": f"(?i){as_regex(host, '.*')}(:[0-9]*)?"}}
    return At(host.spot, {"name": ":authority", "string_match": match})


def _action(route: Route, clusters: Clusters, source: Source) -> Json | None:
    backends = [clusters.find(name) for name in route.to]
    if not (backends and all(backends)) or None in route.to.values():
        return None
    weights = [{"name": name, "weight": weight} for name, weight in route.to.items() if weight]
    if not weights:
        source.fail(route.spot_of("to"), "at least one weight must be above 0")
        return None
    passes_websockets = all(backend and backend.protocol == "http1" for backend in backends)
    target = (
        {"cluster": weights[0]["name"]} if len(weights) == 1 else {"weighted_clusters": {"clusters": weights}}
    )
    return {
        **target,
        # Envoy's `timeout` would cut streams after 15 s, and ends a call as UNAVAILABLE.
        "timeout": "0s",
        "max_stream_duration": {
            "max_stream_duration": route.timeout,
            "grpc_timeout_header_max": route.timeout or "0s",
        },
        "retry_policy": {"retry_on": _RETRY_ON, "num_retries": route.retry} if route.retry else None,
        "upgrade_configs": [{"upgrade_type": "websocket"}] if passes_websockets else None,
    }
