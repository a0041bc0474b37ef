"""The fault filter: delays a call, aborts it, or slows its response."""

import asyncio
from typing import TypeVar

from envoy.extensions.filters.common.fault.v3.fault_pb2 import FaultDelay, FaultRateLimit
from envoy.extensions.filters.http.fault.v3.fault_pb2 import FaultAbort, HTTPFault
from google.protobuf.json_format import MessageToDict

from filters.core.base.call import Call
from filters.core.base.headers import to_bytes
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.explanation import reply_step
from filters.core.chain.throttle import ByteBucket, Throttle
from filters.core.reading import runtime, string_match
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_matcher
from filters.core.reading.values import FRACTION_FIELDS, sampled, wrapped
from filters.fault.settings import Fault, read_abort, read_delay, read_rate_limit

_Effect = TypeVar("_Effect")


class FaultFilter(Filter):
    """A call that has any fault counts as one active fault. Its state is then its response's speed, or 0."""

    def __init__(self, config: HTTPFault, where: Where, context: BuildContext) -> None:
        self._delay = read_delay(config, where)
        self._abort = read_abort(config, where)
        self._rate_limit = read_rate_limit(config, where)
        self._cluster = config.upstream_cluster
        self._nodes = frozenset(map(to_bytes, config.downstream_nodes))
        self._header_tests = read_each(config.headers, where / "headers", read_header_matcher)
        key = config.max_active_faults_runtime or "fault.http.max_active_faults"
        self._max_active = runtime.number(key, wrapped(config, "max_active_faults", 2**64))
        self._name, self._metadata = context.filter, MessageToDict(config.filter_metadata)
        self._counters = context.outcomes(
            "matchgate_faults_total",
            "Faults injected, or left out because too many were active.",
            "delay abort rate_limit overflow",
        )
        self._active = context.metrics.gauge(
            "matchgate_active_faults", "Open calls with an injected fault.", **context.labels
        )

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        filter = self
        for override in route.overrides:
            filter = FaultFilter(override.as_type(HTTPFault), override.where, context)
        return filter if filter._delay or filter._abort or filter._rate_limit else None

    def on_request_headers(self, call: Exchange) -> Verdict:
        if not self._applies_to(call):
            return None
        if speed := self._draw(self._rate_limit, "rate_limit", call):
            call.state[self] = speed
        if delay := self._draw(self._delay, "delay", call):
            call.record.flags += ("DI",)
            return self._abort_after(delay, call)
        return self._draw(self._abort, "abort", call)

    def on_response_headers(self, call: Exchange) -> None:
        if (speed := call.state.get(self)) and not call.response_headers_only:
            call.tap_response(Throttle(ByteBucket(speed)))

    def explain(self, call: Call) -> list[Step]:
        if not self._applies_to(call):
            return [Step("no_match", "no fault is for this call")]
        headers, steps = call.request_headers, []
        for fault, text in ((self._rate_limit, "answered at {} KiB/s"), (self._delay, "delayed by {:g} s")):
            if fault and (effect := fault.effect(headers)) and (share := fault.share(headers)):
                steps.append(Step("fault", f"{share * 100:g}% of such calls are {text.format(effect)}"))
        if self._abort and (reply := self._abort.effect(headers)) and (share := self._abort.share(headers)):
            steps.append(Step("fault", f"{share * 100:g}% of such calls are aborted"))
            steps += [reply_step(reply)] if share == 1 else []
        return steps

    def _applies_to(self, call: Call) -> bool:
        headers, route = call.request_headers, call.route if isinstance(call, Exchange) else None
        return (
            (not self._cluster or (route is not None and route.cluster == self._cluster))
            and (not self._nodes or headers.index.get(b"x-envoy-downstream-service-node") in self._nodes)
            and all(test(headers) for test in self._header_tests)
        )

    def _draw(self, fault: Fault[_Effect] | None, kind: str, call: Exchange) -> _Effect | None:
        effect = None if fault is None else fault.effect(call.request_headers)
        if fault is None or effect is None or not sampled(fault.share(call.request_headers)):
            return None
        if self not in call.state:
            if self._active.value >= self._max_active:
                self._counters["overflow"].value += 1
                return None
            call.state[self] = 0
            self._active.value += 1
            call.defer(self._release)
        self._counters[kind].value += 1
        if self._metadata and kind != "rate_limit":
            call.share_metadata(self._name, self._metadata)
        return effect

    def _release(self) -> None:
        self._active.value -= 1

    async def _abort_after(self, seconds: float, call: Exchange) -> Reply | None:
        await asyncio.sleep(seconds)
        return self._draw(self._abort, "abort", call)


FILTER_TYPE = FilterType(
    "envoy.filters.http.fault",
    HTTPFault,
    FaultFilter,
    Fields(
        {
            HTTPFault: "delay abort upstream_cluster headers downstream_nodes max_active_faults "
            "response_rate_limit delay_percent_runtime abort_percent_runtime delay_duration_runtime "
            "abort_http_status_runtime max_active_faults_runtime response_rate_limit_percent_runtime "
            "abort_grpc_status_runtime disable_downstream_cluster_stats filter_metadata",
            FaultAbort: "http_status grpc_status header_abort percentage",
            FaultDelay: "fixed_delay header_delay percentage",
            FaultRateLimit: "fixed_limit header_limit percentage",
            FaultRateLimit.FixedLimit: "limit_kbps",
        },
        FRACTION_FIELDS,
        string_match.FIELDS,
    ),
    (HTTPFault,),
)
