"""The HTTP connection manager: its settings, filters and routes."""

from dataclasses import dataclass, field, replace
from functools import cache

from envoy.config.route.v3.route_pb2 import RouteConfiguration
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
    Rds,
)

from config.loading.kinds import Key, Kind, Reference
from config.resources import http1_options, http2_options, upgrades
from config.resources.access_log import reader as access_log
from config.resources.access_log.upstream import UpstreamLogs, read_upstream_logs
from config.resources.http1_options import Http1Options, read_http1_options
from config.resources.http2_options import Http2Options, read_client_options
from config.resources.listeners import admission, http_filters
from config.resources.listeners.http_filters import ChainMaker, Slot, read_http_filters
from config.resources.routes.reader import RoutesPlan, read_routes
from filters.core.chain.api import BuildContext
from filters.core.chain.views import Site
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.values import enum_name, required, seconds
from filters.routing.admission import Admission, AdmissionOptions
from filters.routing.attempt_headers import AttemptHeaders
from filters.routing.route import Route
from filters.routing.table import RouteTable
from filters.routing.tracing import Tracing

FIELDS = Fields(
    {
        HttpConnectionManager: "codec_type stat_prefix route_config rds http_filters "
        "common_http_protocol_options http2_protocol_options max_request_headers_kb stream_idle_timeout "
        "http_protocol_options proxy_100_continue request_timeout tracing access_log",
        Rds: "config_source route_config_name",
        RouteConfiguration: CHECKED_BY_READER,
        HttpConnectionManager.Tracing: CHECKED_BY_READER,
    },
    access_log.FIELDS,
    admission.FIELDS,
    http1_options.FIELDS,
    http2_options.FIELDS,
    upgrades.FIELDS,
    http_filters.FIELDS,
)


@dataclass(frozen=True, slots=True)
class ManagerSettings:
    http2: Http2Options
    admission: AdmissionOptions
    stream_idle_timeout: float
    request_timeout: float
    access_logs: tuple[access_log.AccessLog, ...]
    upstream_logs: UpstreamLogs | None
    scheme_from_upstream: bool
    codec: str = field(kw_only=True)  # AUTO, HTTP1 or HTTP2
    http1: Http1Options = field(kw_only=True)
    upgrades: dict[bytes, bool] = field(kw_only=True)
    answers_expect: bool = field(kw_only=True)
    stat_prefix: str
    tracing: Tracing | None = field(default=None, kw_only=True)


@dataclass(frozen=True, slots=True)
class ManagerPlan:
    settings: ManagerSettings
    slots: list[Slot]
    routes: RoutesPlan | Reference

    @property
    def references(self) -> list[Reference]:
        found = [slot.discovery.reference for slot in self.slots if slot.discovery]
        return found + ([self.routes] if isinstance(self.routes, Reference) else self.routes.references)


class ConnectionManager:
    """A plan joined with its routes and filters."""

    def __init__(
        self, settings: ManagerSettings, slots: list[Slot], routes: RoutesPlan, context: BuildContext
    ) -> None:
        def adapt(route: Route) -> Route:
            if settings.scheme_from_upstream:
                changes = replace(route.attempt_headers or AttemptHeaders(), scheme_from_upstream=True)
                route = replace(route, attempt_headers=changes)
            if settings.upgrades:
                own = route.upgrades
                route = replace(route, upgrades={**settings.upgrades, **own} if own else settings.upgrades)
            return replace(route, chain=chain_for(route), timeouts=timeouts_for(route.timeouts))

        limits = settings.stream_idle_timeout, settings.http2.max_stream_duration, settings.request_timeout
        timeouts_for = cache(lambda timeouts: timeouts.under(*limits))
        chain_for = ChainMaker(slots, context)
        table = RouteTable(routes.hosts, routes.ignore_port, adapt)
        self.admission = Admission(settings.admission, table, routes.internal_only_headers)
        self.settings, self.slots, self.warnings = settings, slots, chain_for.warnings


def read_connection_manager(
    message: HttpConnectionManager, where: Where, context: BuildContext, stamps: Stamps, site: Site
) -> ManagerPlan:
    problems = Problems()
    with problems:
        FIELDS.check(message, where)
    with problems:
        settings = _read_settings(message, where, context, stamps)
    with problems:
        slots = read_http_filters(message.http_filters, where / "http_filters", context)
    with problems:
        routes: RoutesPlan | Reference
        if message.HasField("rds"):
            key = Key(Kind.ROUTES, message.rds.route_config_name)
            source = required(message.rds, "config_source", where / "rds")
            routes = Reference(key, source, where / "rds" / "config_source")
        elif message.HasField("route_config"):
            routes = read_routes(message.route_config, where / "route_config", context, stamps, inline=True)
        else:
            raise where.error("one of route_config and rds is required")
    problems.raise_if_any()
    if message.HasField("tracing"):
        from config.resources.tracing.manager import read_tracing

        settings = replace(settings, tracing=read_tracing(message, where, context, site.direction))
    return ManagerPlan(replace(settings, admission=replace(settings.admission, site=site)), slots, routes)


def _read_settings(
    message: HttpConnectionManager, where: Where, context: BuildContext, stamps: Stamps
) -> ManagerSettings:
    problems = Problems()
    with problems:
        codec = enum_name(message, "codec_type", where, "AUTO HTTP1 HTTP2")
    with problems:
        enabled = upgrades.read_upgrades(message.upgrade_configs, where)
    spares_connection = message.stream_error_on_invalid_http_message.value
    http1 = read_http1_options(
        message.http_protocol_options, where / "http_protocol_options", spares_connection
    )
    with problems:
        http2 = read_client_options(message, where)
    with problems:
        options = admission.read_admission(message, where, context.environment, stamps)
    with problems:
        idle_timeout = seconds(message, "stream_idle_timeout", where, 300.0)
    with problems:
        request_timeout = seconds(message, "request_timeout", where)
    with problems:
        access_logs = access_log.read_access_logs(message.access_log, where / "access_log", stamps, context)
    with problems:
        upstream_logs = read_upstream_logs(message.http_filters, where / "http_filters", stamps, context)
    problems.raise_if_any()
    follows_upstream = message.scheme_header_transformation.match_upstream and not options.origin.scheme
    return ManagerSettings(
        http2,
        options,
        idle_timeout,
        request_timeout,
        access_logs,
        upstream_logs,
        follows_upstream,
        message.stat_prefix,
        codec=codec,
        http1=http1,
        upgrades=enabled,
        answers_expect=not message.proxy_100_continue,
    )
