"""One filter chain of a listener, taken apart for the checks."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from envoy.config.listener.v3.listener_components_pb2 import FilterChain
from envoy.config.listener.v3.listener_pb2 import Listener
from envoy.config.rbac.v3.rbac_pb2 import RBAC
from envoy.config.route.v3.route_components_pb2 import FilterConfig, RateLimit, Route, VirtualHost
from envoy.extensions.filters.network.http_connection_manager.v3.http_connection_manager_pb2 import (
    HttpConnectionManager,
    HttpFilter,
)
from envoy.extensions.transport_sockets.tls.v3.tls_pb2 import DownstreamTlsContext
from google.protobuf import any_pb2, descriptor_pool, message_factory
from google.protobuf.message import Message

from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.fields import is_map
from filters.core.reading.typed import type_name, unpack
from filters.matcher.messages import MATCHER_TYPES, AnyMatcher, OnMatch

_MESSAGE_POLICY = "matchgate.MessagePolicy"
# Built in, and they neither read a value nor leave one for a later rule.
_INERT = ("matchgate.ConnectJson", "matchgate.SingleHeaders")

_M = TypeVar("_M", bound=Message)
Placed = tuple[_M, Where]


def opened(packed: any_pb2.Any, where: Where) -> Any:
    """The message inside, or None for a type that is not protobuf's or was left out."""
    try:
        descriptor = descriptor_pool.Default().FindMessageTypeByName(type_name(packed, where))
        return unpack(packed, where, [message_factory.GetMessageClass(descriptor)])
    except (KeyError, ConfigError):
        return None


def outcomes_of(matcher: AnyMatcher, where: Where) -> Iterator[tuple[OnMatch, Where]]:
    """What each of its own rules does, and last what it does if none matches."""
    entries = where / "matcher_list" / "matchers"
    for at in range(len(matcher.matcher_list.matchers)):
        yield matcher.matcher_list.matchers[at].on_match, entries / at / "on_match"
    tree, at_tree = matcher.matcher_tree, where / "matcher_tree"
    for name, table in ("exact_match_map", tree.exact_match_map), ("prefix_match_map", tree.prefix_match_map):
        for key in sorted(table.map):
            yield table.map[key], (at_tree / name / "map").key(key)
    if tree.HasField("custom_match"):
        at_custom = at_tree / "custom_match" / "typed_config"
        custom = opened(tree.custom_match.typed_config, at_custom)
        for name in ("range_matchers", "domain_matchers"):
            for at, entry in enumerate(getattr(custom, name, ())):
                yield entry.on_match, at_custom / name / at / "on_match"
    if matcher.HasField("on_no_match"):
        yield matcher.on_no_match, where / "on_no_match"


class Parts:
    """The messages in some config, however deep. It does not enter the conditions of rules."""

    def __init__(self) -> None:
        self._by_type: dict[type, list[tuple[Any, Where]]] = {}
        self._actions: set[tuple[str, bytes]] = set()
        self.checked_methods: list[str] = []  # by message policy
        self.has_own_code = False  # a filter that has no protobuf type

    def of(self, kind: type[_M]) -> list[Placed[_M]]:
        return self._by_type.get(kind, [])

    @property
    def matchers(self) -> list[tuple[AnyMatcher, Where]]:
        return [part for kind in MATCHER_TYPES for part in self._by_type.get(kind, ())]

    def add(self, message: Message, where: Where) -> None:
        pending = [(message, where)]
        while pending:
            message, where = pending.pop()
            if isinstance(message, any_pb2.Any):
                if (inner := opened(message, where)) is not None:
                    pending.append((inner, where))
                elif (name := type_name(message, where)) == _MESSAGE_POLICY:
                    rules = unpack(message, where, [name]).get("rules", ())
                    self.checked_methods += [rule["method"] for rule in rules]
                elif name and not name.startswith("envoy.") and name not in _INERT:
                    self.has_own_code = True
            elif not message.DESCRIPTOR.full_name.startswith("google."):
                self._by_type.setdefault(type(message), []).append((message, where))
                pending += reversed(list(self._inside(message, where)))

    def _inside(self, message: Message, where: Where) -> Iterator[tuple[Message, Where]]:
        if isinstance(message, MATCHER_TYPES):
            for outcome, place in outcomes_of(message, where):
                packed = outcome.action.typed_config
                if outcome.HasField("matcher"):
                    yield outcome.matcher, place / "matcher"
                elif (packed.type_url, packed.value) not in self._actions:
                    self._actions.add((packed.type_url, packed.value))
                    yield packed, place / "action" / "typed_config"
            return
        for member, value in () if isinstance(message, RBAC) else message.ListFields():
            place = where / member.name
            if is_map(member):
                entries = ((value[key], place.key(str(key))) for key in sorted(value))
                yield from (entry for entry in entries if isinstance(entry[0], Message))
            elif member.message_type is not None and member.is_repeated:
                yield from ((item, place / at) for at, item in enumerate(value))
            elif member.message_type is not None:
                yield value, place


@dataclass(slots=True)
class Stage:
    """An entry of `http_filters`. Its parts include what routes say to it."""

    entry: HttpFilter
    where: Where
    config: Any  # None if it is not known
    parts: Parts = field(default_factory=Parts)
    varies: bool = False  # some route says something to it
    has_overrides: bool = False  # some route says more than "disabled"


class Scene:
    def __init__(
        self, listener: Listener, chain: FilterChain, manager: HttpConnectionManager, where: Where
    ) -> None:
        self.listener, self.manager, self.where = listener, manager, where
        socket = opened(chain.transport_socket.typed_config, where)
        self.has_tls = isinstance(socket, DownstreamTlsContext)
        self.verifies_clients = self.has_tls and bool(
            socket.common_tls_context.WhichOneof("validation_context_type")
        )
        self.ports = ports_of(listener)
        self.knows_routes = manager.HasField("route_config")
        at_table = where / "route_config"
        self.hosts: list[Placed[VirtualHost]] = [
            (host, at_table / "virtual_hosts" / at)
            for at, host in enumerate(manager.route_config.virtual_hosts)
        ]
        self.routes: list[Placed[Route]] = [
            (route, place / "routes" / at)
            for host, place in self.hosts
            for at, route in enumerate(host.routes)
        ]
        owners = [(host.rate_limits, place) for host, place in self.hosts]
        owners += [(route.route.rate_limits, place / "route") for route, place in self.routes]
        self.rate_limits: list[Placed[RateLimit]] = [
            (rule, place / "rate_limits" / at) for rules, place in owners for at, rule in enumerate(rules)
        ]
        self.stages = [
            _stage(entry, where / "http_filters" / at) for at, entry in enumerate(manager.http_filters)
        ]
        self._hand_out(manager.route_config, at_table)
        for level, place in (*self.hosts, *self.routes):
            self._hand_out(level, place)
        for route, place in self.routes:
            for at, choice in enumerate(route.route.weighted_clusters.clusters):
                self._hand_out(choice, place / "route" / "weighted_clusters" / "clusters" / at)

    @property
    def knows_filters(self) -> bool:
        return not any(stage.entry.HasField("config_discovery") for stage in self.stages)

    def of(self, kind: type[_M]) -> list[Placed[_M]]:
        return [part for stage in self.stages for part in stage.parts.of(kind)]

    def _hand_out(self, level: Any, where: Where) -> None:
        for name in sorted(level.typed_per_filter_config):
            packed, place = level.typed_per_filter_config[name], (where / "typed_per_filter_config").key(name)
            config = opened(packed, place)
            for stage in self.stages:
                stage.varies |= stage.entry.name == name
                if stage.entry.name == name and not (isinstance(config, FilterConfig) and config.disabled):
                    stage.has_overrides = True
                    stage.parts.add(packed, place)


def ports_of(listener: Listener) -> set[int]:
    """Those that its calls can be for. Empty if they may be for any."""
    addresses = [listener.address, *(each.address for each in listener.additional_addresses)]
    ports = {address.socket_address.port_value for address in addresses}
    is_relayed = any("tls_inspector" not in each.typed_config.type_url for each in listener.listener_filters)
    return set() if 0 in ports or is_relayed else ports


def _stage(entry: HttpFilter, where: Where) -> Stage:
    stage = Stage(entry, where, opened(entry.typed_config, where))
    if entry.HasField("typed_config"):
        stage.parts.add(entry.typed_config, where / "typed_config")
    stage.parts.has_own_code |= entry.HasField("config_discovery")
    return stage
