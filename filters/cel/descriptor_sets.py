"""A user's message types and services, from a protobuf descriptor set."""

import hashlib
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.message import DecodeError

from filters.cel.environment import new_pool
from filters.core.chain.api import BuildContext
from filters.core.reading import file_copies
from filters.core.reading.errors import Where

MAX_DESCRIPTOR_SET_BYTES = 32 * 1024 * 1024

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
                self.inputs |= {f"/{service.full_name}/{m.name}": m.input_type for m in service.methods}

    def _has_file(self, name: str) -> bool:
        try:
            self.pool.FindFileByName(name)
        except KeyError:
            return False
        return True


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
