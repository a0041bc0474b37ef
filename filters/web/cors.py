"""The `cors` filter. A route's policy is put together at load, each setting from its most specific level."""

from collections.abc import Sequence

from envoy.config.route.v3 import route_components_pb2 as components
from envoy.extensions.filters.http.cors.v3.cors_pb2 import Cors, CorsPolicy

from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext, Filter, FilterType, Role, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.explanation import reply_step
from filters.core.reading import string_match
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.values import FRACTION_FIELDS, fraction, sampled, wrapped
from filters.routing.substitutions import header_text

_POLICY = (
    "allow_origin_string_match allow_methods allow_headers expose_headers max_age allow_credentials "
    "filter_enabled shadow_enabled allow_private_network_access forward_not_matching_preflights"
)
FIELDS = Fields({CorsPolicy: _POLICY, components.CorsPolicy: _POLICY}, string_match.FIELDS, FRACTION_FIELDS)

_Level = tuple[CorsPolicy | components.CorsPolicy, Where]


class CorsFilter(Filter):
    role = Role.ADMITS_PAGES

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        for policy, where in route.cors:
            FIELDS.check(policy, where)
        levels: list[_Level] = [(each.as_type(CorsPolicy), each.where) for each in route.overrides]
        levels = levels or list(route.cors)
        return _Policy(levels[::-1], context) if levels else None


class _Policy(Filter):
    role = Role.ADMITS_PAGES

    def __init__(self, levels: Sequence[_Level], context: BuildContext) -> None:
        def text(name: str) -> bytes:
            values = [header_text(getattr(policy, name), where / name) for policy, where in levels]
            return next(filter(None, values), b"")

        def flag(name: str, default: bool) -> bool:
            for policy, _ in reversed(levels):
                default = wrapped(policy, name, default)
            return default

        origins = [
            read_each(
                p.allow_origin_string_match,
                at / "allow_origin_string_match",
                string_match.read_string_matcher,
            )
            for p, at in levels
        ]
        self._origins = next(filter(None, origins), [])
        self._allows_all = any(test(b"*") for test in self._origins)
        self._methods, self._headers = text("allow_methods"), text("allow_headers")
        self._exposed, self._max_age = text("expose_headers"), text("max_age")
        self._credentials = flag("allow_credentials", False)
        self._private_network = flag("allow_private_network_access", False)
        self._forwards_others = flag("forward_not_matching_preflights", True)
        self._share = fraction(levels[0][0], "filter_enabled", levels[0][1], 1.0)
        self._shadow_share = fraction(levels[0][0], "shadow_enabled", levels[0][1], 0.0)
        name, help = "matchgate_cors_requests_total", "Requests with an origin, by whether it is allowed."
        self._valid, self._invalid = context.outcomes(name, help, "origin_valid origin_invalid").values()

    def on_request_headers(self, call: Exchange) -> Reply | None:
        origin = call.request_headers.index.get(b"origin")
        if not origin:
            return None
        is_allowed, is_enforced = self._allows(origin), sampled(self._share)
        if is_enforced or sampled(self._shadow_share):
            (self._valid if is_allowed else self._invalid).value += 1
        # Kept, because a later filter or the route may remove the header.
        call.state[self] = origin if is_allowed and is_enforced else b""
        return self._preflight(call.request_headers, is_allowed) if is_enforced else None

    def on_response_headers(self, call: Exchange) -> None:
        origin = call.state.get(self)
        if origin is None:  # the call was refused before it got here
            origin = call.request_headers.index.get(b"origin")
            origin = origin if origin and self._allows(origin) and sampled(self._share) else b""
        if origin and (headers := call.response_headers) is not None:
            headers.set(b"access-control-allow-origin", origin)
            if self._credentials:
                headers.set(b"access-control-allow-credentials", b"true")
            if self._exposed:
                headers.set(b"access-control-expose-headers", self._exposed)

    def explain(self, call: Call) -> list[Step]:
        origin = call.request_headers.index.get(b"origin")
        if not origin or not self._share:
            return [Step("no_match", "the policy is off" if origin else "the request has no origin")]
        is_allowed = self._allows(origin)
        steps = [
            Step("decision", f"the origin is {'' if is_allowed else 'not '}allowed", {"allowed": is_allowed})
        ]
        reply = self._preflight(call.request_headers, is_allowed)
        return steps if reply is None else [*steps, reply_step(reply)]

    def _allows(self, origin: bytes) -> bool:
        return self._allows_all or any(test(origin) for test in self._origins)

    def _preflight(self, headers: Headers, is_allowed: bool) -> Reply | None:
        index = headers.index
        method = index.get(b"access-control-request-method")
        if not method or index.get(b":method") != b"OPTIONS":
            return None
        if not is_allowed and self._forwards_others:
            return None
        asks_private = index.get(b"access-control-request-private-network") == b"true"
        # A browser takes `*` literally when the request has credentials, so what was asked for is echoed.
        asked_headers = index.get(b"access-control-request-headers", b"")
        answers = {
            b"access-control-allow-methods": method if self._methods == b"*" else self._methods,
            b"access-control-allow-headers": asked_headers if self._headers == b"*" else self._headers,
            b"access-control-max-age": self._max_age,
            b"access-control-allow-private-network": b"true"
            if asks_private and self._private_network
            else b"",
        }
        fields = tuple((name, value, False) for name, value in answers.items() if value)
        return Reply(200, reason="cors_response", headers=fields)


FILTER_TYPE = FilterType("envoy.filters.http.cors", Cors, lambda *_: CorsFilter(), FIELDS, (CorsPolicy,))
