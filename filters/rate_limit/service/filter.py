"""`envoy.filters.http.ratelimit`."""

from collections.abc import Sequence
from contextlib import suppress

from envoy.config.ratelimit.v3.rls_pb2 import RateLimitServiceConfig
from envoy.extensions.filters.http.ratelimit.v3.rate_limit_pb2 import RateLimit, RateLimitPerRoute
from envoy.service.ratelimit.v3.rls_pb2 import RateLimitResponse
from google.protobuf import json_format
from google.protobuf.message import DecodeError
from google.protobuf.struct_pb2 import Struct

from filters.core.base.call import Call
from filters.core.base.channel import RpcError, UnaryCall
from filters.core.base.headers import Field, Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.grpc_service import GRPC_SERVICE
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name, fraction, required, sampled, seconds
from filters.formats.side_metadata import read_side_server
from filters.rate_limit.common import actions
from filters.rate_limit.common.descriptors import Rule, read_own_rules, read_route_rules, read_stage
from filters.rate_limit.common.settings import COMMON_FIELDS, read_added_headers, read_status, with_headers
from filters.rate_limit.service.messages import METHOD, add_limit_headers, add_service_headers, build_request

NAME = "envoy.filters.http.ratelimit"
DEFAULT_TIMEOUT = 0.02
# A report at the end of a call has no call left whose end would cancel it.
DONE_REPORT_TIMEOUT = 10.0

FIELDS = Fields(
    {
        RateLimit: "domain stage request_type timeout failure_mode_deny rate_limited_as_resource_exhausted "
        "rate_limit_service enable_x_ratelimit_headers disable_x_envoy_ratelimited_header "
        "rate_limited_status response_headers_to_add status_on_error stat_prefix filter_enabled "
        "filter_enforced failure_mode_deny_percent rate_limits",
        RateLimitPerRoute: "vh_rate_limits rate_limits domain",
        RateLimitServiceConfig: "grpc_service transport_api_version",
    },
    GRPC_SERVICE,
    COMMON_FIELDS,
    actions.FIELDS,
)

_OUTCOMES = "allowed refused not_enforced error_allowed error_refused"


class Settings:
    """A `RateLimit` filter config, read."""

    def __init__(self, config: RateLimit, where: Where, context: BuildContext) -> None:
        problems = Problems()
        with problems:
            self.domain = required(config, "domain", where)
        with problems:
            service = required(config, "rate_limit_service", where)
            place = where / "rate_limit_service"
            server = required(service, "grpc_service", place)
            self.channel, self._call_metadata = read_side_server(server, place / "grpc_service", context)
            enum_name(service, "transport_api_version", place, "AUTO V3")
            self.timeout = (
                seconds(config, "timeout", where, self.channel.target.timeout or DEFAULT_TIMEOUT) or None
            )
        with problems:
            self.rules = read_own_rules(config.rate_limits, where, context)
        with problems:
            self.stage = read_stage(config.stage, where)
        with problems:
            if config.request_type not in ("", "both", "internal", "external"):
                raise (where / "request_type").error("this must be internal, external or both")
            self.only_internal = {"internal": True, "external": False}.get(config.request_type)
        with problems:
            self.enabled = fraction(config, "filter_enabled", where, 1.0)
            self.enforced = fraction(config, "filter_enforced", where, 1.0)
            self.refuse_on_error = fraction(
                config, "failure_mode_deny_percent", where, config.failure_mode_deny
            )
        with problems:
            self.tells_limits = enum_name(config, "enable_x_ratelimit_headers", where) != "OFF"
            self.refusal_headers = read_added_headers(config, "response_headers_to_add", where)
        with problems:
            self.http_status = read_status(config, "rate_limited_status", where, 429, lowest=400)
            self.failure = Reply(
                read_status(config, "status_on_error", where, 500), reason="rate_limiter_error"
            )
        problems.raise_if_any()
        self.grpc_status = Status.RESOURCE_EXHAUSTED if config.rate_limited_as_resource_exhausted else None
        self.marks_refusals = not config.disable_x_envoy_ratelimited_header
        help = "Calls on which a rate limit service was asked to decide."
        self.counters = context.outcomes("matchgate_global_ratelimit_calls_total", help, _OUTCOMES)

    def metadata_for(self, call: Exchange) -> Sequence[Field]:
        return () if self._call_metadata is None else self._call_metadata(call)


class GlobalRateLimitFilter(Filter):
    def __init__(self, settings: Settings, domain: str, rules: Sequence[Rule]) -> None:
        self.settings = settings
        self._domain = domain
        self._rules = [rule for rule in rules if not rule.when_done]
        self._rules_decide_headers = any(rule.tells_limits is not None for rule in self._rules)
        self._done_rules = [rule for rule in rules if rule.when_done]

    def on_request_headers(self, call: Exchange) -> Verdict:
        settings = self.settings
        if not (sampled(settings.enabled) and self._is_of_request_type(call)):
            return None
        if self._done_rules:
            call.defer(lambda: self._report_done(call))
        request = build_request(self._domain, self._rules, call)
        return None if request is None else _Check(self, call, request.SerializeToString())

    def on_response_headers(self, call: Exchange) -> None:
        if (extra := call.state.get(self)) is not None and call.response_headers is not None:
            for name, value, _ in extra.fields:
                if name != b"content-type":
                    call.response_headers.add(name, value)

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        settings = self.settings
        domain, rules, host_option = settings.domain, settings.rules, "OVERRIDE"
        # Each is checked, and the most specific one counts.
        for override in route.overrides:
            config = override.as_type(RateLimitPerRoute)
            domain = config.domain or settings.domain
            rules = read_own_rules(config.rate_limits, override.where, context) or settings.rules
            host_option = enum_name(config, "vh_rate_limits", override.where)
        rules = rules or read_route_rules(route, settings.stage, host_option, context)
        if not (rules and settings.enabled and route.exists):
            return None
        if rules is settings.rules and domain == settings.domain:
            return self
        return GlobalRateLimitFilter(settings, domain, rules)

    def explain(self, call: Call) -> list[Step]:
        request = build_request(self._domain, self._rules, call) if self._is_of_request_type(call) else None
        if request is None:
            return [Step("descriptor", "no descriptor applies, so the service would not be asked")]
        steps = []
        for descriptor in request.descriptors:
            entries = [[entry.key, entry.value] for entry in descriptor.entries]
            text = ", ".join(f"{key}={value!r}" for key, value in entries)
            facts = {"domain": self._domain, "entries": entries}
            steps.append(Step("descriptor", f"would ask about {text} in domain {self._domain!r}", facts))
        return steps

    def obey(self, call: Exchange, response: RateLimitResponse) -> Reply | None:
        settings = self.settings
        is_over = response.overall_code == RateLimitResponse.OVER_LIMIT
        if response.HasField("dynamic_metadata"):
            _keep_metadata(call, response.dynamic_metadata)
        told = self._statuses_to_tell(call, response)
        if is_over or told or response.response_headers_to_add:
            extra = Headers.of()
            add_service_headers(extra, response.response_headers_to_add)
            if is_over and settings.marks_refusals:
                extra.set(b"x-envoy-ratelimited", b"true")
            add_limit_headers(extra, told)
            if is_over and sampled(settings.enforced):
                settings.counters["refused"].value += 1
                fields = tuple(extra.fields)
                reply = Reply(
                    settings.http_status,
                    response.raw_body,
                    "request_rate_limited",
                    settings.grpc_status,
                    fields,
                )
                return with_headers(reply, settings.refusal_headers, call)
            call.state[self] = extra
        settings.counters["not_enforced" if is_over else "allowed"].value += 1
        if response.request_headers_to_add:
            add_service_headers(call.request_headers, response.request_headers_to_add)
        return None

    def fail(self) -> Reply | None:
        refuses = sampled(self.settings.refuse_on_error)
        self.settings.counters["error_refused" if refuses else "error_allowed"].value += 1
        return self.settings.failure if refuses else None

    def _statuses_to_tell(
        self, call: Call, response: RateLimitResponse
    ) -> Sequence[RateLimitResponse.DescriptorStatus]:
        usual = self.settings.tells_limits
        if not self._rules_decide_headers:
            return response.statuses if usual else ()
        options = [rule.tells_limits for rule in self._rules if rule.applies_to(call)]
        limited = [
            (status, usual if option is None else option)
            for status, option in zip(response.statuses, options, strict=False)
            if status.HasField("current_limit")
        ]
        # As in Envoy, there are no headers at all if the nearest limit is one that is not told.
        if limited and min(limited, key=lambda pair: pair[0].limit_remaining)[1]:
            return [status for status, is_told in limited if is_told]
        return ()

    def _is_of_request_type(self, call: Call) -> bool:
        wanted = self.settings.only_internal
        return wanted is None or wanted == (call.request_headers.index.get(b"x-envoy-internal") == b"true")

    def _report_done(self, call: Exchange) -> None:
        if (request := build_request(self._domain, self._done_rules, call)) is not None:
            timeout = self.settings.timeout or DONE_REPORT_TIMEOUT
            metadata = self.settings.metadata_for(call)
            _Report(
                call.traced(self.settings.channel), METHOD, request.SerializeToString(), timeout, metadata
            )


class _Check(UnaryCall):
    def __init__(self, filter: GlobalRateLimitFilter, call: Exchange, request: bytes) -> None:
        self._filter, self._call = filter, call
        settings = filter.settings
        super().__init__(
            call.traced(settings.channel), METHOD, request, settings.timeout, settings.metadata_for(call)
        )

    def on_reply(self, reply: bytes) -> Reply | None:
        try:
            response = RateLimitResponse.FromString(reply)
        except DecodeError:
            return self._filter.fail()
        if response.overall_code not in (RateLimitResponse.OK, RateLimitResponse.OVER_LIMIT):
            return self._filter.fail()
        return self._filter.obey(self._call, response)

    def on_error(self, error: RpcError) -> Reply | None:
        return self._filter.fail()


class _Report(UnaryCall):
    """A call whose answer nobody waits for."""

    def on_error(self, error: RpcError) -> None:
        return None


def _keep_metadata(call: Call, metadata: Struct) -> None:
    with suppress(ValueError, json_format.Error):  # such as NaN, which JSON lacks
        call.metadata.setdefault(NAME, {}).update(json_format.MessageToDict(metadata))


def _build(config: RateLimit, where: Where, context: BuildContext) -> Filter:
    settings = Settings(config, where, context)
    return GlobalRateLimitFilter(settings, settings.domain, settings.rules)


FILTER_TYPE = FilterType(NAME, RateLimit, _build, FIELDS, (RateLimitPerRoute,))
