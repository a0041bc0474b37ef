"""The decompressor filter."""

from envoy.extensions.filters.http.decompressor.v3.decompressor_pb2 import Decompressor

from filters.compression import libraries
from filters.compression.coding import CodingTap, has_token, is_partial
from filters.compression.libraries import read_library
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext, Filter, FilterType, Role
from filters.core.chain.exchange import Exchange
from filters.core.reading import runtime
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import required, wrapped
from filters.routing.paths import claims_grpc

_BAD_REQUEST = Reply(400, b"the request cannot be decompressed", "decompression_failed")
_BAD_RESPONSE = Reply(502, b"the response cannot be decompressed", "decompression_failed")
_ALREADY_READ = Reply(
    415, b"this method takes no content-encoding", "decompression_refused", Status.UNIMPLEMENTED
)


class DecompressorFilter(Filter):
    role = Role.WRAPS

    def __init__(self, config: Decompressor, where: Where, context: BuildContext) -> None:
        extension = required(config, "decompressor_library", where)
        self._library = read_library(extension, "decompressor", where / "decompressor_library")
        requests, responses = config.request_direction_config, config.response_direction_config
        self._on_requests = runtime.feature(requests.common_config.enabled, True)
        self._on_responses = runtime.feature(responses.common_config.enabled, True)
        self._forces_requests = requests.common_config.ignore_no_transform_header
        self._forces_responses = responses.common_config.ignore_no_transform_header
        self._advertises = self._on_responses and wrapped(requests, "advertise_accept_encoding", True)
        self._counters = context.outcomes(
            "matchgate_decompressed_total", "Bodies that were decompressed.", "request response"
        )

    def on_request_headers(self, call: Exchange) -> Reply | None:
        headers, encoding = call.request_headers, self._library.encoding
        if self._advertises and b"range" not in headers.index:
            entries = [each.strip() for each in headers.index.get(b"accept-encoding", b"").split(b",")]
            others = [each for each in entries if each and each.partition(b";")[0].strip() != encoding]
            headers.set(b"accept-encoding", b",".join([*others, encoding]))
        if (
            self._on_requests
            and not call.request_headers_only
            and self._claim(headers, self._forces_requests)
        ):
            if call.request_flow is not None and call.request_flow.is_tapped and claims_grpc(headers):
                # An earlier filter reads the body, and would never see the messages that come of it.
                return _ALREADY_READ
            self._counters["request"].value += 1
            call.tap_request(CodingTap(self._library, _BAD_REQUEST))
        return None

    def on_response_headers(self, call: Exchange) -> None:
        headers = call.response_headers
        assert headers is not None
        if (
            self._on_responses
            and not call.response_headers_only
            and self._claim(headers, self._forces_responses)
        ):
            self._counters["response"].value += 1
            call.tap_response(CodingTap(self._library, _BAD_RESPONSE))

    def _claim(self, headers: Headers, despite_no_transform: bool) -> bool:
        """If the body's outermost encoding is this library's, takes that out of the headers."""
        inner, _, outermost = headers.index.get(b"content-encoding", b"").rpartition(b",")
        if outermost.strip().lower() != self._library.encoding or is_partial(headers):
            return False
        if not despite_no_transform and has_token(headers.index.get(b"cache-control"), b"no-transform"):
            return False
        headers.remove(b"content-length")
        headers.remove(b"content-encoding")
        if inner:
            headers.set(b"content-encoding", inner)
        return True


FILTER_TYPE = FilterType(
    "envoy.filters.http.decompressor",
    Decompressor,
    DecompressorFilter,
    Fields(
        {
            Decompressor: "decompressor_library request_direction_config response_direction_config",
            Decompressor.CommonDirectionConfig: "enabled ignore_no_transform_header",
            Decompressor.RequestDirectionConfig: "common_config advertise_accept_encoding",
            Decompressor.ResponseDirectionConfig: "common_config",
        },
        libraries.FIELDS,
    ),
)
