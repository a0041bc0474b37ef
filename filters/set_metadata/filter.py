"""The set-metadata filter."""

from copy import deepcopy
from typing import Any, NamedTuple

from envoy.extensions.filters.http.set_metadata.v3.set_metadata_pb2 import Config, Metadata
from google.protobuf.json_format import MessageToDict

from filters.core.base.call import Call
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.values import required


class _Entry(NamedTuple):
    namespace: str
    value: dict[str, Any]
    may_overwrite: bool


class SetMetadata(Filter):
    def __init__(self, entries: list[_Entry]) -> None:
        self._entries = entries

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter:
        levels = [_read_entries(each.as_type(Config), each.where) for each in route.overrides]
        return SetMetadata(self._entries + levels[-1]) if levels else self

    def on_request_headers(self, call: Call) -> None:
        for namespace, value, may_overwrite in self._entries:
            if may_overwrite or namespace not in call.metadata:
                _merge(call.metadata.setdefault(namespace, {}), deepcopy(value))

    def explain(self, call: Call) -> list[Step]:
        """Sets the metadata, so that later filters are explained on what they would see."""
        self.on_request_headers(call)
        return self.describe()

    def describe(self) -> list[Step]:
        return [Step("metadata", f"set metadata under {entry.namespace}") for entry in self._entries]


def _merge(into: dict[str, Any], new: dict[str, Any]) -> None:
    for key, value in new.items():
        old = into.get(key)
        if isinstance(old, dict) and isinstance(value, dict):
            # A copy, since the filter that put it there may give the same one to other calls.
            into[key] = dict(old)
            _merge(into[key], value)
        else:
            into[key] = old + value if isinstance(old, list) and isinstance(value, list) else value


def _read_entry(entry: Metadata, where: Where) -> _Entry:
    value = MessageToDict(required(entry, "value", where))
    return _Entry(required(entry, "metadata_namespace", where), value, entry.allow_overwrite)


def _read_entries(config: Config, where: Where) -> list[_Entry]:
    entries = read_each(config.metadata, where / "metadata", _read_entry)
    if config.HasField("value"):
        entries.insert(0, _Entry(config.metadata_namespace, MessageToDict(config.value), True))
    return entries


FILTER_TYPE = FilterType(
    "envoy.filters.http.set_metadata",
    Config,
    lambda config, where, context: SetMetadata(_read_entries(config, where)),
    Fields(
        {Config: "metadata_namespace value metadata", Metadata: "metadata_namespace allow_overwrite value"}
    ),
    (Config,),
)
