"""The filter types that config can name. A built-in one is imported when config first names it."""

import importlib
from collections.abc import Iterable

from google.protobuf import any_pb2

from filters.core.chain.api import FilterType
from filters.core.reading.errors import Where
from filters.core.reading.typed import name_of, type_name, unsupported_type

_HTTP = "envoy.extensions.filters.http."
_MATCHING = "envoy.extensions.common.matching.v3."

# Module, config type, then per-route config types. Each module has a `FILTER_TYPE`.
_BUILT_IN = (
    (
        "filters.composite.with_matcher",
        _MATCHING + "ExtensionWithMatcher",
        _MATCHING + "ExtensionWithMatcherPerRoute",
    ),
    ("filters.composite.filter", _HTTP + "composite.v3.Composite"),
    (
        "filters.header_mutation.filter",
        _HTTP + "header_mutation.v3.HeaderMutation",
        _HTTP + "header_mutation.v3.HeaderMutationPerRoute",
    ),
    ("filters.rbac.filter", _HTTP + "rbac.v3.RBAC", _HTTP + "rbac.v3.RBACPerRoute"),
    (
        "filters.rate_limit.local.filter",
        _HTTP + "local_ratelimit.v3.LocalRateLimit",
        _HTTP + "local_ratelimit.v3.LocalRateLimit",
    ),
    (
        "filters.rate_limit.service.filter",
        _HTTP + "ratelimit.v3.RateLimit",
        _HTTP + "ratelimit.v3.RateLimitPerRoute",
    ),
    (
        "filters.rate_limit.quota.filter",
        _HTTP + "rate_limit_quota.v3.RateLimitQuotaFilterConfig",
        _HTTP + "rate_limit_quota.v3.RateLimitQuotaOverride",
    ),
    ("filters.ext_authz.filter", _HTTP + "ext_authz.v3.ExtAuthz", _HTTP + "ext_authz.v3.ExtAuthzPerRoute"),
    (
        "filters.ext_proc.filter",
        _HTTP + "ext_proc.v3.ExternalProcessor",
        _HTTP + "ext_proc.v3.ExtProcPerRoute",
    ),
    ("filters.message_policy.filter", "matchgate.MessagePolicy", "matchgate.MessagePolicy"),
    ("filters.ext_authz.cache.filter", "matchgate.CachedAuthz"),
)


class Registry:
    def __init__(self, extra: Iterable[FilterType] = ()) -> None:
        self._by_config: dict[str, FilterType | str] = {row[1]: row[0] for row in _BUILT_IN}
        self._by_route_config: dict[str, FilterType | str] = {
            name: row[0] for row in _BUILT_IN for name in row[2:]
        }
        for filter_type in extra:
            name = name_of(filter_type.config)
            if name in self._by_config:
                raise ValueError(f"a filter named {name!r} already exists")
            self._by_config[name] = filter_type
            self._by_route_config.update(dict.fromkeys(map(name_of, filter_type.route_configs), filter_type))

    def find(self, typed_config: any_pb2.Any, where: Where) -> FilterType:
        return _find(self._by_config, typed_config, where)

    def find_for_route(self, typed_config: any_pb2.Any, where: Where) -> FilterType:
        return _find(self._by_route_config, typed_config, where)

    def knows(self, name: str) -> bool:
        """Whether a filter has a config or per-route config of that type."""
        return name in self._by_config or name in self._by_route_config


def _find(table: dict[str, FilterType | str], typed_config: any_pb2.Any, where: Where) -> FilterType:
    name = type_name(typed_config, where)
    if name not in table:
        raise where.error(unsupported_type(name, table))
    return _load(table[name])


def _load(entry: FilterType | str) -> FilterType:
    filter_type: FilterType = importlib.import_module(entry).FILTER_TYPE if isinstance(entry, str) else entry
    return filter_type
