"""Finds the library that config names. Each is imported only then."""

import importlib
from typing import Literal

from envoy.config.core.v3.base_pb2 import RuntimeFeatureFlag
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig

from filters.compression.coding import Library
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import type_name, unpack, unsupported_type
from filters.core.reading.values import bounded

FIELDS = Fields({TypedExtensionConfig: "name typed_config", RuntimeFeatureFlag: "default_value runtime_key"})


def read_library(
    extension: TypedExtensionConfig, role: Literal["compressor", "decompressor"], where: Where
) -> Library:
    modules = {
        f"envoy.extensions.compression.{name}.{role}.v3.{name.title()}": f"filters.compression.{name}"
        for name in ("gzip", "brotli", "zstd")
    }
    where = where / "typed_config"
    name = type_name(extension.typed_config, where)
    if name not in modules:
        raise where.error(unsupported_type(name, modules))
    module = importlib.import_module(modules[name])
    config = unpack(extension.typed_config, where, [getattr(module, role.title())])
    module.FIELDS.check(config, where)
    if config.HasField("chunk_size"):
        bounded(config, "chunk_size", where, 0, 4096, 65536)
        (where / "chunk_size").warn("this field has no effect in Matchgate")
    library: Library = getattr(module, f"read_{role}")(config, where)
    return library
