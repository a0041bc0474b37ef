"""The stateful session filter: a response names its host, and the client's next requests ask for it."""

from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.extensions.filters.http.stateful_session.v3.stateful_session_pb2 import (
    StatefulSession,
    StatefulSessionPerRoute,
)

from filters.core.base.call import WantedHost
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.stateful_session.carriers import read_carrier


class SessionFilter(Filter):
    """A call's state is the address that it asked for, or an empty one."""

    def __init__(self, config: StatefulSession, where: Where, context: BuildContext) -> None:
        self._carrier = None
        if config.HasField("session_state"):
            self._carrier = read_carrier(config.session_state.typed_config, where / "session_state")
        self._is_strict = config.strict
        self._counters = context.outcomes(
            "matchgate_sessions_total",
            "Responses from the host that was asked for, from another, or to a call with no session.",
            "kept moved new",
            stat_prefix=config.stat_prefix,
        )

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        filter = self
        for override in route.overrides:
            config = override.as_type(StatefulSessionPerRoute)
            if not (config.disabled or config.HasField("stateful_session")):
                raise override.where.error("one of disabled: true and stateful_session is required")
            filter = SessionFilter(config.stateful_session, override.where / "stateful_session", context)
        return None if filter._carrier is None else filter

    def on_request_headers(self, call: Exchange) -> None:
        assert self._carrier is not None
        if (address := self._carrier.read(call.request_headers)) is not None:
            call.state[self] = address
            if address:
                call.record.wanted_host = WantedHost(address, self._is_strict)

    def on_response_headers(self, call: Exchange) -> None:
        assert self._carrier is not None and call.response_headers is not None
        asked, upstream = call.state.get(self), call.record.upstream
        if asked is None or upstream is None or not upstream.host_address:
            return
        if upstream.host_address == asked:
            self._counters["kept"].value += 1
        else:
            self._counters["moved" if asked else "new"].value += 1
            self._carrier.write(upstream.host_address, call.response_headers)


FILTER_TYPE = FilterType(
    "envoy.filters.http.stateful_session",
    StatefulSession,
    SessionFilter,
    Fields(
        {
            StatefulSession: "session_state strict stat_prefix",
            StatefulSessionPerRoute: "disabled stateful_session",
            TypedExtensionConfig: "name typed_config",
        }
    ),
    (StatefulSessionPerRoute,),
)
