"""The `schema` key: descriptor sets and .proto files, as one descriptor set."""

import base64
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from envoy.config.core.v3.base_pb2 import DataSource
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.message import DecodeError

from config.loading.tree import shown
from config.short.form import Form
from config.short.patterns import fits
from config.short.shapes import Source, Text
from filters.cel.descriptor_sets import Schema
from filters.core.reading.data_source import Stamps, read_data, stamp_of
from filters.core.reading.errors import ConfigError, Where, did_you_mean

PROTOC_TIMEOUT = 60
_MAX_COMPLAINTS = 10
# Every gRPC server may have these, and nobody lists them in a schema.
_STANDARD_SERVICES = ("/grpc.health.", "/grpc.reflection.")


@dataclass(frozen=True, slots=True)
class Protos:
    schema: Schema
    encoded: str  # the descriptor set, in base64

    @property
    def services(self) -> list[str]:
        return list(self.schema.services)

    def matching(self, patterns: Sequence[str]) -> list[str]:
        return [method for method in self.schema.inputs if any(fits(each, method) for each in patterns)]

    def check(self, pattern: Text, source: Source) -> None:
        if self.matching([pattern]) or pattern.startswith(_STANDARD_SERVICES):
            return
        service = pattern.removeprefix("/").partition("/")[0]
        hint = did_you_mean(pattern, self.schema.inputs)
        if service in self.services:
            source.fail(pattern.spot, f"the service {service} has no method that is {shown(pattern)}{hint}")
        else:
            source.warn(pattern.spot, f"{shown(pattern)} is outside the services of the schema{hint}")


def read_protos(form: Form, source: Source, stamps: Stamps) -> Protos | None:
    """None without a schema, or after a mistake."""
    errors_before, spot = len(source.errors), form.spot_of("schema")
    found, sources = FileDescriptorSet(), []
    for path in form.schema:
        try:
            data = read_data(DataSource(filename=path), Where(), stamps)
            if path.lower().endswith(".proto"):
                sources.append(path)
            else:
                found.MergeFromString(data)
        except ConfigError as error:
            source.fail(path.spot, error.problems[0].cause)
        except DecodeError:
            source.fail(path.spot, "this is neither a descriptor set nor a file that ends in .proto")
    if sources:
        found.MergeFromString(_compile(sources, form, source, stamps))
    if not form.schema or len(source.errors) > errors_before:
        return None
    data = FileDescriptorSet(file={file.name: file for file in found.file}.values()).SerializeToString()
    try:
        return Protos(Schema(data, Where()), base64.b64encode(data).decode())
    except ConfigError as error:
        source.fail(spot, error.problems[0].cause)
        return None


def _compile(paths: list[Text], form: Form, source: Source, stamps: Stamps) -> bytes:
    """In a process of its own: protoc writes its errors to stderr, and would hold the GIL."""
    spot = form.spot_of("schema")
    if importlib.util.find_spec("grpc_tools") is None:
        advice = "run `pip install 'matchgate[proto]'`, or give a descriptor set"
        source.fail(spot, f"reading .proto files needs grpcio-tools; {advice}")
        return b""
    roots = [os.path.normpath(root) for root in form.proto_path]
    files = [os.path.normpath(path) for path in paths]
    if not roots:
        roots = [*(_root_of(Path(file)) for file in files), os.path.normpath(source.folder)]
    roots = list(dict.fromkeys(roots))
    with tempfile.TemporaryDirectory() as folder:
        output, common = Path(folder, "out.pb"), Path(folder, "common.pb")
        common.write_bytes(_http_annotations())
        command = [sys.executable, "-P", "-m", "grpc_tools.protoc", *(f"-I{root}" for root in roots)]
        command += ["--include_imports", f"--descriptor_set_in={common}", f"-o{output}", *files]
        try:
            done = subprocess.run(command, capture_output=True, timeout=PROTOC_TIMEOUT, check=False)
        except (OSError, subprocess.TimeoutExpired) as error:
            source.fail(spot, f"protoc could not be run: {type(error).__name__}")
            return b""
        if done.returncode:
            lines = [
                line for line in done.stderr.decode(errors="replace").splitlines() if "warning:" not in line
            ]
            for line in lines[:_MAX_COMPLAINTS] or [f"protoc ended with status {done.returncode}"]:
                source.fail(
                    spot, line + ("; proto_path says where imports start" if "not found." in line else "")
                )
            return b""
        data = output.read_bytes()
    for file in FileDescriptorSet.FromString(data).file:
        for path in (os.path.join(root, file.name) for root in roots):
            if (stamp := stamp_of(path)) is not None:
                stamps.setdefault(path, stamp)
    return data


def _root_of(file: Path) -> str:
    """Its folder, or for shop/v1/orders.proto in the package shop.v1, the folder above shop."""
    package = re.search(rb"^\s*package\s+([\w.]+)", file.read_bytes(), re.MULTILINE)
    parts = tuple(package[1].decode().split(".")) if package else ()
    return str(file.parents[len(parts) if parts and file.parent.parts[-len(parts) :] == parts else 0])


def _http_annotations() -> bytes:
    """So that a .proto file can import google/api/annotations.proto without a copy of it."""
    from google.api import annotations_pb2, http_pb2
    from google.protobuf import descriptor_pb2

    files = FileDescriptorSet()
    for module in (descriptor_pb2, http_pb2, annotations_pb2):
        files.file.add().ParseFromString(module.DESCRIPTOR.serialized_pb)
    return files.SerializeToString()
