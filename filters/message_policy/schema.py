"""The message types that a policy's rules are about, from a protobuf descriptor set."""

import base64
from collections.abc import Mapping
from typing import Any

from filters.cel.descriptor_sets import Schema, read_descriptor_file, schema_of
from filters.core.chain.api import BuildContext
from filters.core.reading.errors import Where

KEYS = ("descriptor_set", "descriptor_set_base64")


def read_schema(config: Mapping[str, Any], where: Where, context: BuildContext) -> Schema | None:
    given = [key for key in KEYS if key in config]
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
