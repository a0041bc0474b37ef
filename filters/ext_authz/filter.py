"""The ext_authz filter."""

from envoy.extensions.filters.http.ext_authz.v3.ext_authz_pb2 import ExtAuthz, ExtAuthzPerRoute

from filters.core.base.call import Call
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.ext_authz.body import BodyTap
from filters.ext_authz.enforcer import FAILURE_HEADER, Enforcer, remove_forged_mark
from filters.ext_authz.settings import FIELDS, Check, Settings


class ExtAuthzFilter(Filter):
    def __init__(self, settings: Settings, enforcer: Enforcer, check: Check) -> None:
        self.settings = settings
        self.enforcer = enforcer
        self.check = check
        self.reads_route_metadata = settings.sends_route_metadata
        self._enforce = enforcer.enforce

    def on_request_headers(self, call: Exchange) -> Verdict:
        if FAILURE_HEADER in call.request_headers.index:
            remove_forged_mark(call)
        if (applies_to := self.settings.applies_to) is not None and not applies_to(call):
            return self.enforcer.skip()
        check = self.check
        if check.body is None or call.request_headers_only:
            return check.service.check(call, None, self._enforce)
        tap = BodyTap(check.body, call.is_grpc)
        call.tap_request(tap)
        call.defer(tap.ready.cancel)
        return self._check_with_body(call, tap)

    def on_response_headers(self, call: Exchange) -> Verdict:
        return self.enforcer.change_response(call)

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        check = self.settings.check_for(route.overrides, context)
        # As in Envoy, a call with no route is not checked. If a filter finds it one, it is checked then.
        if check is None or not route.exists:
            return _MarkRemover() if self.settings.marks_failure else None
        return self if check == self.check else ExtAuthzFilter(self.settings, self.enforcer, check)

    def explain(self, call: Call) -> list[Step]:
        return self.describe()

    def describe(self) -> list[Step]:
        cluster, body = self.check.service.cluster, self.check.body
        on_outage = "goes on" if self.settings.fails_open else "is refused"
        facts = {
            "cluster": cluster,
            "failure_mode_allow": self.settings.fails_open,
            "max_request_bytes": body and body.max_bytes,
            "conditional": self.settings.applies_to is not None,
        }
        text = f"the server of cluster {cluster!r} decides; if it is down, the call {on_outage}"
        return [Step("side_call", text, facts)]

    async def _check_with_body(self, call: Exchange, tap: BodyTap) -> Reply | None:
        await tap.ready
        if (body := tap.take_body()) is None:
            return self.enforcer.refuse_body()
        return await self.check.service.check(call, body, self._enforce)


class _MarkRemover(Filter):
    """All that is left of the filter on a route where it is off."""

    def on_request_headers(self, call: Exchange) -> None:
        remove_forged_mark(call)


def build(config: ExtAuthz, where: Where, context: BuildContext) -> ExtAuthzFilter:
    settings = Settings(config, where, context)
    return ExtAuthzFilter(settings, Enforcer(settings, context), settings.check)


FILTER_TYPE = FilterType("envoy.filters.http.ext_authz", ExtAuthz, build, FIELDS, (ExtAuthzPerRoute,))
