"""The custom response filter: a response that its matcher picks is replaced by one from config."""

from collections.abc import Callable
from functools import partial

from envoy.extensions.filters.http.custom_response.v3.custom_response_pb2 import CustomResponse
from envoy.extensions.http.custom_response.local_response_policy.v3.local_response_policy_pb2 import (
    LocalResponsePolicy,
)

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext, Filter, FilterType, Role, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.outcome import response_code
from filters.core.reading.data_source import read_data
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import bounded
from filters.formats.header_changes import apply_changes, read_additions
from filters.matcher.compiler import MATCHER, Matcher, MatcherSpec, compile_matcher
from filters.matcher.inputs import ALL_INPUTS, RESPONSE_INPUTS
from filters.routing import local_replies

_Policy = Callable[[Exchange], Reply]

_POLICY_FIELDS = Fields(
    {LocalResponsePolicy: "body body_format status_code response_headers_to_add"}, local_replies.FIELDS
)


class CustomResponseFilter(Filter):
    role = Role.WRAPS

    def __init__(self, matchers: list[Matcher[_Policy]]) -> None:
        self._matchers = matchers  # the most specific first

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        matchers = self._matchers
        for each in route.overrides:
            matchers = _read(each.as_type(CustomResponse), each.where, context, each.scope) + matchers
        if not matchers:
            return None
        return self if matchers is self._matchers else CustomResponseFilter(matchers)

    def on_response_headers(self, call: Exchange) -> Reply | None:
        for matcher in self._matchers:
            if (policy := matcher.match(call)) is not None:
                return policy(call)
        return None

    def describe(self) -> list[Step]:
        return [step for matcher in self._matchers for step in matcher.describe()]


def _read_policy(context: BuildContext, policy: LocalResponsePolicy, name: str, where: Where) -> _Policy:
    _POLICY_FIELDS.check(policy, where)
    for source in (policy.body, policy.body_format.text_format_source):
        if source.filename:
            context.needs.watch_file(source.filename)
    status = bounded(policy, "status_code", where, 0, 200, 599) if policy.HasField("status_code") else None
    body = read_data(policy.body, where / "body", {}) if policy.HasField("body") else b""
    format = None
    if policy.HasField("body_format"):
        format = local_replies.read_format(policy.body_format, where / "body_format", {})
    names_type = bool(policy.body_format.content_type)
    changes = read_additions(policy.response_headers_to_add, where / "response_headers_to_add")

    def reply(call: Exchange) -> Reply:
        assert call.response_headers is not None
        code = status or response_code(call)
        call.response_headers.set(b":status", b"%d" % code)
        text = body if format is None else format.apply(body, call)
        headers = Headers([(b":status", b"%d" % code, False)])
        apply_changes(changes, headers, call)
        if format is not None and names_type and b"content-type" not in headers.index:
            headers.set(b"content-type", format.content_type)
        reason = "custom_response" if call.local_reply is None else call.local_reply.reason
        return Reply(code, text, reason, None, tuple(headers.fields[1:]))

    return reply


def _read(
    config: CustomResponse, where: Where, context: BuildContext, scope: str = ""
) -> list[Matcher[_Policy]]:
    if not config.HasField("custom_response_matcher"):
        return []
    spec = MatcherSpec({LocalResponsePolicy: partial(_read_policy, context)}, (*ALL_INPUTS, *RESPONSE_INPUTS))
    where = where / "custom_response_matcher"
    return [compile_matcher(config.custom_response_matcher, where, context, spec, scope=scope)]


FILTER_TYPE = FilterType(
    "envoy.filters.http.custom_response",
    CustomResponse,
    lambda config, where, context: CustomResponseFilter(_read(config, where, context)),
    Fields({CustomResponse: "custom_response_matcher"}, MATCHER),
    (CustomResponse,),
)
