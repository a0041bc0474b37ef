"""ext_proc scenarios: a config, a processor's script, one request, and what must come of it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import grpc

from filters.core.base.framing import frame
from tests.support.processor import Close, answer, echo, immediate, kind_of, mode, mutation, per_route, piece

ONE, TWO = frame(b"one"), frame(b"two")
REPLACE = "CONTINUE_AND_REPLACE"
ALL_SIX = "request_headers request_body request_trailers response_headers response_body response_trailers"
HEADERS = "request_headers response_headers"


@dataclass
class Scenario:
    """`status` is the gRPC status, or else the `:status`. If `sent` is None, the backend got nothing."""

    config: dict = field(default_factory=dict)
    script: Callable = lambda request, stream: None
    status: str = "0"
    sent: bytes | None = ONE + TWO
    received: bytes | None = None  # by default what was sent
    shown: str | None = None  # the kinds of message that the processor got
    backend_headers: dict = field(default_factory=dict)  # a value of None: absent
    client_headers: dict = field(default_factory=dict)  # or trailers
    headers: tuple = ()
    chunks: tuple = (ONE, TWO)
    trailers: list | None = None
    is_grpc: bool = True
    route: dict | None = None
    # Where Envoy differs: the fields that it gives other values. More than one set, if timing decides.
    in_envoy: tuple = ()


def on(**answers):
    """A script from answers by kind of message. An answer may be a function of the message."""

    def script(request, stream):
        chosen = answers.get(kind_of(request))
        return chosen(request) if callable(chosen) else chosen

    return script


def sets(kind, headers=(), remove=(), extra=None, **common):
    return answer(kind, extra, header_mutation=mutation(headers, remove), **common)


def upper(request, **common):
    kind = kind_of(request)
    return answer(kind, body_mutation={"body": getattr(request, kind).body.upper()}, **common)


def echo_upper(request):
    return echo(request, bytes.upper)


def modes(*bodies, **fields):
    return {"processing_mode": mode(*bodies, **fields)}


def refused(config, script, status="2", **fields):
    return Scenario(config, script, status, sent=None, **fields)


LAST = [("x-last", "client")]
LENGTH = (("content-length", "16"),)
OPEN = {"failure_mode_allow": True}
UNAVAILABLE = Close(grpc.StatusCode.UNAVAILABLE)
DUPLEX = modes("FULL_DUPLEX_STREAMED", "FULL_DUPLEX_STREAMED", trailers="SEND")
OVERRIDE = on(
    request_headers=answer("request_headers", {"mode_override": mode("BUFFERED")}), request_body=upper
)
MOVES = {":path": "/other.Echo/Say"}
X_A = (("x-a", "1"),)

HEADER_SCENARIOS = {
    "continue": Scenario(shown=HEADERS),
    "no body": Scenario(modes("BUFFERED", "BUFFERED"), chunks=(), sent=b"", is_grpc=False, status="200"),
    "change headers": Scenario(
        script=on(
            request_headers=sets("request_headers", {"x-a": "2", "X-New": "n", "x-empty": ""}, ["x-b"]),
            response_headers=sets("response_headers", {"x-stamp": "s"}, ["x-from"]),
        ),
        headers=(*X_A, ("x-b", "1"), ("x-c", "caf\xe9"), ("x-c", "again")),
        backend_headers={"x-a": "2", "x-new": "n", "x-b": None, "x-empty": ""},
        client_headers={"x-stamp": "s", "x-from": None},
    ),
    "append": Scenario(
        script=on(
            request_headers=answer(
                "request_headers", header_mutation=mutation({"x-a": "2"}, append={"value": True})
            )
        ),
        headers=X_A,
        backend_headers={"x-a": "1,2"},
    ),
    "append_action": Scenario(
        script=on(
            request_headers=answer(
                "request_headers", header_mutation=mutation({"x-a": "2"}, append_action="ADD_IF_ABSENT")
            )
        ),
        headers=X_A,
        backend_headers={"x-a": "1"},
        in_envoy=({"backend_headers": {"x-a": "2"}},),
    ),
    "default rules": Scenario(
        script=on(
            request_headers=sets(
                "request_headers", {"host": "h", ":method": "PUT", "x-envoy-a": "1"}, [":path"]
            )
        ),
        backend_headers={":authority": "example.test", ":method": "POST", "x-envoy-a": None},
    ),
    "routing allowed": Scenario(
        {"mutation_rules": {"allow_all_routing": True}},
        on(request_headers=sets("request_headers", {":authority": "other.test"})),
        backend_headers={":authority": "other.test"},
    ),
    "a forbidden change never fails open": refused(
        {"mutation_rules": {"disallow_all": True, "disallow_is_error": True}, **OPEN},
        on(request_headers=sets("request_headers", {"x-a": "2"})),
    ),
    "a bad value never fails open": refused(
        OPEN, on(request_headers=sets("request_headers", {"x-a": "a\nb"}))
    ),
    "forward rules": Scenario(
        {
            "forward_rules": {
                "allowed_headers": {"patterns": [{"prefix": "x-a"}, {"exact": ":path"}]},
                "disallowed_headers": {"patterns": [{"exact": "x-ab"}]},
            }
        },
        headers=(*X_A, ("x-ab", "secret")),
        backend_headers={"x-ab": "secret"},
    ),
    "attributes": Scenario(
        {
            "request_attributes": ["request.path", "request.referer", "connection.mtls", "xds.route_name"],
            "response_attributes": ["response.code", "request.method"],
            **modes("BUFFERED"),
        }
    ),
    "dynamic metadata": Scenario(
        {
            "metadata_options": {
                "forwarding_namespaces": {"untyped": ["kept", "refused"]},
                "receiving_namespaces": {"untyped": ["kept"]},
            }
        },
        on(
            request_headers=answer(
                "request_headers", {"dynamic_metadata": {"kept": {"a": [1, "b"]}, "refused": {"c": True}}}
            )
        ),
    ),
    "route kept": Scenario(
        script=on(request_headers=sets("request_headers", MOVES)), backend_headers={"x-route": None, **MOVES}
    ),
    "route cleared": Scenario(
        script=on(request_headers=sets("request_headers", MOVES, clear_route_cache=True)),
        backend_headers={"x-route": "other"},
    ),
    "route always cleared": Scenario(
        {"route_cache_action": "CLEAR"},
        on(request_headers=sets("request_headers", MOVES)),
        backend_headers={"x-route": "other"},
    ),
    "route retained": Scenario(
        {"route_cache_action": "RETAIN"},
        on(request_headers=sets("request_headers", MOVES, clear_route_cache=True)),
        backend_headers={"x-route": None},
    ),
    "local reply": refused(
        {},
        on(request_headers=sets("request_headers", {":path": "/no.Route/Here"}, clear_route_cache=True)),
        "12",
        shown=HEADERS,
    ),
    "disabled on the route": Scenario(route=per_route(disabled=True), shown=""),
    "overridden on the route": Scenario(
        route=per_route(
            overrides={
                **modes("BUFFERED", headers="SKIP"),
                "grpc_initial_metadata": [{"key": "x-extra", "value": "route"}],
            }
        ),
        shown="request_body",
    ),
    "mode override": Scenario({"allow_mode_override": True}, OVERRIDE, sent=(ONE + TWO).upper()),
    "mode override not enabled": Scenario({}, OVERRIDE, shown=HEADERS),
    "mode override listed": Scenario(
        {"allow_mode_override": True, "allowed_override_modes": [mode("STREAMED"), mode("BUFFERED")]},
        OVERRIDE,
        sent=(ONE + TWO).upper(),
    ),
    "mode override not listed": Scenario(
        {"allow_mode_override": True, "allowed_override_modes": [mode("STREAMED")]}, OVERRIDE, shown=HEADERS
    ),
    "replace the request": Scenario(
        modes("BUFFERED"),
        on(request_headers=answer("request_headers", status=REPLACE, body_mutation={"body": TWO})),
        headers=LENGTH,
        sent=TWO,
        shown=HEADERS,
        backend_headers={"content-length": None},
    ),
    "replace the response": Scenario(
        script=on(response_headers=answer("response_headers", status=REPLACE, body_mutation={"body": TWO})),
        received=TWO,
    ),
    "give a GET a body": Scenario(
        script=on(
            request_headers=sets(
                "request_headers", {":method": "POST"}, status=REPLACE, body_mutation={"body": b"new"}
            )
        ),
        chunks=(),
        is_grpc=False,
        status="200",
        sent=b"new",
        backend_headers={":method": "POST"},
    ),
    "wrong content-length": Scenario(
        script=on(request_headers=sets("request_headers", {"content-length": "3"})),
        backend_headers={"content-length": None},
        # It forwards the wrong length, which the backend refuses.
        in_envoy=({"status": "14", "sent": None, "backend_headers": {}},),
    ),
}


def _both_ways(body_mode, script, **config):
    return Scenario(
        {**modes(body_mode, body_mode, trailers="SEND"), **config},
        on(
            request_body=script,
            response_body=script,
            request_trailers=sets("request_trailers", {"x-last": "changed"}),
            response_trailers=sets("response_trailers", {"x-added": "1"}, ["x-last"]),
        ),
        trailers=LAST,
        sent=(ONE + TWO).upper(),
        shown=ALL_SIX,
        client_headers={"x-added": "1", "x-last": None},
    )


def _with_length(body_mode, script, length, **fields):
    config = modes(body_mode, **fields)
    expected = {"sent": (ONE + TWO).upper(), "backend_headers": {"content-length": length}}
    return Scenario(config, on(request_body=script), headers=LENGTH, **expected)


BODY_SCENARIOS = {
    "buffered": _both_ways("BUFFERED", upper),
    "buffered partial": _both_ways("BUFFERED_PARTIAL", upper),
    "streamed": _both_ways("STREAMED", upper),
    "streamed at once": _both_ways("STREAMED", upper, send_body_without_waiting_for_header_response=True),
    "full duplex": _both_ways("FULL_DUPLEX_STREAMED", echo_upper),
    "buffered length": _with_length("BUFFERED", upper, "16"),
    "buffered length, no headers": _with_length("BUFFERED", upper, None, headers="SKIP"),
    "partial length": _with_length("BUFFERED_PARTIAL", upper, None),
    "streamed length": _with_length("STREAMED", upper, None),
    "full duplex length": _with_length("FULL_DUPLEX_STREAMED", echo_upper, None, trailers="SEND"),
    "buffered with a new length": Scenario(
        modes("BUFFERED"),
        on(request_body=sets("request_body", {"content-length": "8"}, body_mutation={"body": TWO})),
        headers=LENGTH,
        sent=TWO,
        backend_headers={"content-length": "8"},
    ),
    "buffered with a stale length": refused(
        {**modes("BUFFERED"), **OPEN},
        on(request_body=answer("request_body", body_mutation={"body": TWO})),
        headers=LENGTH,
    ),
    "buffered body re-routes": Scenario(
        modes("BUFFERED"),
        on(request_body=sets("request_body", MOVES, clear_route_cache=True)),
        backend_headers={"x-route": "other"},
    ),
    "clear the body": Scenario(
        modes("NONE", "STREAMED"),
        on(response_body=answer("response_body", body_mutation={"clear_body": True})),
        received=b"",
    ),
    "replace in a streamed answer": Scenario(
        modes("STREAMED", trailers="SEND"),
        on(request_body=lambda request: upper(request, status=REPLACE)),
        chunks=(frame(b"a" * 200_000),),
        trailers=LAST,
        sent=frame(b"a" * 200_000).upper(),
    ),
    "only trailers": Scenario(
        modes(headers="SKIP", trailers="SEND"), trailers=LAST, shown="request_trailers response_trailers"
    ),
    "trailers with no body": Scenario(modes("BUFFERED", trailers="SEND"), chunks=(), trailers=LAST, sent=b""),
    "full duplex answers at the end": Scenario(
        modes("FULL_DUPLEX_STREAMED", request_trailer_mode="SEND"),
        on(
            request_headers=[],
            request_body=[],
            request_trailers=[
                answer("request_headers"),
                piece("request_body", TWO),
                answer("request_trailers"),
            ],
        ),
        trailers=LAST,
        sent=TWO,
    ),
    "whole messages": Scenario(
        modes("GRPC", "GRPC", trailers="SEND"),
        on(request_body=echo_upper, response_body=lambda request: [echo(request)] * 2),
        chunks=(ONE[:2], ONE[2:] + TWO[:6], TWO[6:]),
        sent=(ONE + TWO).upper(),
        received=(ONE * 2 + TWO * 2).upper(),
        # It does not know this mode: it drops the changes, or fails on them.
        in_envoy=tuple({"status": "2", "sent": sent, "received": b""} for sent in (ONE + TWO, None)),
    ),
    "observed": Scenario(
        {"observability_mode": True, **modes("STREAMED", "STREAMED", trailers="SEND")},
        on(request_headers=immediate(), request_body=upper),
        headers=LENGTH,
        trailers=LAST,
        shown=ALL_SIX,
        backend_headers={"content-length": "16"},
    ),
}

_DENIAL = immediate(403, body=b"no: 100%", headers=mutation({"x-why": "rule"}))

ENDING_SCENARIOS = {
    "denied": refused(
        OPEN, on(request_headers=_DENIAL), "7", client_headers={"grpc-message": "no: 100%25", "x-why": "rule"}
    ),
    "denied in plain HTTP": refused(
        {}, on(request_headers=_DENIAL), "403", is_grpc=False, received=b"no: 100%"
    ),
    "denied with a gRPC status": refused(
        {}, on(request_headers=immediate(200, grpc_status={"status": 9})), "9"
    ),
    "denied with no status": refused({}, on(request_headers=immediate(0))),
    "denied on the body": refused(modes("BUFFERED"), on(request_body=_DENIAL), "7"),
    "denied on a chunk": refused(modes("STREAMED"), on(request_body=_DENIAL), "7", chunks=(ONE,)),
    "denied on trailers": refused(modes(trailers="SEND"), on(request_trailers=_DENIAL), "7", trailers=LAST),
    "denied on the response": Scenario({}, on(response_headers=_DENIAL), "7", received=b""),
    "denied on the response body": Scenario(
        modes("NONE", "BUFFERED"), on(response_body=_DENIAL), "7", received=b""
    ),
    "denied after the response began": Scenario(
        modes(trailers="SEND"),
        on(response_trailers=_DENIAL),
        "7",
        # It drops the response, or resets the stream.
        in_envoy=({"received": b""}, {"status": None}, {"status": None, "received": b""}),
    ),
    "denial disabled": refused({"disable_immediate_response": True}, on(request_headers=_DENIAL)),
    "denial disabled, open": Scenario(
        {"disable_immediate_response": True, **OPEN}, on(request_headers=_DENIAL)
    ),
    "clean close": Scenario(modes("BUFFERED"), on(request_headers=Close()), shown="request_headers"),
    "clean close on the body": Scenario(modes("BUFFERED"), on(request_body=Close())),
    "error": refused({}, on(request_headers=UNAVAILABLE)),
    "error with a status": refused({"status_on_error": {"code": 503}}, on(request_headers=UNAVAILABLE), "14"),
    "error with a success status": refused(
        {"status_on_error": {"code": 200}}, on(request_headers=UNAVAILABLE), "500", is_grpc=False
    ),
    "error, open": Scenario(OPEN, on(request_headers=UNAVAILABLE)),
    "error, open on the route": Scenario(
        {}, on(request_headers=UNAVAILABLE), route=per_route(overrides=OPEN)
    ),
    "error on a chunk, open": Scenario(
        {**modes("STREAMED"), **OPEN}, on(request_body=UNAVAILABLE), chunks=(ONE + TWO,)
    ),
    "error in full duplex, open": refused({**DUPLEX, **OPEN}, on(request_body=UNAVAILABLE), chunks=(ONE,)),
    "clean close with data": refused(
        DUPLEX, on(request_body=Close()), in_envoy=({"status": "0", "sent": b""},)
    ),
    "down": refused({"grpc_service": {"envoy_grpc": {"cluster_name": "down"}}}, on(), shown=""),
    "down, open": Scenario({"grpc_service": {"envoy_grpc": {"cluster_name": "down"}}, **OPEN}, shown=""),
    "out of order": refused({}, on(request_headers=answer("response_body"))),
    "out of order, open": Scenario(OPEN, on(request_headers=answer("response_headers"))),
    "rubbish": refused({}, on(request_headers=b"\xff\xff")),
    "rubbish, open": Scenario(OPEN, on(request_headers=b"\xff\xff")),
    "empty answer": refused({}, on(request_headers=b"")),
}
