"""The `matchgate.ConnectJson` filter: a Connect client's JSON reaches the backend as protobuf."""

from typing import Any

from filters.cel.descriptor_sets import SCHEMA_KEYS, Schema, read_schema, turn_into_protobuf
from filters.core.base.call import Call
from filters.core.chain.api import BuildContext, Filter, FilterType, Role, Step
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.web.conversion import MAX_BODY_BYTES

_TYPE = "matchgate.ConnectJson"


class ConnectJson(Filter):
    role = Role.EDITS

    def __init__(self, schema: Schema) -> None:
        self._schema = schema

    def on_request_headers(self, call: Exchange) -> None:
        if call.converted_from:
            turn_into_protobuf(call, self._schema, MAX_BODY_BYTES)

    def explain(self, call: Call) -> list[Step]:
        if turn_into_protobuf(call, self._schema, MAX_BODY_BYTES):
            return [Step("note", "its JSON messages become protobuf")]
        return [Step("no_match", "the request is left as it is")]


def _build(config: dict[str, Any], where: Where, context: BuildContext) -> Filter:
    for key in sorted(config.keys() - SCHEMA_KEYS):
        raise (where / key).error(f"unknown key; the keys are {', '.join(SCHEMA_KEYS)}")
    if (schema := read_schema(config, where, context)) is None:
        raise where.error(f"one of {' and '.join(SCHEMA_KEYS)} is required")
    return ConnectJson(schema)


FILTER_TYPE = FilterType(_TYPE, _TYPE, _build)
