"""Warnings about virtual hosts and routes, and about filters that no route lets work."""

from collections.abc import Collection

from envoy.config.route.v3.route_components_pb2 import CorsPolicy, Route, RouteAction, VirtualHost
from envoy.extensions.common.matching.v3.extension_matcher_pb2 import ExtensionWithMatcher
from envoy.extensions.filters.http.cors.v3 import cors_pb2
from envoy.extensions.filters.http.ext_authz.v3.ext_authz_pb2 import ExtAuthz
from envoy.extensions.filters.http.local_ratelimit.v3.local_rate_limit_pb2 import LocalRateLimit
from envoy.extensions.filters.http.rbac.v3.rbac_pb2 import RBAC

from config.report.warnings.futile import why_no_authority
from config.report.warnings.limits import is_never
from config.report.warnings.reading import Reader
from config.report.warnings.scene import Scene, Stage
from config.report.warnings.shadows import Earlier, shadowed_by
from filters.core.reading.errors import Where


def check_routes(scene: Scene, unhashed: Collection[str]) -> None:
    """`unhashed` are the clusters that balance without a hash."""
    reader = Reader(scene)
    for host, where in scene.hosts:
        _check_domains(host, where, scene)
        _check_order(host, where, reader)
        _check_cors_field(host, where, scene)
    for route, where in scene.routes:
        _check_cors_field(route.route, where / "route", scene)
        _check_retries(route.route, where / "route")
        if route.route.hash_policy and route.route.cluster in unhashed:
            (where / "route" / "hash_policy").warn(
                f"the cluster {route.route.cluster!r} does not balance by hash; set its lb_policy to "
                "RING_HASH or MAGLEV"
            )
    for policy, where in scene.of(cors_pb2.CorsPolicy):
        _check_origins(policy, where)
    for stage in scene.stages:
        if scene.knows_routes and not stage.has_overrides and (cause := _why_idle(stage)):
            stage.where.warn(cause)


def _check_domains(host: VirtualHost, where: Where, scene: Scene) -> None:
    manager = scene.manager
    drops_any = manager.strip_any_host_port or manager.route_config.ignore_port_in_host_matching
    for at, domain in enumerate(host.domains):
        is_own_port = [domain.rpartition(":")[2]] == list(map(str, scene.ports))
        drops_port = drops_any or (manager.strip_matching_host_port and is_own_port)
        if "*" in (domain[1:] if domain.startswith("*") else domain[:-1]):
            (where / "domains" / at).warn(
                f"{domain!r} never matches; use a single *, at the start or the end"
            )
        # Beside the bare name, one with a port is harmless.
        elif cause := why_no_authority(domain, drops_port and domain.rpartition(":")[0] not in host.domains):
            (where / "domains" / at).warn(cause)


def _check_order(host: VirtualHost, where: Where, reader: Reader) -> None:
    earlier: Earlier[str] = Earlier()
    for at, route in enumerate(host.routes):
        condition = reader.route_match(route.match, where / "routes" / at / "match")
        takers = earlier.covering(condition)
        if takers and takers != [repr(route.name)]:
            path_field = route.match.WhichOneof("path_specifier") or ""
            (where / "routes" / at / "match" / path_field).warn(shadowed_by("route", takers))
        else:
            earlier.add(condition, _label(route, at))


def _label(route: Route, at: int) -> str:
    match = route.match
    text = route.name or match.prefix or match.path or match.path_separated_prefix or match.safe_regex.regex
    return repr(text) if text else f"[{at}]"


def _check_retries(action: RouteAction, where: Where) -> None:
    per_try, whole = action.retry_policy.per_try_timeout.ToNanoseconds(), action.timeout.ToNanoseconds()
    if 0 < whole < per_try:
        (where / "retry_policy" / "per_try_timeout").warn(
            "the route's timeout covers all tries and ends first; make this shorter, or that longer"
        )


def _check_cors_field(owner: VirtualHost | RouteAction, where: Where, scene: Scene) -> None:
    if not owner.HasField("cors"):
        return
    _check_origins(owner.cors, where / "cors")
    if scene.knows_filters and not scene.of(cors_pb2.Cors):
        (where / "cors").warn("no filter applies this; add envoy.filters.http.cors to http_filters")


def _check_origins(policy: CorsPolicy | cors_pb2.CorsPolicy, where: Where) -> None:
    for at, matcher in enumerate(policy.allow_origin_string_match):
        origin, place = matcher.exact or matcher.prefix, where / "allow_origin_string_match" / at
        scheme, separator, rest = origin.partition("://")
        if origin in ("", "*", "null"):
            continue
        if "*" in origin:
            place.warn(f"* stands for itself in {origin!r}; for a pattern, use a suffix or a regex")
        elif "/" in rest:
            place.warn(f"an origin has no path or last slash; write '{scheme}://{rest.partition('/')[0]}'")
        elif not separator and not "https://".startswith(origin) and not "http://".startswith(origin):
            place.warn(f"an origin begins with its scheme; write 'https://{origin}'")


def _why_idle(stage: Stage) -> str:
    """Of a filter that no route says anything to."""
    config = stage.config
    if stage.entry.disabled:
        return "this filter is disabled, and no route turns it on; remove `disabled`, or the filter"
    if isinstance(config, RBAC) and not any(
        field.name.endswith(("rules", "matcher")) for field, _ in config.ListFields()
    ):
        return "with no rules here or on a route, this allows every call; add `rules` or `matcher`"
    if isinstance(config, LocalRateLimit) and not (config.HasField("token_bucket") or config.descriptors):
        return "with no bucket here or on a route, this limits nothing; add a token_bucket"
    if isinstance(config, ExtensionWithMatcher) and len(config.ListFields()) == 1:
        return "with no matcher here or on a route, the filter inside never runs; add an xds_matcher"
    if isinstance(config, ExtAuthz) and is_never(config, "filter_enabled"):
        return "filter_enabled is 0%, so the authorizer is never asked; set its numerator, or remove it"
    return ""
