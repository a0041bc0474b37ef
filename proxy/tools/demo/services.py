"""The demo's backend, authorizer and processor: ordinary grpcio servers, as they would be behind Envoy."""

from base64 import b64encode
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

import grpc
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest, CheckResponse
from envoy.service.ext_proc.v3.external_processor_pb2 import ProcessingRequest, ProcessingResponse
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.json_format import ParseDict

from filters.core.base.status import Status

TOKEN = "Bearer demo"
STAMP = "x-processed-by"

# An open stream holds a thread.
MAX_OPEN_CALLS = 512


def descriptors() -> str:
    """The descriptor set of `demo.Echo`, in base64."""
    files = FileDescriptorSet()
    file = files.file.add(name="demo.proto", package="demo", syntax="proto3")
    file.message_type.add(name="Text").field.add(name="text", number=1, type="TYPE_STRING")
    file.service.add(name="Echo").method.add(name="Say", input_type=".demo.Text", output_type=".demo.Text")
    return b64encode(files.SerializeToString()).decode()


def start_backend() -> tuple[grpc.Server, int]:
    """`Say` echoes one message, and `Chat` each of many."""
    return _start(
        "demo.Echo",
        {
            "Say": grpc.unary_unary_rpc_method_handler(lambda message, context: message),
            "Chat": grpc.stream_stream_rpc_method_handler(lambda messages, context: messages),
        },
    )


def start_authorizer() -> tuple[grpc.Server, int]:
    check = grpc.unary_unary_rpc_method_handler(
        _check, CheckRequest.FromString, CheckResponse.SerializeToString
    )
    return _start("envoy.service.auth.v3.Authorization", {"Check": check})


def start_processor() -> tuple[grpc.Server, int]:
    process = grpc.stream_stream_rpc_method_handler(
        _process, ProcessingRequest.FromString, ProcessingResponse.SerializeToString
    )
    return _start("envoy.service.ext_proc.v3.ExternalProcessor", {"Process": process})


def _check(request: CheckRequest, context: grpc.ServicerContext) -> CheckResponse:
    if request.attributes.request.http.headers.get("authorization") == TOKEN:
        return ParseDict({"status": {"code": Status.OK}}, CheckResponse())
    denial = {"status": {"code": 403}, "body": "the authorizer wants a valid token"}
    return ParseDict(
        {"status": {"code": Status.PERMISSION_DENIED}, "denied_response": denial}, CheckResponse()
    )


def _process(
    requests: Iterator[ProcessingRequest], context: grpc.ServicerContext
) -> Iterator[ProcessingResponse]:
    for request in requests:
        response = ProcessingResponse()
        if request.HasField("request_headers"):
            response.request_headers.SetInParent()
        else:
            stamp = response.response_headers.response.header_mutation.set_headers.add().header
            stamp.key, stamp.raw_value = STAMP, b"demo-processor"
        yield response


def _start(service: str, methods: Mapping[str, grpc.RpcMethodHandler]) -> tuple[grpc.Server, int]:
    handler = grpc.method_handlers_generic_handler(service, methods)
    server = grpc.server(ThreadPoolExecutor(MAX_OPEN_CALLS), [handler], options=[("grpc.so_reuseport", 0)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    return server, port
