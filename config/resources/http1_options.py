"""HTTP/1.1 settings of a connection, on either side of the proxy."""

from collections.abc import Callable
from dataclasses import dataclass, field

from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.core.v3.protocol_pb2 import Http1ProtocolOptions
from envoy.extensions.http.header_formatters.preserve_case.v3.preserve_case_pb2 import (
    PreserveCaseFormatterConfig,
)
from envoy.type.matcher.v3.string_pb2 import StringMatcher

from filters.core.base.headers import to_bytes
from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.string_match import read_string_matcher
from filters.core.reading.typed import unpack
from filters.core.reading.values import wrapped
from filters.routing.paths import is_authority

FIELDS = Fields(
    {
        Http1ProtocolOptions: "allow_absolute_url accept_http_10 default_host_for_http_10 header_key_format "
        "enable_trailers allow_chunked_length override_stream_error_on_invalid_http_message "
        "send_fully_qualified_url allow_custom_methods ignore_http_11_upgrade",
        Http1ProtocolOptions.HeaderKeyFormat: "proper_case_words stateful_formatter",
        Http1ProtocolOptions.HeaderKeyFormat.ProperCaseWords: "",
        TypedExtensionConfig: "name typed_config",
        PreserveCaseFormatterConfig: "forward_reason_phrase formatter_type_on_envoy_headers",
        StringMatcher: CHECKED_BY_READER,
    }
)


@dataclass(frozen=True, slots=True)
class Http1Options:
    has_trailers: bool = False
    proper_case: bool = False  # of what this side sends
    keeps_case: bool = False  # of what it receives
    allows_chunked_length: bool = False
    # For backends only.
    keeps_reason: bool = False
    sends_absolute_url: bool = False
    # For clients only.
    allows_absolute_url: bool = True
    accepts_http10: bool = False
    default_host: bytes = b""
    allows_custom_methods: bool = False
    outlasts_invalid: bool = False
    ignored_upgrades: tuple[Callable[[bytes], bool], ...] = field(default=(), compare=False)
    source: bytes = b""  # so that options with other matchers are unequal

    def ignores_upgrade(self, name: bytes) -> bool:
        return any(matches(name) for matches in self.ignored_upgrades)


def read_http1_options(
    message: Http1ProtocolOptions, where: Where, outlasts_invalid: bool = False
) -> Http1Options:
    """Mistakes are warnings: these options loaded, whatever they held, before they had an effect."""
    preserving, matchers = None, []
    if message.header_key_format.HasField("stateful_formatter"):
        at_formatter = where / "header_key_format" / "stateful_formatter" / "typed_config"
        packed = message.header_key_format.stateful_formatter.typed_config
        try:
            preserving = unpack(packed, at_formatter, [PreserveCaseFormatterConfig])
        except ConfigError:
            at_formatter.warn("only the preserve_case formatter is known, so names go in lower case")
    for at, matcher in enumerate(message.ignore_http_11_upgrade):
        try:
            matchers.append(read_string_matcher(matcher, where / "ignore_http_11_upgrade" / at))
        except ConfigError as error:
            (where / "ignore_http_11_upgrade" / at).warn(f"this is left out: {error.problems[0].cause}")
    host = to_bytes(message.default_host_for_http_10)
    if host and not is_authority(host):
        (where / "default_host_for_http_10").warn("this is no host name, and is left out")
        host = b""
    return Http1Options(
        has_trailers=message.enable_trailers,
        proper_case=message.header_key_format.HasField("proper_case_words")
        or bool(preserving and preserving.formatter_type_on_envoy_headers),
        keeps_case=preserving is not None,
        allows_chunked_length=message.allow_chunked_length,
        keeps_reason=preserving is not None and preserving.forward_reason_phrase,
        sends_absolute_url=message.send_fully_qualified_url,
        allows_absolute_url=wrapped(message, "allow_absolute_url", True),
        accepts_http10=message.accept_http_10,
        default_host=host,
        allows_custom_methods=message.allow_custom_methods,
        outlasts_invalid=wrapped(message, "override_stream_error_on_invalid_http_message", outlasts_invalid),
        ignored_upgrades=tuple(matchers),
        source=message.SerializeToString(deterministic=True),
    )
