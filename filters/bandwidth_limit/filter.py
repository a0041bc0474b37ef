"""The bandwidth limit filter. The calls of one config share a bucket, in both directions."""

from time import monotonic

from envoy.config.core.v3.base_pb2 import RuntimeFeatureFlag
from envoy.extensions.filters.http.bandwidth_limit.v3.bandwidth_limit_pb2 import BandwidthLimit

from filters.core.base.headers import Headers
from filters.core.base.verdict import Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings
from filters.core.chain.exchange import Exchange
from filters.core.chain.throttle import USUAL_INTERVAL, ByteBucket, Throttle
from filters.core.reading import runtime
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_name
from filters.core.reading.values import bounded, enum_name, required, seconds


class _Timed(Throttle):
    def __init__(self, bucket: ByteBucket) -> None:
        super().__init__(bucket)
        self._began = self._last = 0.0

    def on_data(self, data: bytes, end: bool) -> Verdict:
        self._began = self._began or monotonic()
        return super().on_data(data, end)

    def let_through(self, data: bytes, end: bool) -> None:
        self._last = monotonic()
        self.send_data(data, end)

    def delays(self, direction: bytes) -> dict[bytes, float]:
        return {direction: self._last - self._began, direction + b"-filter": self.seconds_waited}


class _Reporting(_Timed):
    """Ends a response with trailers that say how long each direction took."""

    def __init__(self, bucket: ByteBucket, request: _Timed | None, prefix: bytes) -> None:
        super().__init__(bucket)
        self._request, self._prefix = request, prefix

    def let_through(self, data: bytes, end: bool) -> None:
        super().let_through(data, False)
        if end:
            self.on_trailers(Headers([]))

    def on_trailers(self, trailers: Headers) -> Verdict:
        delays = (self._request.delays(b"request") if self._request else {}) | self.delays(b"response")
        for name, delay in delays.items():
            if delay >= 0.001:
                trailers.set(b"%s-%s-delay-ms" % (self._prefix, name), b"%d" % (delay * 1000))
        if trailers.fields:
            self.send_trailers(trailers)
        else:
            self.send_data(b"", True)
        return None


class BandwidthFilter(Filter):
    def __init__(self, config: BandwidthLimit, where: Where, context: BuildContext, scope: str = "") -> None:
        name = required(config, "stat_prefix", where)
        mode = enum_name(config, "enable_mode", where)
        is_on = not config.HasField("runtime_enabled") or runtime.feature(config.runtime_enabled, True)
        self._limits_requests = is_on and "REQUEST" in mode
        self._limits_responses = is_on and "RESPONSE" in mode
        interval = seconds(config, "fill_interval", where, USUAL_INTERVAL)
        if not 0.02 <= interval <= 1:
            raise (where / "fill_interval").error("this must be from 0.02s to 1s")
        if scope:
            required(config, "limit_kbps", where)
        speed = bounded(config, "limit_kbps", where, 1, 1, 2**64 - 1)
        self._lacks_limit = None if config.HasField("limit_kbps") else where / "limit_kbps"
        key = ("bandwidth", context.listener, context.filter, scope, speed, interval)
        self._bucket = context.shared(key, lambda: ByteBucket(speed, interval, is_full=True))
        self._trailer_prefix = b""
        if config.enable_response_trailers:
            prefix = "-".join(filter(None, (config.response_trailer_prefix.lstrip(":"), "bandwidth")))
            self._trailer_prefix = read_header_name(prefix, where / "response_trailer_prefix")
        self._counters = context.outcomes(
            "matchgate_bandwidth_limited_total",
            "Bodies that were put under a bandwidth limit.",
            "request response",
            stat_prefix=name,
        )

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        filter = self
        for each in route.overrides:
            filter = BandwidthFilter(each.as_type(BandwidthLimit), each.where, context, each.scope)
        if not (filter._limits_requests or filter._limits_responses):
            return None
        if filter._lacks_limit is not None and route.exists:
            raise filter._lacks_limit.error("this field is required, unless every route has its own")
        return None if filter._lacks_limit else filter

    def on_request_headers(self, call: Exchange) -> None:
        if self._limits_requests and not call.request_headers_only:
            self._counters["request"].value += 1
            tap = call.state[self] = _Timed(self._bucket)
            call.tap_request(tap)

    def on_response_headers(self, call: Exchange) -> None:
        if self._limits_responses and not call.response_headers_only:
            self._counters["response"].value += 1
            bucket, prefix = self._bucket, self._trailer_prefix
            call.tap_response(
                _Reporting(bucket, call.state.get(self), prefix) if prefix else Throttle(bucket)
            )


FILTER_TYPE = FilterType(
    "envoy.filters.http.bandwidth_limit",
    BandwidthLimit,
    BandwidthFilter,
    Fields(
        {
            BandwidthLimit: "stat_prefix enable_mode limit_kbps fill_interval runtime_enabled "
            "enable_response_trailers response_trailer_prefix",
            RuntimeFeatureFlag: "default_value runtime_key",
        }
    ),
    (BandwidthLimit,),
)
