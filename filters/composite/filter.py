"""The composite filter: a matcher's action names the filters to run. `with_matcher` does the matching."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial

from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.extensions.filters.http.composite.v3 import composite_pb2 as pb

from filters.core.chain.api import BuildContext, Filter, FilterType, Override, RouteSettings
from filters.core.chain.chain import Chain, run_hooks
from filters.core.chain.exchange import Hook
from filters.core.chain.order import blocked_converter, converters_first
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import name_of
from filters.core.reading.values import FRACTION_FIELDS, fraction

# Filters within filters, as in gRFC A103. Each level is a separate `Any`, which no decoder's limit sees.
MAX_FILTER_DEPTH = 8

EXTENSION_FIELDS = Fields({TypedExtensionConfig: "name typed_config"})
_ACTION_FIELDS = Fields(
    {
        pb.ExecuteFilterAction: "typed_config filter_chain sample_percent",
        pb.FilterChainConfiguration: "typed_config",
    },
    EXTENSION_FIELDS,
    FRACTION_FIELDS,
)

_depth: ContextVar[int] = ContextVar("filter_depth", default=0)


@dataclass(frozen=True, slots=True)
class Member:
    """A filter inside another."""

    name: str  # as its own config has it
    full_name: str  # for its metrics and its shared state
    type: FilterType
    filter: Filter

    def takes(self, override: Override) -> bool:
        """The route addresses the outermost filter by name, so an override finds its filter by type."""
        if isinstance(self.filter, Holder):
            return self.filter.takes(override)
        return override.type_name in map(name_of, self.type.route_configs)


class Holder(Filter):
    """A filter that holds others."""

    def takes(self, override: Override) -> bool:
        raise NotImplementedError


class Branch:
    """The filters that run for a call, if it falls within `share`."""

    __slots__ = ("chain", "members", "on_request", "on_response", "rule", "share")

    def __init__(self, members: Iterable[Member] = (), share: float = 1.0, rule: str = "") -> None:
        self.rule = rule  # the name of the action
        self.members = tuple(members)
        self.share = share
        self.chain = Chain(converters_first((member.name, member.filter) for member in self.members))
        self.on_request = _as_one(self.chain.request_hooks)
        self.on_response = _as_one(self.chain.response_hooks)

    def takes(self, override: Override) -> bool:
        return any(member.takes(override) for member in self.members)

    def for_route(self, route: RouteSettings, context: BuildContext) -> "Branch":
        members = []
        for member in self.members:
            settings = replace(route, overrides=[each for each in route.overrides if member.takes(each)])
            filter = member.filter.for_route(settings, context.named(member.full_name))
            if filter is not None:
                members.append(member if filter is member.filter else replace(member, filter=filter))
        return self if tuple(members) == self.members else Branch(members, self.share, self.rule)


class BranchReader:
    """Reads the `ExecuteFilterAction`s of one matcher."""

    def __init__(self, context: BuildContext, scope: str) -> None:
        self._context = context
        self._prefix = "/".join(filter(None, (context.filter, scope)))
        self._seen: Counter[tuple[str, bytes]] = Counter()

    def read(self, action: pb.ExecuteFilterAction, name: str, where: Where) -> Branch:
        _ACTION_FIELDS.check(action, where)
        if action.HasField("typed_config") == action.HasField("filter_chain"):
            raise where.error("exactly one of typed_config and filter_chain is required")
        entries = [(action.typed_config, where / "typed_config")]
        if action.HasField("filter_chain"):
            place = where / "filter_chain" / "typed_config"
            entries = [(entry, place / at) for at, entry in enumerate(action.filter_chain.typed_config)]
            if not entries:
                raise place.error("at least one filter is required")
        members, problems = [], Problems()
        for entry, place in entries:
            with problems:
                members.append(build_member(entry, place, self._context.named(self._full_name(entry))))
        problems.raise_if_any()
        if (blocked := blocked_converter((member.name, member.filter) for member in members)) is not None:
            raise where.error("{!r} converts to gRPC, and must come before {!r}".format(*blocked))
        return Branch(members, fraction(action, "sample_percent", where, 1.0), name)

    def _full_name(self, entry: TypedExtensionConfig) -> str:
        """Twins get names of their own, so that each has its own buckets, as in Envoy."""
        key = (entry.name, entry.typed_config.value)
        self._seen[key] += 1
        return f"{self._prefix}/{entry.name}" + (f"#{self._seen[key]}" if self._seen[key] > 1 else "")


def build_member(extension: TypedExtensionConfig, where: Where, context: BuildContext) -> Member:
    """Builds the filter in a `TypedExtensionConfig`."""
    if not extension.name:
        raise (where / "name" if extension.HasField("typed_config") else where).error(
            "this field is required"
        )
    with _one_level_deeper(where):
        return Member(
            extension.name,
            context.filter,
            *context.build_filter(extension.typed_config, where / "typed_config"),
        )


@contextmanager
def _one_level_deeper(where: Where) -> Iterator[None]:
    if _depth.get() >= MAX_FILTER_DEPTH:
        raise where.error(f"filters can be nested at most {MAX_FILTER_DEPTH} deep")
    token = _depth.set(_depth.get() + 1)
    try:
        yield
    finally:
        _depth.reset(token)


def _as_one(hooks: tuple[Hook, ...]) -> Hook | None:
    if len(hooks) > 1:
        return partial(run_hooks, hooks)
    return hooks[0] if hooks else None


def _build_alone(config: pb.Composite, where: Where, context: BuildContext) -> Filter:
    where.warn("a composite filter does nothing unless it is inside an ExtensionWithMatcher")
    return Filter()


FILTER_TYPE = FilterType("envoy.filters.http.composite", pb.Composite, _build_alone)
