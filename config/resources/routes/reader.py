"""A `RouteConfiguration`, read without knowing which filters it will serve."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate

from envoy.config.core.v3.base_pb2 import Metadata
from envoy.config.route.v3 import route_components_pb2 as components
from envoy.config.route.v3.route_pb2 import RouteConfiguration
from google.protobuf import any_pb2

from config.loading.kinds import Key, Kind, Reference
from config.resources.routes import actions
from config.resources.routes.actions import Defaults
from filters.core.chain.api import BuildContext
from filters.core.reading import runtime
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problems, Where, read_each
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.string_match import read_header_name
from filters.core.reading.typed import name_of, type_name, unpack
from filters.core.reading.values import own_metadata, required, wrapped
from filters.formats import header_changes
from filters.formats.header_changes import HeaderChange, read_additions, read_removal
from filters.routing import forwarding, matching, mirrors, redirects
from filters.routing.mirrors import MirrorPolicy
from filters.routing.retries import read_body_limit, read_retry_policy
from filters.routing.route import FilterSettings, PerFilter, Route
from filters.routing.table import VirtualHost
from filters.routing.weights import read_number_source

_LEVEL = (
    " request_headers_to_add request_headers_to_remove response_headers_to_add response_headers_to_remove"
    " typed_per_filter_config"
)
_BODY_LIMIT = " per_request_buffer_limit_bytes request_body_buffer_limit"

FIELDS = Fields(
    {
        RouteConfiguration: "name virtual_hosts validate_clusters most_specific_header_mutations_wins "
        "ignore_port_in_host_matching max_direct_response_body_size_bytes internal_only_headers "
        "request_mirror_policies" + _LEVEL,
        components.VirtualHost: "metadata name domains routes cors rate_limits retry_policy require_tls "
        "request_mirror_policies include_request_attempt_count include_attempt_count_in_response"
        + _LEVEL
        + _BODY_LIMIT,
        components.Route: "name match route redirect direct_response tracing decorator metadata"
        + _LEVEL
        + _BODY_LIMIT,
        components.RouteAction: "cluster cluster_header weighted_clusters cluster_not_found_response_code "
        "prefix_rewrite regex_rewrite host_rewrite_literal host_rewrite_header auto_host_rewrite "
        "append_x_forwarded_host timeout idle_timeout max_stream_duration max_grpc_timeout "
        "grpc_timeout_offset retry_policy rate_limits include_vh_rate_limits hash_policy "
        "cors request_mirror_policies path_rewrite host_rewrite host_rewrite_path_regex",
        components.WeightedCluster: "clusters total_weight runtime_key_prefix header_name use_hash_policy",
        components.WeightedCluster.ClusterWeight: "name cluster_header weight host_rewrite_literal" + _LEVEL,
        components.FilterConfig: "config is_optional disabled",
        components.Tracing: CHECKED_BY_READER,
        components.Decorator: CHECKED_BY_READER,
        components.RateLimit: CHECKED_BY_READER,
        components.CorsPolicy: CHECKED_BY_READER,
        Metadata: "filter_metadata typed_filter_metadata",
    },
    actions.FIELDS,
    header_changes.FIELDS,
    matching.FIELDS,
    redirects.FIELDS,
    mirrors.FIELDS,
)

_Weight = components.WeightedCluster.ClusterWeight
_HasLevel = RouteConfiguration | components.VirtualHost | components.Route | _Weight


@dataclass(frozen=True, slots=True)
class RoutesPlan:
    hosts: tuple[VirtualHost, ...] = ()
    ignore_port: bool = False
    internal_only_headers: tuple[bytes, ...] = ()
    references: list[Reference] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class _Level:
    """What a route configuration, virtual host, route and weighted cluster can all say."""

    request_changes: list[HeaderChange]
    response_changes: list[HeaderChange]
    per_filter: Mapping[str, PerFilter]


def read_routes(
    message: RouteConfiguration, where: Where, context: BuildContext, stamps: Stamps, inline: bool
) -> RoutesPlan:
    return _Reader(message, context, stamps, inline).read(where)


class _Reader:
    def __init__(
        self, message: RouteConfiguration, context: BuildContext, stamps: Stamps, inline: bool
    ) -> None:
        self._message = message
        self._context = context
        self._stamps = stamps
        self._clusters_required = wrapped(message, "validate_clusters", inline)
        self._references: list[Reference] = []
        self._domains: set[bytes] = set()
        self._problems = Problems()

    def read(self, where: Where) -> RoutesPlan:
        message = self._message
        with self._problems:
            FIELDS.check(message, where)
        top = self._read_level(message, where, message.name)
        top_mirrors = self._read_mirrors(message, where)
        hosts = []
        for at, host in enumerate(message.virtual_hosts):
            with self._problems:
                hosts.append(self._read_host(host, where / "virtual_hosts" / at, top, top_mirrors))
        with self._problems:
            at_internal = where / "internal_only_headers"
            internal = tuple(read_each(message.internal_only_headers, at_internal, _read_internal_header))
        self._problems.raise_if_any()
        return RoutesPlan(tuple(hosts), message.ignore_port_in_host_matching, internal, self._references)

    def _read_host(
        self, host: components.VirtualHost, where: Where, top: _Level, top_mirrors: tuple[MirrorPolicy, ...]
    ) -> VirtualHost:
        for needed in ("name", "domains"):
            with self._problems:
                required(host, needed, where)
        scope = f"{self._message.name}/{host.name}"
        domains = tuple(domain.encode().lower() for domain in host.domains)
        for at, domain in enumerate(domains):
            if domain in self._domains:
                self._problems.add((where / "domains" / at).error(f"{host.domains[at]!r} is listed twice"))
            self._domains.add(domain)
        levels = [top, self._read_level(host, where, scope)]
        base = Route(
            virtual_host=host.name,
            host_metadata=own_metadata(host),
            filter_settings=FilterSettings(
                host_rate_limits=actions.rate_limits(host, where), cors=_cors(host, where)
            ),
        )
        retry = None
        with self._problems:
            retry = read_retry_policy(host, where)
        defaults = Defaults(
            retry,
            read_body_limit(host, where),
            self._read_mirrors(host, where) or top_mirrors,
            host.include_request_attempt_count,
            host.include_attempt_count_in_response,
        )
        routes = []
        with self._problems:
            routes += actions.read_tls_redirect(host, where)
        seen: dict[str, int] = {}
        for at, route in enumerate(host.routes):
            # A scope has to survive the insertion of other routes, so it is not the position.
            label = route.name or hashlib.sha256(route.match.SerializeToString()).hexdigest()[:12]
            seen[label] = seen.get(label, 0) + 1
            route_scope = f"{scope}/{label}" + (f"#{seen[label]}" if seen[label] > 1 else "")
            with self._problems:
                routes.append(
                    self._read_route(route, where / "routes" / at, route_scope, base, levels, defaults)
                )
        return VirtualHost(domains, tuple(routes))

    def _read_route(
        self,
        message: components.Route,
        where: Where,
        scope: str,
        base: Route,
        outer: list[_Level],
        defaults: Defaults,
    ) -> Route:
        levels = [*outer, self._read_level(message, where, scope)]
        # A part with a mistake is left out, so that the others are still read.
        route = replace(base, name=message.name)
        if message.HasField("tracing") or message.HasField("decorator"):
            from config.resources.tracing.shared import read_route_tracing

            route = replace(route, tracing=read_route_tracing(message, where))
        if message.HasField("metadata"):
            route = replace(route, metadata=Metadata.FromString(message.metadata.SerializeToString()))
        with self._problems:
            test, summary = matching.read_path_match(required(message, "match", where), where / "match")
            route = replace(
                route, matches_path=test, path_key=matching.path_key(message.match), summary=summary
            )
        with self._problems:
            route = replace(route, conditions=matching.read_conditions(message.match, where / "match"))
        match message.WhichOneof("action"):
            case "direct_response":
                limit = wrapped(self._message, "max_direct_response_body_size_bytes", 4096)
                at_action = where / "direct_response"
                route = actions.with_direct_response(route, message, at_action, limit, self._stamps)
                return self._under(levels, route, [])
            case "redirect":
                return self._under(levels, actions.with_redirect(route, message, where / "redirect"), [])
            case "route":
                if (body_limit := read_body_limit(message, where)) is not None:
                    defaults = replace(defaults, body_limit=body_limit)
                if own_mirrors := self._read_mirrors(message.route, where / "route"):
                    defaults = replace(defaults, mirrors=own_mirrors)
                route = actions.with_policies(route, message.route, where / "route", defaults, self._problems)
                if cors := _cors(message.route, where / "route"):
                    settings = route.filter_settings
                    route = replace(route, filter_settings=replace(settings, cors=settings.cors + cors))
                return self._with_destination(route, message, where / "route", scope, levels)
            case None:
                raise where.error("one of route, redirect and direct_response is required")
        return route  # the field check has refused its action

    def _read_mirrors(
        self, owner: RouteConfiguration | components.VirtualHost | components.RouteAction, where: Where
    ) -> tuple[MirrorPolicy, ...]:
        found = []
        for at, policy in enumerate(owner.request_mirror_policies):
            with self._problems:
                place = where / "request_mirror_policies" / at
                found.append(mirrors.read_mirror_policy(policy, place))
                if policy.cluster:
                    self._cluster(policy.cluster, place / "cluster")
        return tuple(found)

    def _with_destination(
        self, route: Route, message: components.Route, where: Where, scope: str, levels: list[_Level]
    ) -> Route:
        action = message.route
        path_rewrite, host_rewrite = [], []
        with self._problems:
            path_rewrite = forwarding.read_path_rewrite(message, where)
        with self._problems:
            host_rewrite = forwarding.read_host_rewrite(action, where, action.append_x_forwarded_host)
        if action.HasField("cluster_header"):
            header = read_header_name(action.cluster_header, where / "cluster_header")
            return self._under(levels, replace(route, cluster_header=header), host_rewrite + path_rewrite)
        if not action.HasField("weighted_clusters"):
            route = replace(route, cluster=self._cluster(action.cluster, where / "cluster"))
            return self._under(levels, route, host_rewrite + path_rewrite)

        def read_choice(entry: _Weight, place: Where) -> Route:
            level = self._read_level(entry, place, f"{scope}/{entry.name or entry.cluster_header}")
            if not entry.cluster_header:
                choice = replace(route, cluster=self._cluster(entry.name, place / "name"))
            elif entry.name:
                raise place.error("set name or cluster_header, not both")
            else:
                header = read_header_name(entry.cluster_header, place / "cluster_header")
                choice = replace(route, cluster_header=header)
            required(entry, "weight", place)
            own_host = forwarding.read_host_rewrite(entry, place, action.append_x_forwarded_host)
            return self._under([*levels, level], choice, (own_host or host_rewrite) + path_rewrite)

        where = where / "weighted_clusters"
        required(action.weighted_clusters, "clusters", where)
        entries = action.weighted_clusters.clusters
        choices = read_each(entries, where / "clusters", read_choice)
        prefix = action.weighted_clusters.runtime_key_prefix
        weights = tuple(
            accumulate(
                runtime.number(prefix and f"{prefix}.{each.name}", each.weight.value) for each in entries
            )
        )
        if not weights[-1]:
            raise (where / "clusters").error("the weights add up to zero")
        source = read_number_source(action.weighted_clusters, where, route.hash_of)
        return replace(route, choices=tuple(choices), cumulative_weights=weights, number_for_choice=source)

    def _under(self, levels: list[_Level], route: Route, rewrites: list[HeaderChange]) -> Route:
        """The route with what its levels say. The level applied last wins."""
        # In Envoy a weighted cluster, the fourth level, comes first either way.
        order = levels[3:] + levels[:3] if self._message.most_specific_header_mutations_wins else levels[::-1]
        return replace(
            route,
            request_changes=(*(change for level in order for change in level.request_changes), *rewrites),
            response_changes=(
                *route.response_changes,
                *(change for level in order for change in level.response_changes),
            ),
            filter_settings=replace(
                route.filter_settings, levels=tuple(level.per_filter for level in levels if level.per_filter)
            ),
        )

    def _cluster(self, name: str, where: Where) -> str:
        if not name:
            raise where.error("a cluster name is required")
        if self._clusters_required:
            self._context.needs.clusters.setdefault(name, where)
        else:
            self._references.append(Reference(Key(Kind.CLUSTER, name), None, where))
        return name

    def _read_level(self, message: _HasLevel, where: Where, scope: str) -> _Level:
        changes: dict[str, list[HeaderChange]] = {"request": [], "response": []}
        for side, found in changes.items():
            remove, add = f"{side}_headers_to_remove", f"{side}_headers_to_add"
            with self._problems:
                found += read_each(getattr(message, remove), where / remove, read_removal)
            with self._problems:
                found += read_additions(getattr(message, add), where / add)
        per_filter = {}
        for name, packed in sorted(message.typed_per_filter_config.items()):
            with self._problems:
                entry = self._read_per_filter(
                    name, packed, (where / "typed_per_filter_config").key(name), scope
                )
                if entry is not None:
                    per_filter[name] = entry
        return _Level(changes["request"], changes["response"], per_filter)

    def _read_per_filter(self, name: str, packed: any_pb2.Any, where: Where, scope: str) -> PerFilter | None:
        at_config = where
        if type_name(packed, where) == name_of(components.FilterConfig):
            wrapper = unpack(packed, where, [components.FilterConfig])
            if wrapper.disabled or not wrapper.config.type_url:
                return PerFilter(None, wrapper.disabled, where)
            packed, at_config = wrapper.config, where / "config"
            if wrapper.is_optional and not self._context.environment.registry.knows(
                type_name(packed, at_config)
            ):
                at_config.warn("this optional config is of an unsupported type, and is left out")
                return None
        return PerFilter(self._context.named(name).read_override(packed, at_config, scope), False, where)


def _cors(
    owner: components.VirtualHost | components.RouteAction, where: Where
) -> tuple[tuple[components.CorsPolicy, Where], ...]:
    if not owner.HasField("cors"):
        return ()
    return ((components.CorsPolicy.FromString(owner.cors.SerializeToString()), where / "cors"),)


def _read_internal_header(name: str, where: Where) -> bytes:
    if (key := read_header_name(name, where)).startswith(b":"):
        raise where.error("pseudo-headers and host cannot be removed")
    return key
