"""How a connection manager admits a call, finds its route and marks its response."""

from dataclasses import dataclass, field
from typing import Final

from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.api import Role
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import Exchange
from filters.core.chain.views import NO_SITE, Site
from filters.core.reading.addresses import without_port
from filters.formats.header_changes import HeaderChange
from filters.routing.origin import NEED_REVIEW, OriginOptions
from filters.routing.paths import (
    BAD_AUTHORITY,
    NOT_PLAIN,
    PATH_AS_SENT,
    PathOptions,
    claims_grpc,
    is_authority,
    is_plain,
)
from filters.routing.route import Rewording, Route
from filters.routing.table import Routes, RouteTable, choose_route

# The cache of routes by authority and path. It starts afresh when it is full.
MAX_CACHED_TARGETS: Final = 4096
MAX_CACHED_TARGET_BYTES: Final = 512

# A refused request meets no rule.
_NO_HOST = Route(reply=Reply(400, b"the request has no :authority", "missing_host_header"))
_TWO_HOSTS = Route(reply=Reply(400, b"host and :authority disagree", "host_mismatch"))
_UNDERSCORES = Route(reply=Reply(400, b"a header name holds an underscore", "unexpected_underscore"))
_NO_PATH = Route(reply=Reply(404, reason="missing_path_rejected"))
_BAD_AUTHORITY = Route(reply=BAD_AUTHORITY)


@dataclass(frozen=True, slots=True)
class AdmissionOptions:
    origin: OriginOptions
    paths: PathOptions
    strip_any_port: bool
    strip_own_port: bool
    strip_trailing_dot: bool
    request_id_in_response: bool
    server_name: bytes
    server_header: str  # OVERWRITE, APPEND_IF_ABSENT or PASS_THROUGH
    via: bytes
    underscores: str  # ALLOW, REJECT_REQUEST or DROP_HEADER
    early_changes: tuple[HeaderChange, ...] = ()  # before the call's origin is reviewed
    late_changes: tuple[HeaderChange, ...] = ()  # after that
    reword: Rewording | None = None
    site: Site = field(default=NO_SITE, kw_only=True)


class Admission:
    def __init__(
        self, options: AdmissionOptions, routes: RouteTable, internal_only: tuple[bytes, ...]
    ) -> None:
        self.routes, self._site = routes, options.site
        # By default a `server` header is only replaced, which is enough to hide the backend.
        self._adds_server = options.server_header == "APPEND_IF_ABSENT" or (
            options.server_header == "OVERWRITE" and bool(options.server_name)
        )
        self.marks_responses = options.request_id_in_response or self._adds_server or bool(options.via)
        self._options, self._origin, self._internal_only_headers = options, options.origin, internal_only
        self._need_review = NEED_REVIEW.union(internal_only, [b"host"])
        self._targets: dict[tuple[bytes | None, bytes | None], Routes] = {}
        strips = options.strip_any_port or options.strip_own_port or options.strip_trailing_dot
        changes = bool(options.via or options.early_changes or options.late_changes)
        self._reviews_every_call = (
            strips or changes or options.origin.reviews_every_call or options.underscores != "ALLOW"
        )

    def admit(self, call: Exchange) -> Route:
        """Prepares a new call's headers and finds its route. A refusal is a route with a reply."""
        call.site = self._site
        index = call.request_headers.index
        if self._reviews_every_call or not self._need_review.isdisjoint(index):
            if not self._settle_authority(call):
                return _TWO_HOSTS
            if self._options.underscores != "ALLOW":
                for name in [name for name in index if b"_" in name]:
                    if self._options.underscores == "REJECT_REQUEST":
                        return _UNDERSCORES
                    call.request_headers.remove(name)
            for change in self._options.early_changes:
                change(call.request_headers, call)
            if (refusal := self._origin.review(call, self._internal_only_headers)) is not None:
                return Route(reply=refusal)
            for change in self._options.late_changes:
                change(call.request_headers, call)
            if self._options.via:
                _append_via(call.request_headers, self._options.via)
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
        if claims_grpc(call.request_headers):
            return Route(reply=NOT_PLAIN, chain=self._chain_for_bad_path(call).for_refusal())
        normal = self._options.paths.apply(path)
        if isinstance(normal, Reply):
            return Route(reply=normal, chain=self._chain_for_bad_path(call).only(Role.ADMITS_PAGES))
        if normal != path:
            call.state[PATH_AS_SENT] = path
            call.request_headers.set(b":path", normal)
        return choose_route(self.routes.candidates(authority, normal), call)

    def after_conversion(self, call: Call, route: Route, changes_route: bool) -> tuple[Route, Chain]:
        """Whichever route it takes, a converted call obeys the rules of the one that gRPC would take."""
        native = self.find_route(call)
        if route.reply is NOT_PLAIN:
            return native, native.chain  # which refuses again, unless the converter dropped a query
        if native.chain is route.chain:
            return native if changes_route else route, route.chain
        is_for_a_url = bool(route.summary) and not route.matches_path(call.request_headers.index[b":path"])
        if not changes_route:
            return route, route.chain.with_rules_of(native.chain, bool(native.summary) and not is_for_a_url)
        return native, native.chain.after(route.chain) if is_for_a_url else native.chain

    def _chain_for_bad_path(self, call: Call) -> Chain:
        index = call.request_headers.index
        return choose_route(self.routes.candidates(index[b":authority"], index[b":path"]), call).chain

    def reword(self, reply: Reply, call: Exchange, route: Route) -> Reply:
        if route.reword_reply is not None and reply is route.reply:
            reply = route.reword_reply(reply, call)
        return reply if self._options.reword is None else self._options.reword(reply, call)

    def mark_response(self, call: Call, headers: Headers) -> None:
        options = self._options
        if options.server_header == "OVERWRITE" if b"server" in headers.index else self._adds_server:
            headers.set(b"server", options.server_name or b"matchgate")
        if options.via:
            _append_via(headers, options.via)
        if options.request_id_in_response and b"x-request-id" in call.request_headers.index:
            headers.set(b"x-request-id", call.request_headers.index[b"x-request-id"])

    def _settle_authority(self, call: Call) -> bool:
        """Folds `host` into `:authority`, so that policy and backend see one name. False if they differ."""
        headers, options = call.request_headers, self._options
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
            if options.strip_trailing_dot:
                name = name.removesuffix(b".")
            own_port = port == b":%d" % call.connection.destination_port
            if options.strip_any_port or (options.strip_own_port and own_port):
                port = b""
            if name + port != headers.index.get(b":authority"):
                headers.set(b":authority", name + port)
        return True


def _append_via(headers: Headers, via: bytes) -> None:
    earlier = headers.index.get(b"via")
    headers.set(b"via", earlier + b", " + via if earlier else via)
