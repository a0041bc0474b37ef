"""An external processor for tests: builders for its answers, and a grpcio server that follows scripts."""

import threading
from dataclasses import dataclass, field

from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest, ProcessingResponse

from tests.support.backend import Server
from tests.support.configs import typed

_PACKAGE = "envoy.extensions.filters.http.ext_proc.v3."
SERVICE = {"envoy_grpc": {"cluster_name": "processor"}}


def ext_proc(**fields):
    return typed(
        _PACKAGE + "ExternalProcessor", **{"grpc_service": SERVICE, "message_timeout": "60s", **fields}
    )


def per_route(**fields):
    return typed(_PACKAGE + "ExtProcPerRoute", **fields)


def mode(request="NONE", response="NONE", headers="SEND", trailers="SKIP", **fields):
    return {
        "request_header_mode": headers,
        "response_header_mode": headers,
        "request_body_mode": request,
        "response_body_mode": response,
        "request_trailer_mode": trailers,
        "response_trailer_mode": trailers,
        **fields,
    }


def mutation(set=(), remove=(), **option):
    pairs = set.items() if isinstance(set, dict) else set
    headers = [{"header": {"key": key, "raw_value": value.encode()}, **option} for key, value in pairs]
    return {"set_headers": headers, "remove_headers": list(remove)}


def answer(kind, extra=None, **common):
    """`common` holds the fields of a `CommonResponse`, and `extra` those of the `ProcessingResponse`."""
    inner = common if kind.endswith("trailers") else {"response": common}
    return ProcessingResponse(**{kind: inner}, **(extra or {}))


def piece(kind, body=b"", **flags):
    return answer(kind, body_mutation={"streamed_response": {"body": body, **flags}})


def immediate(code=403, **fields):
    return ProcessingResponse(immediate_response={"status": {"code": code}, **fields})


def kind_of(request):
    return request.WhichOneof("request")


def echo(request, change=lambda body: body):
    """Sends a piece of a FULL_DUPLEX_STREAMED or GRPC body back."""
    part = getattr(request, kind_of(request))
    flags = ("end_of_stream", "end_of_stream_without_message", "grpc_message_compressed")
    body = b"" if part.end_of_stream_without_message else change(part.body)
    return piece(kind_of(request), body, **{flag: getattr(part, flag) for flag in flags})


def headers_of(request):
    part = getattr(request, kind_of(request))
    header_map = part.trailers if kind_of(request).endswith("trailers") else part.headers
    return [(header.key, header.raw_value.decode("latin-1")) for header in header_map.headers]


@dataclass
class SeenStream:
    metadata: dict
    requests: list = field(default_factory=list)
    half_closed: bool = False
    ended: threading.Event = field(default_factory=threading.Event)


class Close(Exception):
    """Raised by a script to end its stream, with OK or else with a `grpc.StatusCode`."""


class Processor(Server):
    """`script(request, stream)` gives an answer, a list of them, or None for a plain "continue"."""

    def __init__(self, script=lambda request, stream: None, **options):
        self.script = script
        self.streams = []
        super().__init__(**options)

    def serve(self, method, requests, context):
        assert method == "/envoy.service.ext_proc.v3.ExternalProcessor/Process"
        stream = SeenStream(dict(context.invocation_metadata()))
        if not context.add_callback(stream.ended.set):
            stream.ended.set()
        self.streams.append(stream)
        try:
            for request in map(ProcessingRequest.FromString, requests):
                stream.requests.append(request)
                answers = self.script(request, stream)
                if answers is None:
                    answers = [] if request.observability_mode else answer(kind_of(request))
                for item in answers if isinstance(answers, list) else [answers]:
                    if isinstance(item, Close):
                        raise item
                    item = item() if callable(item) else item
                    yield item if isinstance(item, bytes) else item.SerializeToString()
            stream.half_closed = True
        except Close as close:
            if close.args:
                context.abort(close.args[0], "as scripted")
