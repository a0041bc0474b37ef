"""The bootstrap's settings for the whole process. They travel as one resource, so workers get them too."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from envoy.config.bootstrap.v3 import bootstrap_pb2
from envoy.config.core.v3.config_source_pb2 import ConfigSource
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.overload.v3.overload_pb2 import OverloadManager
from envoy.extensions.regex_engines.v3.google_re2_pb2 import GoogleRE2

from config.loading.kinds import SETTINGS, Key, Kind, Reference, Resource
from config.resources.process.overload import NO_LIMIT, Overload, read_overload
from config.resources.process.runtime import read_layer
from filters.core.reading import runtime
from filters.core.reading.errors import Problems, Where, read_each
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.runtime import Value, Values
from filters.core.reading.typed import unpack
from filters.core.reading.values import required

_PARTS = ("layered_runtime", "overload_manager", "default_regex_engine")

# The bootstrap's reader checks these.
FIELDS = Fields(
    {
        bootstrap_pb2.Bootstrap: " ".join(_PARTS),
        bootstrap_pb2.LayeredRuntime: "layers",
        bootstrap_pb2.RuntimeLayer: "name admin_layer static_layer rtds_layer",
        bootstrap_pb2.RuntimeLayer.RtdsLayer: "name rtds_config",
        TypedExtensionConfig: "name typed_config",
        **dict.fromkeys((ConfigSource, OverloadManager), CHECKED_BY_READER),
    }
)


@dataclass(frozen=True, slots=True)
class Settings:
    # Later ones override earlier ones.
    layers: tuple[Values | Reference, ...] = ()
    overload: Overload = field(default_factory=Overload)

    @property
    def references(self) -> list[Reference]:
        return [layer for layer in self.layers if isinstance(layer, Reference)]

    def runtime_values(self, find_layer: Callable[[Key], Values | None]) -> Values:
        values: dict[str, Value] = {}
        for layer in self.layers:
            values.update((find_layer(layer.key) or {}) if isinstance(layer, Reference) else layer)
        return values

    def under_runtime(self) -> "Settings":
        """As in Envoy, the monitor of connections takes the place of the runtime key."""
        if self.overload.max_connections != NO_LIMIT:
            return self
        limit = runtime.number("overload.global_downstream_max_connections", NO_LIMIT)
        if limit == NO_LIMIT:
            return self
        return replace(
            self, overload=replace(self.overload, max_connections=limit, limit_is_from_runtime=True)
        )


def settings_resource(bootstrap: bootstrap_pb2.Bootstrap) -> Resource | None:
    """None if the bootstrap has no such settings."""
    part = bootstrap_pb2.Bootstrap()
    for described, value in bootstrap.ListFields():
        if described.name in _PARTS:
            getattr(part, described.name).CopyFrom(value)
    if not part.ListFields():
        return None
    return Resource(SETTINGS, part.SerializeToString(deterministic=True), "", True)


def read_settings(message: bootstrap_pb2.Bootstrap, where: Where) -> Settings:
    problems = Problems()
    layers, overload = [], Overload()
    with problems:
        layers = read_each(message.layered_runtime.layers, where / "layered_runtime" / "layers", _read_layer)
    with problems:
        if message.HasField("overload_manager"):
            overload = read_overload(message.overload_manager, where / "overload_manager")
    with problems:
        if message.HasField("default_regex_engine"):
            place = where / "default_regex_engine" / "typed_config"
            FIELDS.check(unpack(message.default_regex_engine.typed_config, place, [GoogleRE2]), place)
    problems.raise_if_any()
    return Settings(tuple(layers), overload)


def _read_layer(layer: bootstrap_pb2.RuntimeLayer, where: Where) -> Values | Reference:
    """An admin layer stays empty, as the admin server changes no value."""
    if not layer.HasField("rtds_layer"):
        return read_layer(layer.static_layer, where / "static_layer")
    where = where / "rtds_layer"
    key = Key(Kind.RUNTIME, required(layer.rtds_layer, "name", where))
    source = required(layer.rtds_layer, "rtds_config", where)
    # The static layers apply meanwhile. It is the listeners that wait.
    return Reference(key, source, where / "rtds_config", warms=False)
