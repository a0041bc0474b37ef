"""The compressor filter. Those of one chain agree on the encoding that the client likes best."""

from dataclasses import dataclass, field, replace

from envoy.extensions.filters.http.compressor.v3 import compressor_pb2 as pb

from filters.compression import libraries
from filters.compression.coding import CodingTap, Library, has_token, is_partial
from filters.compression.libraries import read_library
from filters.compression.negotiation import choose_encoding
from filters.core.base.call import is_grpc_content_type
from filters.core.base.headers import Headers
from filters.core.base.metrics import Counter
from filters.core.chain.api import BuildContext, Filter, FilterType, Role, RouteSettings
from filters.core.chain.exchange import Exchange
from filters.core.reading import runtime
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import required, wrapped

_USUAL_TYPES = frozenset(
    b"text/html text/plain text/css application/javascript application/x-javascript text/javascript "
    b"text/x-javascript text/ecmascript text/js text/jscript text/x-js application/ecmascript "
    b"application/x-json application/xml application/json image/svg+xml text/xml application/xhtml+xml "
    b"application/grpc-web application/grpc-web+proto".split()
)
_STATUS_HEADER = b"x-envoy-compression-status"


@dataclass(frozen=True, slots=True)
class _Direction:
    is_on: bool
    min_length: int
    content_types: frozenset[bytes]

    def is_too_short(self, headers: Headers) -> bool:
        length = headers.index.get(b"content-length")
        return length is not None and not (length.isdigit() and int(length[:20]) >= self.min_length)

    def takes_type(self, headers: Headers) -> bool:
        """Never gRPC's, whose peers do not look at `content-encoding`."""
        content_type = headers.index.get(b"content-type")
        if content_type is None:
            return True
        bare = content_type.partition(b";")[0].strip().lower()
        return bare in self.content_types and not is_grpc_content_type(bare)


@dataclass(slots=True)
class _Offers:
    """What the compressors of one call share."""

    accepted: bytes | None
    filters: list["CompressorFilter"] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class CompressorFilter(Filter):
    library: Library
    requests: _Direction
    responses: _Direction
    skips_etags: bool
    hides_accept_encoding: bool
    uncompressible_codes: frozenset[bytes]
    tells_status: bool
    wins_ties: bool
    counters: dict[str, Counter]
    role = Role.WRAPS

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        levels = [self._with(each.as_type(pb.CompressorPerRoute), each.where) for each in route.overrides]
        filter = levels[-1] if levels else self
        return filter if filter.requests.is_on or filter.responses.is_on else None

    def on_request_headers(self, call: Exchange) -> None:
        headers = call.request_headers
        if self.responses.is_on:
            offers = call.state.setdefault(_Offers, _Offers(headers.index.get(b"accept-encoding")))
            offers.filters.append(self)
            if self.hides_accept_encoding:
                headers.remove(b"accept-encoding")
        if (
            self.requests.is_on
            and not (call.request_headers_only or call.is_grpc or _is_tunnel(call))
            and not self.requests.is_too_short(headers)
            and self.requests.takes_type(headers)
            and b"content-encoding" not in headers.index
            and not is_partial(headers)
        ):
            call.tap_request(self._compress(headers, "request"))

    def on_response_headers(self, call: Exchange) -> None:
        headers = call.response_headers
        if not self.responses.is_on or headers is None or call.is_grpc or _is_tunnel(call):
            return
        if b"content-encoding" in headers.index or has_token(
            headers.index.get(b"cache-control"), b"no-transform"
        ):
            return
        obstacle = self._obstacle(headers)
        if obstacle is None and not has_token(vary := headers.index.get(b"vary"), b"accept-encoding"):
            headers.set(b"vary", vary + b", Accept-Encoding" if vary else b"Accept-Encoding")
        if call.response_headers_only or not self._is_chosen(call, headers, obstacle is None):
            return
        if self.tells_status:
            length = headers.index.get(b"content-length")
            status = obstacle or (b"Compressed;OriginalLength=" + length if length else b"Compressed")
            headers.add(_STATUS_HEADER, self.library.encoding + b";" + status)
        if obstacle is None:
            if headers.index.get(b"etag", b"")[:2] not in (b"W/", b"w/"):
                headers.remove(b"etag")
            call.tap_response(self._compress(headers, "response"))

    def _obstacle(self, headers: Headers) -> bytes | None:
        if self.responses.is_too_short(headers):
            return b"ContentLengthTooSmall"
        if not self.responses.takes_type(headers):
            return b"ContentTypeNotAllowed"
        if self.skips_etags and b"etag" in headers.index:
            return b"EtagNotAllowed"
        if headers.index[b":status"] in self.uncompressible_codes or is_partial(headers):
            return b"StatusCodeNotAllowed"
        return None

    def _is_chosen(self, call: Exchange, headers: Headers, among_able: bool) -> bool:
        offers: _Offers | None = call.state.get(_Offers)
        if offers is None or offers.accepted is None:
            return False
        offered: dict[bytes, bool] = {}
        for each in offers.filters:
            if not among_able or each.responses.takes_type(headers):
                offered.setdefault(each.library.encoding, each.wins_ties)
        return choose_encoding(offers.accepted, offered) == self.library.encoding

    def _compress(self, headers: Headers, direction: str) -> CodingTap:
        headers.remove(b"content-length")
        headers.set(b"content-encoding", self.library.encoding)
        self.counters[direction].value += 1
        return CodingTap(self.library)

    def _with(self, config: pb.CompressorPerRoute, where: Where) -> "CompressorFilter":
        if not (config.disabled or config.HasField("overrides")):
            raise where.error("one of disabled: true and overrides is required")
        overrides, library = config.overrides, self.library
        if overrides.HasField("compressor_library"):
            place = where / "overrides" / "compressor_library"
            library = read_library(overrides.compressor_library, "compressor", place)
        is_on = not config.disabled and (
            overrides.HasField("response_direction_config") or self.responses.is_on
        )
        hides = wrapped(
            overrides.response_direction_config, "remove_accept_encoding_header", self.hides_accept_encoding
        )
        return replace(
            self, library=library, responses=replace(self.responses, is_on=is_on), hides_accept_encoding=hides
        )


def _is_tunnel(call: Exchange) -> bool:
    index = call.request_headers.index
    return index.get(b":method") == b"CONNECT" or b":protocol" in index or b"upgrade" in index


def _read_direction(config: pb.Compressor.CommonDirectionConfig, is_wanted: bool) -> _Direction:
    return _Direction(
        is_wanted and runtime.feature(config.enabled, True),
        wrapped(config, "min_content_length", 30),
        frozenset(name.lower().encode() for name in config.content_type) or _USUAL_TYPES,
    )


def _response_config(config: pb.Compressor) -> pb.Compressor.ResponseDirectionConfig:
    """The deprecated fields count only in its absence."""
    if config.HasField("response_direction_config"):
        return config.response_direction_config
    common = pb.Compressor.CommonDirectionConfig(
        enabled=config.runtime_enabled,
        min_content_length=config.content_length if config.HasField("content_length") else None,
        content_type=config.content_type,
    )
    return pb.Compressor.ResponseDirectionConfig(
        common_config=common,
        disable_on_etag_header=config.disable_on_etag_header,
        remove_accept_encoding_header=config.remove_accept_encoding_header,
    )


def _build(config: pb.Compressor, where: Where, context: BuildContext) -> Filter:
    extension, response = required(config, "compressor_library", where), _response_config(config)
    return CompressorFilter(
        read_library(extension, "compressor", where / "compressor_library"),
        _read_direction(
            config.request_direction_config.common_config, config.HasField("request_direction_config")
        ),
        _read_direction(response.common_config, True),
        response.disable_on_etag_header,
        response.remove_accept_encoding_header,
        frozenset(b"%d" % code for code in response.uncompressible_response_codes),
        response.status_header_enabled,
        config.choose_first,
        context.outcomes("matchgate_compressed_total", "Bodies that were compressed.", "request response"),
    )


FILTER_TYPE = FilterType(
    "envoy.filters.http.compressor",
    pb.Compressor,
    _build,
    Fields(
        {
            pb.Compressor: "content_length content_type disable_on_etag_header remove_accept_encoding_header "
            "runtime_enabled compressor_library request_direction_config response_direction_config "
            "choose_first",
            pb.Compressor.CommonDirectionConfig: "enabled min_content_length content_type",
            pb.Compressor.RequestDirectionConfig: "common_config",
            pb.Compressor.ResponseDirectionConfig: "common_config disable_on_etag_header "
            "remove_accept_encoding_header uncompressible_response_codes status_header_enabled",
            pb.CompressorPerRoute: "disabled overrides",
            pb.CompressorOverrides: "response_direction_config compressor_library",
            pb.ResponseDirectionOverrides: "remove_accept_encoding_header",
        },
        libraries.FIELDS,
    ),
    (pb.CompressorPerRoute,),
)
