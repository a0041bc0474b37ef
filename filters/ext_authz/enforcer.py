"""Carries out decisions on calls, and counts them."""

import logging

from google.protobuf.struct_pb2 import Struct

from filters.core.base.protobufs import from_struct
from filters.core.base.sparse_log import SparseLog
from filters.core.base.verdict import Reply
from filters.core.chain.api import BuildContext
from filters.core.chain.exchange import Exchange
from filters.ext_authz.decision import PLAIN_ALLOW, Allow, Decision, Deny, Failure, change_query
from filters.ext_authz.settings import Settings
from filters.formats.header_edits import edit_headers

FAILURE_HEADER = b"x-envoy-auth-failure-mode-allowed"
METADATA_NAMESPACE = "envoy.filters.http.ext_authz"

_OUTCOMES = "allowed denied error failed_open invalid too_large disabled"
_INVALID = Reply(500, reason="ext_authz_invalid")
_TOO_LARGE = Reply(413, b"Payload Too Large", "request_payload_too_large")

_log = logging.getLogger(__name__)


class Enforcer:
    def __init__(self, settings: Settings, context: BuildContext) -> None:
        self._settings = settings
        self._error_reply = Reply(settings.answers.status_on_error, reason="ext_authz_error")
        self._log = SparseLog(_log, f"{context.filter} got no usable verdict from its server")
        help = "Calls that reached ext_authz, by what became of them."
        self.counters = context.outcomes("matchgate_ext_authz_calls_total", help, _OUTCOMES)
        self._allowed = self.counters["allowed"]
        self._rejected_changes = context.metrics.counter(
            "matchgate_ext_authz_rejected_changes_total",
            "Header changes that the mutation rules skipped.",
            **context.labels,
        )

    def enforce(self, call: Exchange, decision: Decision) -> Reply | None:
        if decision is PLAIN_ALLOW:
            self._allowed.value += 1
            return None
        if isinstance(decision, Allow):
            return self._allow(call, decision)
        if isinstance(decision, Deny):
            _note(call, decision.metadata)
            return self._count("denied", decision.reply)
        self._log.warn(decision.cause)
        if not isinstance(decision, Failure):
            return self._count("invalid", _INVALID)
        if not (decision.is_outage and self._settings.fails_open):
            return self._count("error", decision.reply or self._error_reply)
        if self._settings.marks_failure:
            call.request_headers.set(FAILURE_HEADER, b"true")
            call.state[FAILURE_HEADER] = True
        return self._count("failed_open", None)

    def skip(self) -> Reply | None:
        """For a call outside `filter_enabled` or `filter_enabled_metadata`."""
        return self._count("disabled", self._error_reply if self._settings.denies_when_off else None)

    def refuse_body(self) -> Reply | None:
        return self._count("too_large", _TOO_LARGE)

    def change_response(self, call: Exchange) -> Reply | None:
        # Taken out, since a re-routed call may pass this filter as each of its routes has it.
        changes = call.state.pop(self, None)
        if changes is None or (headers := call.response_headers) is None:
            return None
        edit_headers(headers, changes)
        if self._settings.answers.limit_headers and call.exceeds_header_limits(headers):
            return _INVALID
        return None

    def _allow(self, call: Exchange, allow: Allow) -> Reply | None:
        self._rejected_changes.value += allow.rejected_changes
        _note(call, allow.metadata)
        edit_headers(call.request_headers, allow.request_changes)
        if allow.request_changes and call.exceeds_header_limits(call.request_headers):
            self._log.warn("its changes take the request's headers over the listener's limits")
            return self._count("invalid", _INVALID)
        self._allowed.value += 1
        # A gRPC method has no query, and a backend would not know its name with one (gRFC A92).
        if allow.query_changes and not call.is_grpc:
            change_query(call.request_headers, allow.query_changes)
        if allow.response_changes:
            call.state[self] = allow.response_changes
        if self._settings.reroutes and (allow.request_changes or allow.query_changes):
            call.reroute()
        return None

    def _count(self, outcome: str, verdict: Reply | None) -> Reply | None:
        self.counters[outcome].value += 1
        return verdict


def remove_forged_mark(call: Exchange) -> None:
    """A backend may trust the failure-mode header, so only an earlier filter's stays."""
    if FAILURE_HEADER in call.request_headers.index and FAILURE_HEADER not in call.state:
        call.request_headers.remove(FAILURE_HEADER)


def _note(call: Exchange, metadata: Struct | None) -> None:
    if metadata:
        call.metadata.setdefault(METADATA_NAMESPACE, {}).update(from_struct(metadata))
