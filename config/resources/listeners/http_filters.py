"""A connection manager's `http_filters`, and the chain that they form on each route."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

from envoy.config.core.v3.config_source_pb2 import ConfigSource, ExtensionConfigSource
from envoy.extensions.filters.http.router.v3.router_pb2 import Router
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import HttpFilter

from config.loading.kinds import Key, Kind, Reference
from config.resources.access_log import reader as access_log
from filters.core.chain.api import BuildContext, Filter, FilterType, Override, Role, RouteSettings
from filters.core.chain.chain import Chain
from filters.core.chain.order import blocked_converter, converters_first
from filters.core.reading.errors import MAX_PROBLEMS, Problem, Problems, Where, did_you_mean
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.typed import name_of, type_name, unpack
from filters.core.reading.values import required
from filters.routing.own_filters import ResponseChanges, Unconfigured
from filters.routing.route import FilterSettings, Route

ROUTER_NAME = "envoy.filters.http.router"

FIELDS = Fields(
    {
        HttpFilter: "name typed_config config_discovery is_optional disabled",
        ExtensionConfigSource: "config_source default_config apply_default_config_without_warming type_urls",
        ConfigSource: CHECKED_BY_READER,
        # The router adds no x-envoy headers, so suppress_envoy_headers always holds.
        Router: "suppress_envoy_headers upstream_log upstream_log_options start_child_span",
        Router.UpstreamAccessLogOptions: "flush_upstream_log_on_upstream_stream upstream_log_flush_interval",
    },
    access_log.FIELDS,
)

# These hand their routes' overrides on to the filters inside them.
_WRAPPERS = ("ExtensionWithMatcher", "Composite")

_READ_CORS = ("envoy.filters.http.cors", "envoy.filters.http.match_delegate")
_TRANSCODER = "envoy.filters.http.grpc_json_transcoder"
_READ_BOTH_PATHS = (".rbac", ".jwt_authn", ".health_check", ".MessagePolicy")

Built = tuple[FilterType, Filter]


@dataclass(frozen=True, slots=True)
class Discovery:
    """A filter whose config comes by ECDS."""

    reference: Reference
    type_names: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Slot:
    name: str
    disabled: bool  # unless a route turns it on
    built: Built | None  # with `discovery`, the default
    discovery: Discovery | None = None
    where: Where = field(default_factory=Where, compare=False)


def read_http_filters(messages: Sequence[HttpFilter], where: Where, context: BuildContext) -> list[Slot]:
    problems = Problems()
    slots = []
    has_router = False
    for at, message in enumerate(messages):
        with problems:
            if _is_router(message, where / at):
                has_router = True
                if at != len(messages) - 1 or message.disabled:
                    raise (where / at).error("the router must be the last filter, and cannot be disabled")
            elif (slot := _read_slot(message, where / at, context)) is not None:
                slots.append(replace(slot, where=where / at))
    if not has_router:
        problems.raise_if_any()
        raise where.error(f"the last filter must be the router ({ROUTER_NAME})")
    problems.raise_if_any()
    _warn_of_order(slots)
    return slots


def _warn_of_order(slots: Sequence[Slot]) -> None:
    """Other servers and users' code are told of one path only, and it is not the one that Envoy tells."""
    kinds = [slot.built[0].name if slot.built else "" for slot in slots]
    for slot, kind in zip(
        slots[: kinds.index(_TRANSCODER) if _TRANSCODER in kinds else 0], kinds, strict=False
    ):
        if slot.built and slot.built[1].role is Role.JUDGES and not kind.endswith(_READ_BOTH_PATHS):
            slot.where.warn(
                "unlike in Envoy, this filter sees a transcoded request as the gRPC call that it becomes; "
                "the URL is in x-envoy-original-path"
            )


def _is_router(message: HttpFilter, where: Where) -> bool:
    if message.WhichOneof("config_type") is None:
        return message.name == ROUTER_NAME
    where = where / "typed_config"
    if type_name(message.typed_config, where) != name_of(Router):
        return False
    FIELDS.check(unpack(message.typed_config, where, [Router]), where)
    return True


def _read_slot(message: HttpFilter, where: Where, context: BuildContext) -> Slot | None:
    name = required(message, "name", where)
    context = context.named(name)
    if not message.HasField("config_discovery"):
        where = where / "typed_config"
        kind = type_name(message.typed_config, where)
        if message.is_optional and not context.environment.registry.knows(kind):
            where.warn("this optional filter is of an unsupported type, and is left out")
            return None
        return Slot(name, message.disabled, context.build_filter(message.typed_config, where))
    source, where = message.config_discovery, where / "config_discovery"
    names = tuple(url.rpartition("/")[2] for url in required(source, "type_urls", where))
    config_source = required(source, "config_source", where)
    warms = not source.apply_default_config_without_warming
    reference = Reference(Key(Kind.EXTENSION, name), config_source, where / "config_source", warms=warms)
    default = None
    if source.apply_default_config_without_warming:
        required(source, "default_config", where)
    if source.HasField("default_config"):
        default = context.build_filter(source.default_config, where / "default_config")
        if (kind := name_of(default[0].config)) not in names:
            raise (where / "default_config").error(f"{kind} is not among the type_urls")
    return Slot(name, message.disabled, default, Discovery(reference, names))


class ChainMaker:
    """Makes each route's chain. Routes that say the same of a filter share it, and if they can the chain."""

    def __init__(self, slots: Sequence[Slot], context: BuildContext) -> None:
        self._slots = slots
        self._context = context
        self._filters: dict[Hashable, Filter | None] = {}
        self._chains: dict[Hashable, Chain] = {}
        self._levels_seen: set[int] = set()
        # Not kept with the routes, which may next serve other filters.
        self.warnings: list[Problem] = []

    def __call__(self, route: Route) -> Chain:
        settings = route.filter_settings
        self._warn_of_unused(settings)
        found = [(slot.name, self._filter_for(slot, settings, bool(route.summary))) for slot in self._slots]
        members = tuple((name, filter) for name, filter in found if filter is not None)
        own = self._set_by(settings, members)
        if route.response_changes:
            last = (ROUTER_NAME, ResponseChanges(route.response_changes))
            return Chain([*self._in_order(members), last], own)
        key = (own, tuple((name, id(filter)) for name, filter in members))
        if key not in self._chains:
            self._chains[key] = Chain(self._in_order(members), own)
        return self._chains[key]

    def _set_by(self, settings: FilterSettings, members: Sequence[tuple[str, Filter]]) -> frozenset[str]:
        return frozenset(
            name
            for name, filter in members
            if filter.role is Role.ADMITS_PAGES or any(name in level for level in settings.levels)
        )

    def _in_order(self, members: Sequence[tuple[str, Filter]]) -> list[tuple[str, Filter]]:
        if (blocked := blocked_converter(members)) is not None:
            name, earlier = blocked
            raise next(slot.where for slot in self._slots if slot.name == name).error(
                f"this holds a filter that converts to gRPC among others, so {earlier!r} would not see such "
                f"calls as gRPC; put it before {earlier!r}, or give the converter an entry of its own"
            )
        return converters_first(members)

    def _filter_for(self, slot: Slot, settings: FilterSettings, exists: bool) -> Filter | None:
        entries = [level[slot.name] for level in settings.levels if slot.name in level]
        if entries[-1].disabled if entries else slot.disabled:
            return None
        overrides = [entry.override for entry in entries if entry.override is not None]
        limits = settings.route_rate_limits, settings.host_rate_limits
        cors = settings.cors if slot.built and slot.built[0].name in _READ_CORS else ()
        key = (
            id(slot),
            *map(id, overrides),
            *map(id, limits),
            settings.include_host_rate_limits,
            exists,
            id(cors),
        )
        if key not in self._filters:
            if slot.built is None:
                self._filters[key] = Unconfigured()
            else:
                filter_type, filter = slot.built
                _check_types(overrides, filter_type)
                route = RouteSettings(overrides, *limits, settings.include_host_rate_limits, exists, cors)
                self._filters[key] = filter.for_route(route, self._context.named(slot.name))
        return self._filters[key]

    def _warn_of_unused(self, settings: FilterSettings) -> None:
        names = {slot.name for slot in self._slots}
        for level in settings.levels:
            if id(level) not in self._levels_seen:
                self._levels_seen.add(id(level))
                for name in sorted(level.keys() - names):
                    if len(self.warnings) < MAX_PROBLEMS:
                        cause = f"no filter has this name{did_you_mean(name, names)}"
                        self.warnings.append(Problem(level[name].where.path, cause))


def _check_types(overrides: Sequence[Override], filter_type: FilterType) -> None:
    if name_of(filter_type.config).endswith(_WRAPPERS):
        return
    accepted = tuple(dict if isinstance(kind, str) else kind for kind in filter_type.route_configs)
    for override in overrides:
        if not isinstance(override.config, accepted):
            wanted = " or ".join(map(name_of, filter_type.route_configs)) or "no per-route config"
            raise override.where.error(f"the filter of this name takes {wanted}")
