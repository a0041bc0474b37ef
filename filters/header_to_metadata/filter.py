"""The header-to-metadata filter."""

import base64
import math
from collections.abc import Callable

from envoy.extensions.filters.http.header_to_metadata.v3.header_to_metadata_pb2 import Config
from google.protobuf.json_format import Error as JsonError
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import DecodeError
from google.protobuf.struct_pb2 import Value

from filters.core.base.call import Call
from filters.core.base.cookies import cookie_value
from filters.core.base.headers import Headers, to_text
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.reading import string_match
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_name
from filters.core.reading.values import enum_name, required
from filters.routing import substitutions

MAX_VALUE_BYTES = 8 << 10
_NAME = "envoy.filters.http.header_to_metadata"

# Each says whether it added metadata.
_Setter = Callable[[bytes, Call], bool]
_Rule = Callable[[Headers, Call], bool]


def _number(value: bytes) -> float:
    if b"_" in value or not math.isfinite(number := float(value)):
        raise ValueError("not a number")
    return number


_TYPES: dict[str, Callable[[bytes], object]] = {
    "STRING": to_text,
    "NUMBER": _number,
    "PROTOBUF_VALUE": lambda value: MessageToDict(Value.FromString(value)),
}


class HeaderToMetadata(Filter):
    def __init__(self, config: Config, where: Where, context: BuildContext) -> None:
        self._request_rules = read_each(config.request_rules, where / "request_rules", _read_rule)
        self._response_rules = read_each(config.response_rules, where / "response_rules", _read_rule)
        self._counters = context.outcomes(
            "matchgate_header_to_metadata_rules_total",
            "Rules that added metadata, or found nothing to add.",
            "added nothing",
            stat_prefix=config.stat_prefix,
        )

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        filter = self
        for override in route.overrides:
            filter = HeaderToMetadata(override.as_type(Config), override.where, context)
            if not (filter._request_rules or filter._response_rules):
                raise override.where.error("one of request_rules and response_rules is required")
        return filter if filter._request_rules or filter._response_rules else None

    def on_request_headers(self, call: Call) -> None:
        self._apply(self._request_rules, call.request_headers, call)

    def on_response_headers(self, call: Call) -> None:
        assert call.response_headers is not None
        self._apply(self._response_rules, call.response_headers, call)

    def explain(self, call: Call) -> list[Step]:
        """Applies the rules, so that later filters are explained on what they would see."""
        added = sum(rule(call.request_headers, call) for rule in self._request_rules)
        return [Step("metadata", f"{added} of {len(self._request_rules)} request rules add metadata")]

    def _apply(self, rules: list[_Rule], headers: Headers, call: Call) -> None:
        for rule in rules:
            self._counters["added" if rule(headers, call) else "nothing"].value += 1


def _read_rule(rule: Config.Rule, where: Where) -> _Rule:
    if bool(rule.header) == bool(rule.cookie):
        raise where.error("exactly one of header and cookie is required")
    cookie, remove = rule.cookie.encode(), rule.remove
    header = b"" if cookie else read_header_name(rule.header, where / "header")
    if remove and (cookie or header.startswith(b":")):
        raise (where / "remove").error("cookies, pseudo-headers and host cannot be removed")
    present = missing = None
    if rule.HasField("on_header_present"):
        present = _read_setter(rule.on_header_present, where / "on_header_present")
    if rule.HasField("on_header_missing"):
        required(rule.on_header_missing, "value", where / "on_header_missing")
        missing = _read_setter(rule.on_header_missing, where / "on_header_missing")
    if not (present or missing):
        raise where.error("one of on_header_present and on_header_missing is required")

    def apply(headers: Headers, call: Call) -> bool:
        value = (cookie_value(headers, cookie) or None) if cookie else headers.index.get(header)
        if remove:
            headers.remove(header)
        setter = missing if value is None else present
        return setter is not None and setter(value or b"", call)

    return apply


def _read_setter(pair: Config.KeyValuePair, where: Where) -> _Setter:
    namespace, key, fixed = (
        pair.metadata_namespace or _NAME,
        required(pair, "key", where),
        pair.value.encode(),
    )
    convert, is_base64 = _TYPES[enum_name(pair, "type", where)], enum_name(pair, "encode", where) == "BASE64"
    rewrite: Callable[[bytes], bytes] = bytes
    if pair.HasField("regex_value_rewrite"):
        if fixed:
            raise where.error("set value or regex_value_rewrite, not both")
        rewrite = substitutions.read_substitution(pair.regex_value_rewrite, where / "regex_value_rewrite")

    def set_value(found: bytes, call: Call) -> bool:
        raw = fixed or rewrite(found)
        if not 0 < len(raw) < MAX_VALUE_BYTES:
            return False
        try:
            value = convert(
                base64.b64decode(raw + b"=" * (-len(raw) % 4), validate=True) if is_base64 else raw
            )
        except (ValueError, DecodeError, JsonError):
            return False
        call.metadata.setdefault(namespace, {})[key] = value
        return True

    return set_value


FILTER_TYPE = FilterType(
    _NAME,
    Config,
    HeaderToMetadata,
    Fields(
        {
            Config: "request_rules response_rules stat_prefix",
            Config.Rule: "header cookie on_header_present on_header_missing remove",
            Config.KeyValuePair: "metadata_namespace key value regex_value_rewrite type encode",
        },
        substitutions.FIELDS,
        string_match.FIELDS,
    ),
    (Config,),
)
