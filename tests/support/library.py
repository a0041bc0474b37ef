"""A service with every kind of HTTP rule and field, a backend for it, and the web filters' configs."""

import base64
import re
import threading

import grpc
from google.api import annotations_pb2, http_pb2, httpbody_pb2
from google.protobuf import (
    any_pb2,
    descriptor_pb2,
    descriptor_pool,
    duration_pb2,
    field_mask_pb2,
    message_factory,
    struct_pb2,
    text_format,
    timestamp_pb2,
    wrappers_pb2,
)
from google.rpc import error_details_pb2, status_pb2

from filters.core.base.framing import frame
from tests.support.backend import SeenCall, Server
from tests.support.configs import extension, typed

_SCALARS = "int64 uint32 uint64 sint32 fixed64 double float bool bytes"
_KNOWN = "Timestamp Duration FieldMask Struct Value Int64Value BoolValue Any"
_FIELDS = [
    'name: "name" type: TYPE_STRING',
    'name: "page_count" type: TYPE_INT32',
    'name: "tags" type: TYPE_STRING label: LABEL_REPEATED',
    'name: "kind" type: TYPE_ENUM type_name: ".lib.Book.Kind"',
    'name: "sequel" type: TYPE_MESSAGE type_name: ".lib.Book"',
    'name: "parts" type: TYPE_MESSAGE type_name: ".lib.Book" label: LABEL_REPEATED',
    'name: "notes" type: TYPE_MESSAGE type_name: ".lib.Book.NotesEntry" label: LABEL_REPEATED',
    'name: "isbn" type: TYPE_STRING oneof_index: 0',
    'name: "serial" type: TYPE_INT32 oneof_index: 0',
    'name: "scan" type: TYPE_MESSAGE type_name: ".google.api.HttpBody"',
    *(f'name: "a_{kind}" type: TYPE_{kind.upper()}' for kind in _SCALARS.split()),
    *(f'name: "a_{n.lower()}" type: TYPE_MESSAGE type_name: ".google.protobuf.{n}"' for n in _KNOWN.split()),
]
_BOOK, _RAW = ".lib.Book", ".google.api.HttpBody"
# Name, rule, then what differs from a unary call with a book each way.
_METHODS = [
    ("Get", 'get: "/v1/books/{name}" additional_bindings { get: "/v1/{name=shelves/*/books/*}" }', {}),
    ("Special", 'get: "/v1/books/special"', {}),
    ("Find", 'get: "/v1/files/{name=**}"', {}),
    ("Create", 'post: "/v1/books" body: "*"', {}),
    ("Delete", 'delete: "/v1/books/{name}"', {}),
    ("Update", 'patch: "/v1/books/{sequel.name}" body: "sequel"', {}),
    ("Rename", 'put: "/v1/books/{name}" body: "*"', {}),
    ("Lend", 'post: "/v1/books/{name}:lend" body: "tags"', {}),
    ("Count", 'custom { kind: "REPORT" path: "/v1/count/{page_count}" }', {}),
    ("List", 'get: "/v1/books"', {"server_streaming": True}),
    ("Import", 'post: "/v1/import" body: "*"', {"client_streaming": True}),
    ("Scan", 'post: "/v1/scans/{name}" body: "scan" response_body: "scan"', {}),
    ("Raw", 'post: "/v1/raw" body: "*"', {"input_type": _RAW, "output_type": _RAW}),
    (
        "Play",
        'post: "/v1/play" body: "*"',
        {"input_type": _RAW, "output_type": _RAW, "server_streaming": True},
    ),
    ("Unmapped", None, {}),
]
# What Envoy cannot load, or is not compared with it.
_EXTRAS = [
    ("Tags", 'get: "/v2/tags" response_body: "tags"', {}),
    ("Upload", 'post: "/v2/uploads/{name}" body: "scan"', {"client_streaming": True}),
]
_IMPORTS = [
    *(any_pb2, descriptor_pb2, duration_pb2, field_mask_pb2, struct_pb2, timestamp_pb2, wrappers_pb2),
    *(http_pb2, annotations_pb2, httpbody_pb2, error_details_pb2),
]


def _files():
    files = descriptor_pb2.FileDescriptorSet()
    for module in _IMPORTS:
        module.DESCRIPTOR.CopyToProto(files.file.add())
    names = [each.name for each in files.file]
    own = files.file.add(name="lib.proto", package="lib", syntax="proto3", dependency=names)
    fields = " ".join(f"field {{ number: {at} {text} }}" for at, text in enumerate(_FIELDS, 1))
    rest = """
        name: "Book" oneof_decl { name: "id" }
        enum_type { name: "Kind" value { name: "PROSE" number: 0 } value { name: "POETRY" number: 1 } }
        nested_type {
          name: "NotesEntry" options { map_entry: true }
          field { name: "key" number: 1 type: TYPE_INT32 }
          field { name: "value" number: 2 type: TYPE_STRING }
        }"""
    text_format.Parse(fields + rest, own.message_type.add())
    for field in own.message_type[0].field:  # as protoc does; a page's client takes it as it is
        field.json_name = re.sub("_(.)", lambda found: found[1].upper(), field.name)
    books, extras = own.service.add(name="Books"), own.service.add(name="Extras")
    for name, rule, settings in _METHODS + _EXTRAS:
        service = extras if (name, rule, settings) in _EXTRAS else books
        method = service.method.add(name=name, **{"input_type": _BOOK, "output_type": _BOOK, **settings})
        if rule:
            text_format.Parse(rule, method.options.Extensions[annotations_pb2.http])
    return files


FILES = _files()
DESCRIPTORS = base64.b64encode(FILES.SerializeToString()).decode()
POOL = descriptor_pool.DescriptorPool()
for _file in FILES.file:
    POOL.Add(_file)
Book = message_factory.GetMessageClass(POOL.FindMessageTypeByName("lib.Book"))


def book(**fields):
    return Book(**fields).SerializeToString()


def framed(**fields):
    return frame(book(**fields))


class Library(Server):
    """Echoes each message, or for `Import` the last. Metadata steers it.

    `repeat: N` sends N copies. After those, `fail-with: CODE` fails, and `hang` waits to be cancelled.
    """

    def __init__(self):
        self.calls = []
        super().__init__()

    def serve(self, method, requests, context):
        metadata = [tuple(entry) for entry in context.invocation_metadata()]
        call = SeenCall(method, metadata, context.time_remaining(), ended=threading.Event())
        if not context.add_callback(call.ended.set):
            call.ended.set()
        call.messages = list(requests)
        if not call.messages:
            return  # the proxy gave up on the request
        self.calls.append(call)
        code, trailers = call.header("fail-with"), [("x-last", "backend")]
        for _ in range(int(call.header("repeat") or (code is None))):
            yield call.messages[-1]
        if call.header("hang"):
            call.ended.wait()
        if call.header("details"):
            status = status_pb2.Status(code=int(code), message="as asked")
            status.details.add().Pack(error_details_pb2.RequestInfo(request_id="r-1"))
            trailers.append(("grpc-status-details-bin", status.SerializeToString()))
        context.set_trailing_metadata(trailers)
        if code is not None:
            context.abort(next(s for s in grpc.StatusCode if s.value[0] == int(code)), "as asked")


HTTP = "envoy.extensions.filters.http."
TRANSCODER = HTTP + "grpc_json_transcoder.v3.GrpcJsonTranscoder"
WEB = extension("web", HTTP + "grpc_web.v3.GrpcWeb")
CORS = extension("envoy.filters.http.cors", HTTP + "cors.v3.Cors")
CONNECT = extension("connect", HTTP + "connect_grpc_bridge.v3.FilterConfig")


def bridge(**fields):
    return extension("bridge", HTTP + "grpc_http1_bridge.v3.Config", **fields)


def transcoder(**fields):
    return extension(
        "json", TRANSCODER, **{"proto_descriptor_bin": DESCRIPTORS, "services": ["lib.Books"], **fields}
    )


def cors_policy(**fields):
    """For `typed_per_filter_config`."""
    return {CORS["name"]: typed(HTTP + "cors.v3.CorsPolicy", **fields)}


def rbac(action, *permissions, name="rbac"):
    policy = {"permissions": list(permissions), "principals": [{"any": True}]}
    return extension(name, HTTP + "rbac.v3.RBAC", rules={"action": action, "policies": {"p": policy}})


def url_path(**match):
    return {"url_path": {"path": match}}
