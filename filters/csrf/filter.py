"""Refuses a request that changes something, unless it comes from the site that it is sent to."""

import re

from envoy.extensions.filters.http.csrf.v3.csrf_pb2 import CsrfPolicy

from filters.core.base.call import Call
from filters.core.base.headers import to_text
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.explanation import reply_step
from filters.core.reading import string_match
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.values import FRACTION_FIELDS, fraction, required, sampled

_CHANGING_METHODS = frozenset({b"POST", b"PUT", b"DELETE", b"PATCH"})
_URL = re.compile(rb"[A-Za-z]+://(?:[^/?#@\s]*@)?([^/?#@\s]+)(?:[/?#]\S*)?")
_REFUSAL = Reply(403, b"Invalid origin", "csrf_origin_mismatch")


class CsrfFilter(Filter):
    def __init__(self, policy: CsrfPolicy, where: Where, context: BuildContext) -> None:
        required(policy, "filter_enabled", where)
        self._enforced = fraction(policy, "filter_enabled", where, 1.0)
        self._shadowed = fraction(policy, "shadow_enabled", where, 0.0)
        self._others = read_each(
            policy.additional_origins, where / "additional_origins", string_match.read_string_matcher
        )
        self._counters = context.outcomes(
            "matchgate_csrf_total", "Requests judged by their origin.", "valid invalid missing_origin"
        )

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter:
        if not route.overrides:
            return self
        return CsrfFilter(route.overrides[-1].as_type(CsrfPolicy), route.overrides[-1].where, context)

    def on_request_headers(self, call: Exchange) -> Verdict:
        if call.request_headers.index.get(b":method") not in _CHANGING_METHODS:
            return None
        is_enforced = sampled(self._enforced)
        if not (is_enforced or sampled(self._shadowed)):
            return None
        outcome = self._outcome(call)
        self._counters[outcome].value += 1
        return _REFUSAL if is_enforced and outcome != "valid" else None

    def explain(self, call: Call) -> list[Step]:
        if call.request_headers.index.get(b":method") not in _CHANGING_METHODS:
            return [Step("note", "this method is not checked")]
        if self._outcome(call) == "valid":
            return [Step("note", f"the origin {to_text(_origin(call))!r} is allowed")]
        text = (
            f"the origin {to_text(_origin(call))!r} is not allowed; {self._enforced:.0%} of calls are checked"
        )
        return [Step("note", text), *([reply_step(_REFUSAL)] if self._enforced else [])]

    def _outcome(self, call: Call) -> str:
        origin = _origin(call)
        if not origin:
            return "missing_origin"
        is_own = origin == call.request_headers.index.get(b":authority")
        return "valid" if is_own or any(test(origin) for test in self._others) else "invalid"


def _origin(call: Call) -> bytes:
    """Its host and port."""
    index = call.request_headers.index
    text = index.get(b"origin") or index.get(b"referer", b"")
    if text == b"null":
        return b""
    url = _URL.fullmatch(text)
    return text if url is None else url[1]


FILTER_TYPE = FilterType(
    "envoy.filters.http.csrf",
    CsrfPolicy,
    CsrfFilter,
    Fields(
        {CsrfPolicy: "filter_enabled shadow_enabled additional_origins"}, FRACTION_FIELDS, string_match.FIELDS
    ),
    (CsrfPolicy,),
)
