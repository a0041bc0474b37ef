"""A request in JSON, encoded by a schema or by what the server's reflection tells."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import grpc
from google.protobuf import json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.message import DecodeError
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse

from config.loading.tree import Tree
from config.short.form import Form
from config.short.protos import read_protos
from config.short.shapes import Source, Spot, Text
from filters.cel.descriptor_sets import Schema
from filters.core.base.sparse_log import printable
from filters.core.reading.errors import ConfigError, Problem, Where, did_you_mean

REFLECTION_SECONDS = 10.0
MAX_REFLECTED_FILES = 1000

# Both versions have the same messages.
_REFLECTION = "/grpc.reflection.{}.ServerReflection/ServerReflectionInfo"
_ADVICE = "give --schema FILE, or the message in hex"
_AT_MESSAGE = Where("--grpc-message")


@dataclass(frozen=True, slots=True)
class Server:
    host: str
    has_tls: bool
    metadata: Sequence[tuple[str, str]]


def schema_from_files(files: Sequence[str], import_folders: Sequence[str]) -> Schema:
    spot = Spot("--schema")
    paths, roots = (
        tuple(Text(str(Path(p).absolute()), spot) for p in each) for each in (files, import_folders)
    )
    source = Source("", Tree(), Path.cwd())
    if (protos := read_protos(Form(spot=spot, schema=paths, proto_path=roots), source, {})) is None:
        causes = (problem.cause.replace("proto_path", "--proto-path") for _, problem in source.errors)
        raise ConfigError(*(Problem(spot.path, cause) for cause in causes))
    return protos.schema


def schema_by_reflection(server: Server, method: str) -> Schema:
    scheme, _, target = server.host.rstrip("/").rpartition("://")
    options = [("grpc.enable_http_proxy", 0)]
    if server.has_tls or scheme == "https":
        channel = grpc.secure_channel(target, grpc.ssl_channel_credentials(), options)
    else:
        channel = grpc.insecure_channel(target, options)
    files: dict[str, FileDescriptorProto] = {}
    wanted = [ServerReflectionRequest(file_containing_symbol=method.strip("/").partition("/")[0])]
    with channel:
        for _ in range(MAX_REFLECTED_FILES):
            files |= {file.name: file for file in _ask(channel, server, wanted[0])}
            missing = (name for file in files.values() for name in file.dependency if name not in files)
            if not (wanted := [ServerReflectionRequest(file_by_filename=name) for name in missing]):
                break
    return Schema(FileDescriptorSet(file=files.values()).SerializeToString(), _AT_MESSAGE)


def _ask(
    channel: grpc.Channel, server: Server, request: ServerReflectionRequest
) -> list[FileDescriptorProto]:
    cause = "it gave no answer"
    for version in ("v1", "v1alpha"):
        call = channel.stream_stream(_REFLECTION.format(version))
        try:
            for data in call(iter([request.SerializeToString()]), REFLECTION_SECONDS, server.metadata):
                reply = ServerReflectionResponse.FromString(data)
                if found := reply.file_descriptor_response.file_descriptor_proto:
                    return list(map(FileDescriptorProto.FromString, found))
                cause = f"it does not know {request.file_containing_symbol or request.file_by_filename}"
            break
        except DecodeError:
            cause = "its answer cannot be decoded"
        except grpc.RpcError as error:
            cause = f"{error.code().name}, {error.details()}"
    raise _AT_MESSAGE.error(f"server reflection at {server.host} failed: {printable(cause)}; {_ADVICE}")


def encoded(text: str, method: str, schema: Schema) -> bytes:
    if method not in schema.inputs:
        raise _AT_MESSAGE.error(f"the schema has no method {method!r}{did_you_mean(method, schema.inputs)}")
    message = message_factory.GetMessageClass(schema.inputs[method])()
    try:
        json_format.Parse(text, message, descriptor_pool=schema.pool)
    except (json_format.Error, RecursionError) as error:
        cause = " ".join(str(error).split())
        raise _AT_MESSAGE.error(f"this is not a {message.DESCRIPTOR.full_name}: {cause}") from None
    return message.SerializePartialToString()
