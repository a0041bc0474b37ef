"""A user's message types and services, from a protobuf descriptor set."""

import base64
import hashlib
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.message import DecodeError

from filters.cel.environment import new_pool
from filters.core.base.call import Call
from filters.core.chain.api import BuildContext
from filters.core.reading import file_copies
from filters.core.reading.errors import Where

MAX_DESCRIPTOR_SET_BYTES = 32 * 1024 * 1024
SCHEMA_KEYS = ("descriptor_set", "descriptor_set_base64")
# In the state of a call whose converter can turn JSON into protobuf, the function that has it do so.
TO_PROTOBUF = "json to protobuf"

_HOW = "make it with protoc --include_imports --descriptor_set_out"


class Schema:
    """`inputs` holds each method's path, such as `/shop.Orders/Create`, with its input's descriptor."""

    def __init__(self, data: bytes, where: Where) -> None:
        try:
            files = {file.name: file for file in FileDescriptorSet.FromString(data).file}
            order = list(TopologicalSorter({n: file.dependency for n, file in files.items()}).static_order())
        except DecodeError:
            files = {}
        except CycleError:
            raise where.error("the files of this descriptor set import each other in a cycle") from None
        if not files or not all(isinstance(name, str) for name in order):
            raise where.error(f"this is not a descriptor set; {_HOW}")
        self.pool = new_pool()
        self.inputs: dict[str, Any] = {}
        self.outputs: dict[str, Any] = {}
        self.services: dict[str, Any] = {}
        for name in order:
            if self._has_file(name):
                continue
            if name not in files:
                raise where.error(f"the descriptor set lacks {name!r}, which it imports; {_HOW}")
            try:
                added = self.pool.AddSerializedFile(files[name].SerializeToString())
            except (TypeError, ValueError) as error:
                raise where.error(f"{name!r} is not valid: {str(error)[:300]}") from None
            for service in added.services_by_name.values():
                self.services[service.full_name] = service
                for method in service.methods:
                    path = f"/{service.full_name}/{method.name}"
                    self.inputs[path], self.outputs[path] = method.input_type, method.output_type

    def _has_file(self, name: str) -> bool:
        try:
            self.pool.FindFileByName(name)
        except KeyError:
            return False
        return True


def turn_into_protobuf(call: Call, schema: Schema, max_bytes: int) -> bool:
    """From a request headers hook: later filters and the backend get protobuf. False if nothing changes."""
    if not (call.has_state and TO_PROTOBUF in call.state and call.path in schema.inputs):
        return False
    call.state.pop(TO_PROTOBUF)(schema, max_bytes)
    return True


def read_schema(config: Mapping[str, Any], where: Where, context: BuildContext) -> Schema | None:
    given = [key for key in SCHEMA_KEYS if key in config]
    if not given:
        return None
    if len(given) > 1:
        raise where.error("give descriptor_set or descriptor_set_base64, not both")
    text, where = config[given[0]], where / given[0]
    if not isinstance(text, str):
        raise where.error("expected a string")
    data = (
        read_descriptor_file(text, where, context) if given[0] == "descriptor_set" else _decode(text, where)
    )
    return schema_of(data, where, context)


def _decode(text: str, where: Where) -> bytes:
    try:
        return base64.b64decode("".join(text.split()), validate=True)
    except ValueError:
        raise where.error("this is not base64") from None


def schema_of(data: bytes, where: Where, context: BuildContext) -> Schema:
    if len(data) > MAX_DESCRIPTOR_SET_BYTES:
        raise where.error(f"the descriptor set is over the limit of {MAX_DESCRIPTOR_SET_BYTES} bytes")
    return context.compiled((Schema, hashlib.sha256(data).digest()), lambda: Schema(data, where))


def read_descriptor_file(name: str, where: Where, context: BuildContext) -> bytes:
    return file_copies.read(name, lambda: _read_file(name, where, context))


def _read_file(name: str, where: Where, context: BuildContext) -> bytes:
    context.needs.watch_file(name)
    try:
        path = Path(name).absolute()
        # Opening a pipe or a device could wait for ever.
        if not path.is_file():
            hint = "" if Path(name).is_absolute() else "; a relative path starts at the working directory"
            raise where.error(f"there is no file {str(path)!r}{hint}")
        with path.open("rb") as file:
            return file.read(MAX_DESCRIPTOR_SET_BYTES + 1)
    except OSError as error:
        raise where.error(f"cannot read {name!r}: {error.strerror}") from None
