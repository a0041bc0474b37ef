"""The ext_proc filter."""

from envoy.extensions.filters.http.ext_proc.v3.ext_proc_pb2 import ExternalProcessor, ExtProcPerRoute

from filters.core.base.call import Call
from filters.core.base.verdict import Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.ext_proc.conversation import Conversation
from filters.ext_proc.modes import Parts
from filters.ext_proc.settings import FIELDS, Settings, apply_overrides, read_settings


class ExtProc(Filter):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        settings = apply_overrides(self._settings, route.overrides, context)
        if settings is None or not (settings.mode.request.wanted or settings.mode.response.wanted):
            return None
        if settings is self._settings:
            return self
        # Routes that say the same get one filter, so that a call moved between them is processed once.
        configs = [override.as_type(ExtProcPerRoute) for override in route.overrides]
        said = [config.SerializeToString(deterministic=True) for config in configs]
        return context.compiled((self, *said), lambda: ExtProc(settings))

    def on_request_headers(self, call: Exchange) -> Verdict:
        # A re-routed call can come by again, through the other route's matcher.
        if not self._settings.mode.request.wanted or self in call.state:
            return None
        conversation = call.state[self] = Conversation(self._settings, call)
        return conversation.request.start(call.request_headers, call.request_headers_only)

    def on_response_headers(self, call: Exchange) -> Verdict:
        conversation: Conversation | None = call.state.get(self)
        if conversation is None:
            if not self._settings.mode.response.wanted:
                return None
            conversation = call.state[self] = Conversation(self._settings, call)
            conversation.request.finish()
        elif call.local_reply is not None and not conversation.over:
            conversation.request.abandon()
        if conversation.over or conversation.response.started:
            return None
        assert call.response_headers is not None
        return conversation.response.start(call.response_headers, call.response_headers_only)

    def explain(self, call: Call) -> list[Step]:
        return self.describe()

    def describe(self) -> list[Step]:
        settings = self._settings
        cluster = settings.channel.target.cluster
        sent = _sent("request", settings.mode.request) + _sent("response", settings.mode.response)
        role = "observes" if settings.observing else "may change or refuse"
        facts = {"cluster": cluster, "sent": sent, "failure_mode_allow": settings.failure_mode_allow}
        return [Step("side_call", f"the server of cluster {cluster!r} {role}: {', '.join(sent)}", facts)]


def _sent(direction: str, parts: Parts) -> list[str]:
    names = {"headers": parts.headers, f"body ({parts.body.name})": parts.body, "trailers": parts.trailers}
    return [f"{direction} {name}" for name, is_sent in names.items() if is_sent]


def _build(config: ExternalProcessor, where: Where, context: BuildContext) -> Filter:
    return ExtProc(read_settings(config, where, context))


FILTER_TYPE = FilterType("envoy.filters.http.ext_proc", ExternalProcessor, _build, FIELDS, (ExtProcPerRoute,))
