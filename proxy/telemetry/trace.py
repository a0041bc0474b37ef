"""One call's part in a trace, by W3C Trace Context. This is on the hot path of a listener that traces.

A call that is not sampled makes no span. If its client's context says so too, that goes on as it came.
"""

import re
from time import time_ns
from typing import Final

from filters.core.base.channel import Channel, HttpClient
from filters.core.base.headers import Headers, to_bytes
from filters.core.base.status import Status, parse_status, status_from_http
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.core.chain.outcome import response_code, response_flags
from filters.routing.tracing import Labels, RouteTracing, Tracing
from proxy.telemetry import spans
from proxy.telemetry.side_spans import Parent, TracedChannel, TracedHttpClient

_IDS: Final = rb"-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}"
# A later version may add fields. A comma joins two copies of the header.
_match_context: Final = re.compile(
    rb"00" + _IDS + rb"|(?!00|ff)[0-9a-f]{2}" + _IDS + rb"(?:-[^,]*)?"
).fullmatch
_TO_SHAPE: Final = bytes.maketrans(b"0123456789abcdef", b"0" * 16)
_USUAL_SHAPE: Final = b"00-" + b"0" * 32 + b"-" + b"0" * 16 + b"-00"
_ZERO: Final = 0x30
_SAMPLED: Final = 1
_HAS_RANDOM_ID: Final = 2
_FLAGS: Final = (b"-00", b"-01", b"-02", b"-03")
_OPERATION: Final = b"x-envoy-decorator-operation"
_OWN_PREFIXES: Final = tuple(
    b"rpc. http. url. server. client. network. user_agent. error. guid: matchgate. upstream_cluster "
    b"response_flags".split()
)
_GRPC_OK: Final = spans.rpc_status(Status.OK, spans.SERVER)
_UUID_ATTRIBUTE: Final = spans.text(b"guid:x-request-id", b"0" * 36)[:-36]


class CallTrace:
    def __init__(self, tracing: Tracing, call: Exchange, own: RouteTracing | None) -> None:
        """`own` is what the call's route says, here and below."""
        self._tracing = tracing
        self._parent_id = self._request = self._authority = self._given_name = self._try_context = b""
        self._try_started = 0  # zero unless a try's span is open
        headers = call.request_headers
        sampling = tracing.sampling if own is None or own.sampling is None else own.sampling
        is_chosen, sampler = tracing.chooses(headers, sampling), tracing.sampler
        if not tracing.is_outbound and _OPERATION in headers.index:
            self._take_name(headers)

        parent = headers.index.get(b"traceparent")
        if parent is None or not _is_valid(parent):
            self._state = b""
            trace_id = spans.new_id() + spans.new_id()
            self._is_sampled = is_chosen and (sampler is None or sampler.takes(trace_id))
            flags = _FLAGS[_SAMPLED if self._is_sampled else 0]
            self._context = b"".join([b"00-", trace_id, b"-", spans.new_id(), flags])
            return
        self._state = headers.index.get(b"tracestate", b"")
        digit = parent[54]
        bits = digit - 0x30 if digit < 0x61 else digit - 0x57
        was_sampled = bits & _SAMPLED != 0
        if sampler is None or sampler.follows_parent:
            self._is_sampled = is_chosen and was_sampled
        else:
            self._is_sampled = is_chosen and sampler.takes(parent[3:35])
        if self._is_sampled:
            self._parent_id = parent[36:52]
        if self._is_sampled or was_sampled:
            flags = _FLAGS[bits & _HAS_RANDOM_ID | (_SAMPLED if self._is_sampled else 0)]
            self._context = b"".join([b"00", parent[2:36], spans.new_id(), flags])
        else:
            self._context = parent

    # For filters and logs.

    @property
    def trace_id(self) -> bytes:
        return self._context[3:35]

    @property
    def span_id(self) -> bytes:
        return self._context[36:52]

    def through(self, channel: Channel) -> Channel:
        return TracedChannel(channel, self._as_parent())

    def through_http(self, client: HttpClient, cluster: str) -> HttpClient:
        return TracedHttpClient(client, cluster, self._as_parent())

    # For the call, in the order of its life.

    def on_forward(self, call: Exchange, own: RouteTracing | None) -> None:
        """The filters are done, and the route has yet to rewrite anything."""
        if self._is_sampled:
            self._describe(call)
        if own is not None and self._tracing.is_outbound and self._labels(own).name is None:
            _decorate(call.request_headers, own)
        self._pass_on(call.request_headers, self._context)

    def begin_try(self) -> None:
        if self._is_sampled and self._tracing.spans_tries:
            self._try_started = time_ns()
            self._try_context = b"".join([self._context[:36], spans.new_id(), self._context[52:]])

    def on_send(self, headers: Headers) -> None:
        """A try has its stream. A later try's span begins here, after the pause before it."""
        if not self._try_started:
            self.begin_try()
        self._pass_on(headers, self._try_context if self._try_started else self._context)

    def on_retry(self, call: Exchange, own: RouteTracing | None, outcome: Headers | Reply) -> None:
        if not self._try_started:
            self.begin_try()
        if not self._try_started:
            return
        if isinstance(outcome, Reply):
            code, status = outcome.http_status, outcome.status
        else:
            code, told = int(outcome.index[b":status"]), outcome.index.get(b"grpc-status")
            status = status_from_http(code) if told is None else parse_status(told)
        ending = (
            spans.rpc_status(status, spans.CLIENT) if call.is_grpc else spans.http_status(code, spans.CLIENT)
        )
        self._end_try(call, self._labels(own), ending)

    def on_response(self, headers: Headers, own: RouteTracing | None) -> None:
        if self._tracing.is_outbound:
            if _OPERATION in headers.index:
                self._take_name(headers)
        elif own is not None and not self._given_name and self._labels(own).name is None:
            _decorate(headers, own)

    def end(self, call: Exchange, own: RouteTracing | None) -> None:
        if not self._is_sampled or call.record.is_health_check:
            return
        tracing, labels, index = self._tracing, self._labels(own), call.request_headers.index
        if not self._request:
            self._describe(call)
        if self._try_started:
            self._end_try(call, labels, _ending(call, spans.CLIENT))
        kind = spans.CLIENT if tracing.is_outbound and not tracing.spans_tries else spans.SERVER
        agent = index.get(b"user-agent", b"")[: spans.MAX_NAME_BYTES]
        caller = spans.caller(call.remote_address, call.protocol, self._authority, agent)
        parts = [kind, self._request, caller, _ending(call, kind)]
        request_id = index.get(b"x-request-id", b"")
        if len(request_id) == 36 and request_id.isascii():
            parts.append(_UUID_ATTRIBUTE + request_id)
        else:
            parts.append(spans.text(b"guid:x-request-id", request_id))
        if call.record.upstream is not None and call.route is not None:
            parts.append(spans.cluster(call.route.cluster))
        if call.local_reply is not None or call.record.client_left or call.record.flags:
            parts.append(_trouble(call))
        name = self._given_name or (b"" if own is None else own.decoration)
        if labels.name is not None:
            name = labels.name(call)
        self._export(call, labels, name, self._context, self._parent_id, int(call.start_time * 1e9), parts)

    def _end_try(self, call: Exchange, labels: Labels, ending: bytes) -> None:
        started, self._try_started = self._try_started, 0
        parts = [spans.CLIENT, self._request, spans.address(b"server", self._authority), ending]
        if call.route is not None:
            parts.append(spans.cluster(call.route.cluster))
        if call.record.upstream is not None and (host := call.record.upstream.host_address):
            parts.append(spans.address(b"network.peer", to_bytes(host)))
        name = b"" if labels.upstream_name is None else labels.upstream_name(call)
        self._export(call, labels, name, self._try_context, self._context[36:52], started, parts)

    def _export(
        self,
        call: Exchange,
        labels: Labels,
        name: bytes,
        context: bytes,
        parent_id: bytes,
        started: int,
        parts: list[bytes],
    ) -> None:
        if name:
            parts.append(spans.name(name))
        if labels.tags:
            parts = _with_tags(parts, labels, call)
        self._tracing.export(spans.encode(context, parent_id, self._state, started, parts))

    def _describe(self, call: Exchange) -> None:
        index = call.request_headers.index
        path = index.get(b":path", b"")
        self._authority = index.get(b":authority", b"")[: spans.MAX_NAME_BYTES]
        if call.is_grpc:
            self._request = spans.rpc(path.partition(b"?")[0][: spans.MAX_NAME_BYTES])
        else:
            self._request = spans.http(index.get(b":method", b""), path, self._tracing.max_path_bytes)
            self._request += spans.text(b"url.scheme", index.get(b":scheme", b""))

    def _pass_on(self, headers: Headers, context: bytes) -> None:
        if headers.index.get(b"traceparent") is not context:
            headers.put(b"traceparent", context)
            # State that came without a valid context belongs to some other trace.
            if not self._state and b"tracestate" in headers.index:
                headers.remove(b"tracestate")

    def _take_name(self, headers: Headers) -> None:
        self._given_name = headers.index[_OPERATION]
        headers.remove(_OPERATION)

    def _labels(self, own: RouteTracing | None) -> Labels:
        labels = self._tracing.labels
        return labels if own is None or own.labels is None else own.labels.over(labels)

    def _as_parent(self) -> Parent:
        return Parent(self._context, self._state, self._tracing.export if self._is_sampled else None)


def _is_valid(context: bytes) -> bool:
    """The usual one is known by its shape, at a fraction of the pattern's cost."""
    is_usual = context.translate(_TO_SHAPE) == _USUAL_SHAPE and context[0] == _ZERO and context[1] == _ZERO
    # An id with one digit other than zero is not all zeros.
    if is_usual and context[3] != _ZERO and context[36] != _ZERO:
        return True
    return _match_context(context) is not None


def _decorate(headers: Headers, own: RouteTracing) -> None:
    if own.decoration and own.passes_decoration_on:
        headers.set(_OPERATION, own.decoration)


def _ending(call: Exchange, kind: bytes) -> bytes:
    trailers = call.response_trailers
    if call.is_grpc and trailers is not None and trailers.index.get(b"grpc-status") == b"0":
        return _GRPC_OK
    status = call.grpc_status
    return spans.http_status(response_code(call), kind) if status is None else spans.rpc_status(status, kind)


def _trouble(call: Exchange) -> bytes:
    record, reply = call.record, call.local_reply
    texts = {
        b"response_flags": ",".join(response_flags(call)),
        b"matchgate.reason": "" if reply is None else reply.reason,
        b"matchgate.refusal.filter": record.refused_by,
        b"matchgate.refusal.rule": record.refusing_rule,
    }
    return b"".join([spans.text(key, to_bytes(text)) for key, text in texts.items()])


def _with_tags(parts: list[bytes], labels: Labels, call: Exchange) -> list[bytes]:
    tags = {key: text for key, text_of in labels.tags.items() if (text := text_of(call))}
    if replaced := frozenset([key for key in tags if key.startswith(_OWN_PREFIXES)]):
        parts = [spans.without(b"".join(parts), replaced)]
    return parts + [spans.text(key, text) for key, text in tags.items()]
