"""The HTTP connection manager: its settings, and how it admits a call and finds its route."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

from envoy.config.route.v3.route_pb2 import RouteConfiguration
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
    Rds,
)

from config.loading.kinds import Key, Kind, Reference
from config.resources import http2_options
from config.resources.access_log import reader as access_log
from config.resources.http2_options import Http2Options, read_http2_options
from config.resources.listeners import http_filters
from config.resources.listeners.http_filters import ChainMaker, Slot, read_http_filters
from config.resources.routes.reader import RoutesPlan, read_routes
from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.context import BuildContext
from filters.core.reading import addresses
from filters.core.reading.addresses import without_port
from filters.core.reading.data_source import Stamps
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.values import bounded, enum_name, required, seconds
from filters.routing import origin
from filters.routing.origin import OriginOptions, read_origin_options
from filters.routing.paths import (
    BAD_AUTHORITY,
    NOT_PLAIN,
    PathOptions,
    claims_grpc,
    is_authority,
    is_plain,
    read_path_options,
)
from filters.routing.route import Route, Timeouts
from filters.routing.table import Routes, RouteTable, choose_route

# The cache of routes by authority and path. It starts afresh when it is full.
MAX_CACHED_TARGETS = 4096
MAX_CACHED_TARGET_BYTES = 512

FIELDS = Fields(
    {
        HttpConnectionManager: "codec_type stat_prefix route_config rds http_filters "
        "common_http_protocol_options http2_protocol_options max_request_headers_kb stream_idle_timeout "
        "request_timeout use_remote_address xff_num_trusted_hops skip_xff_append append_x_forwarded_port "
        "generate_request_id preserve_external_request_id always_set_request_id_in_response "
        "forward_client_cert_details set_current_client_cert_details normalize_path merge_slashes "
        "path_with_escaped_slashes_action strip_any_host_port strip_matching_host_port "
        "strip_trailing_host_dot server_name server_header_transformation via access_log "
        "internal_address_config",
        HttpConnectionManager.InternalAddressConfig: "unix_sockets cidr_ranges",
        HttpConnectionManager.SetCurrentClientCertDetails: "subject cert dns uri",
        Rds: "config_source route_config_name",
        RouteConfiguration: CHECKED_BY_READER,
    },
    access_log.FIELDS,
    addresses.FIELDS,
    http2_options.FIELDS,
    http_filters.FIELDS,
)

# A refused request meets no filter.
_NO_HOST = Route(reply=Reply(400, b"the request has no :authority", "missing_host_header"))
_TWO_HOSTS = Route(reply=Reply(400, b"host and :authority disagree", "host_mismatch"))
_UNDERSCORES = Route(reply=Reply(400, b"a header name holds an underscore", "unexpected_underscore"))
_NO_PATH = Route(reply=Reply(404, reason="missing_path_rejected"))
_BAD_AUTHORITY = Route(reply=BAD_AUTHORITY)
_NOT_PLAIN = Route(reply=NOT_PLAIN)

_NEED_REVIEW = origin.NEED_REVIEW | {b"host"}


@dataclass(frozen=True, slots=True)
class ManagerSettings:
    http2: Http2Options
    origin: OriginOptions
    paths: PathOptions
    stream_idle_timeout: float
    request_timeout: float
    strip_any_port: bool
    strip_own_port: bool
    strip_trailing_dot: bool
    request_id_in_response: bool
    server_name: bytes
    keep_server_header: bool
    via: bytes
    underscores: str  # ALLOW, REJECT_REQUEST or DROP_HEADER
    access_logs: tuple[access_log.AccessLog, ...]

    def idle_timeout(self, timeouts: Timeouts) -> float:
        return self.stream_idle_timeout if timeouts.idle is None else timeouts.idle

    def max_duration(self, timeouts: Timeouts) -> float:
        return self.http2.max_stream_duration if timeouts.duration is None else timeouts.duration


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
    __slots__ = (
        "_need_review",
        "_origin",
        "_reviews_every_call",
        "_targets",
        "marks_responses",
        "routes",
        "settings",
        "slots",
        "warnings",
    )

    def __init__(
        self, settings: ManagerSettings, slots: list[Slot], routes: RoutesPlan, context: BuildContext
    ) -> None:
        def adapt(route: Route) -> Route:
            timeouts = route.timeouts
            limits = (timeouts.response, settings.idle_timeout(timeouts), settings.max_duration(timeouts))
            shortest = min(limit or inf for limit in (*limits, settings.request_timeout))
            return replace(route, chain=chain_for(route), shortest_timeout=shortest)

        chain_for = ChainMaker(slots, context)
        self.settings = settings
        self.slots = slots
        self.routes = RouteTable(routes, adapt)
        self.warnings = chain_for.warnings
        self.marks_responses = settings.request_id_in_response or bool(settings.server_name or settings.via)
        self._need_review = _NEED_REVIEW.union(routes.internal_only_headers)
        self._origin = settings.origin
        self._targets: dict[tuple[bytes | None, bytes | None], Routes] = {}
        self._reviews_every_call = (
            settings.origin.reviews_every_call
            or settings.strip_any_port
            or settings.strip_own_port
            or settings.strip_trailing_dot
            or bool(settings.via)
            or settings.underscores != "ALLOW"
        )

    def admit(self, call: Call) -> Route:
        """Prepares a new call's headers and finds its route. A refusal is a route with a reply."""
        index = call.request_headers.index
        if self._reviews_every_call or not self._need_review.isdisjoint(index):
            if not self._settle_authority(call):
                return _TWO_HOSTS
            if self.settings.underscores != "ALLOW":
                for name in [name for name in index if b"_" in name]:
                    if self.settings.underscores == "REJECT_REQUEST":
                        return _UNDERSCORES
                    call.request_headers.remove(name)
            self._origin.review(call, self.routes.internal_only_headers)
            if self.settings.via:
                _append_via(call.request_headers, self.settings.via)
        self._origin.stamp(call)
        return self.find_route(call)

    def find_route(self, call: Call) -> Route:
        index = call.request_headers.index
        authority, path = target = index.get(b":authority"), index.get(b":path")
        candidates = self._targets.get(target)
        if candidates is not None:
            return choose_route(candidates, call)
        if not authority:
            return _NO_HOST
        if not is_authority(authority):
            return _BAD_AUTHORITY
        if not path:
            return _NO_PATH
        if is_plain(path):
            candidates = self.routes.candidates(authority, path)
            if len(authority) + len(path) <= MAX_CACHED_TARGET_BYTES:
                if len(self._targets) >= MAX_CACHED_TARGETS:
                    self._targets.clear()
                self._targets[target] = candidates
            return choose_route(candidates, call)
        if any(claims_grpc(field[1]) for field in call.request_headers.fields if field[0] == b"content-type"):
            return _NOT_PLAIN
        normal = self.settings.paths.apply(path)
        if isinstance(normal, Reply):
            return Route(reply=normal)
        if normal != path:
            call.request_headers.set(b":path", normal)
        return choose_route(self.routes.candidates(authority, normal), call)

    def mark_response(self, call: Call, headers: Headers) -> None:
        settings = self.settings
        if settings.server_name and not (settings.keep_server_header and b"server" in headers.index):
            headers.set(b"server", settings.server_name)
        if settings.via:
            _append_via(headers, settings.via)
        if settings.request_id_in_response and b"x-request-id" in call.request_headers.index:
            headers.set(b"x-request-id", call.request_headers.index[b"x-request-id"])

    def _settle_authority(self, call: Call) -> bool:
        """Folds `host` into `:authority`, so that policy and backend see one name. False if they differ."""
        headers, settings = call.request_headers, self.settings
        host = headers.index.pop(b"host", None)
        authority = headers.index.get(b":authority", host)
        if host is not None:
            copies = [field[1] for field in headers.fields if field[0] == b"host"]
            headers.fields[:] = [field for field in headers.fields if field[0] != b"host"]
            if authority is None or any(copy.lower() != authority.lower() for copy in copies):
                return False
        if authority:
            name = without_port(authority)
            port = authority[len(name) :]
            if settings.strip_trailing_dot:
                name = name.removesuffix(b".")
            own_port = port == b":%d" % call.connection.destination_port
            if settings.strip_any_port or (settings.strip_own_port and own_port):
                port = b""
            if name + port != headers.index.get(b":authority"):
                headers.set(b":authority", name + port)
        return True


def read_connection_manager(message: Any, where: Where, context: BuildContext, stamps: Stamps) -> ManagerPlan:
    problems = Problems()
    with problems:
        FIELDS.check(message, where)
    with problems:
        settings = _read_settings(message, where, stamps)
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
    return ManagerPlan(settings, slots, routes)


def _read_settings(message: Any, where: Where, stamps: Stamps) -> ManagerSettings:
    problems = Problems()
    common, at_common = message.common_http_protocol_options, where / "common_http_protocol_options"
    with problems:
        enum_name(message, "codec_type", where, "AUTO HTTP2")
    if message.strip_any_host_port and message.strip_matching_host_port:
        problems.add(where.error("set strip_any_host_port or strip_matching_host_port, not both"))
    for field in ("server_name", "via"):
        if not getattr(message, field).isprintable():
            problems.add((where / field).error("this cannot hold a control character"))
    with problems:
        http2 = read_http2_options(
            message.http2_protocol_options,
            where / "http2_protocol_options",
            common,
            at_common,
            bounded(message, "max_request_headers_kb", where, 60, 1, 8192),
        )
    with problems:
        origin_options = read_origin_options(message, where)
    with problems:
        paths = read_path_options(message, where)
    with problems:
        idle_timeout = seconds(message, "stream_idle_timeout", where, 300.0)
    with problems:
        request_timeout = seconds(message, "request_timeout", where)
    with problems:
        server_header = enum_name(message, "server_header_transformation", where)
    with problems:
        underscores = enum_name(common, "headers_with_underscores_action", at_common)
    with problems:
        access_logs = access_log.read_access_logs(message.access_log, where / "access_log", stamps)
    problems.raise_if_any()
    return ManagerSettings(
        http2,
        origin_options,
        paths,
        idle_timeout,
        request_timeout,
        message.strip_any_host_port,
        message.strip_matching_host_port,
        message.strip_trailing_host_dot,
        message.always_set_request_id_in_response,
        b"" if server_header == "PASS_THROUGH" else message.server_name.encode(),
        server_header == "APPEND_IF_ABSENT",
        message.via.encode(),
        underscores,
        access_logs,
    )


def _append_via(headers: Headers, via: bytes) -> None:
    earlier = headers.index.get(b"via")
    headers.set(b"via", earlier + b", " + via if earlier else via)
