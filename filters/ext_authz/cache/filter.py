"""The cached authorization filter."""

import itertools
from functools import partial
from hashlib import sha256
from typing import Any

from envoy.extensions.filters.http.ext_authz.v3.ext_authz_pb2 import ExtAuthzPerRoute

from filters.cel.errors import EvaluationError
from filters.cel.expression import Expression
from filters.core.base.call import Call
from filters.core.base.metrics import Counter
from filters.core.base.verdict import Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.ext_authz.cache.settings import NO_BODY, read_settings
from filters.ext_authz.cache.store import SharedCheck, Store
from filters.ext_authz.decision import Decision
from filters.ext_authz.enforcer import remove_forged_mark
from filters.ext_authz.filter import ExtAuthzFilter

_scopes = itertools.count()


class CachedAuthz(Filter):
    """The routes of a filter share one store, so that its limits hold for all of them together.

    Each instance has a scope of its own in the key. So routes with different settings share no verdict.
    """

    def __init__(
        self, authz: ExtAuthzFilter, key: tuple[Expression, ...], store: Store, lookups: dict[str, Counter]
    ) -> None:
        self._authz = authz
        self.reads_route_metadata = authz.reads_route_metadata
        self._key = key
        self._store = store
        self._lookups = lookups
        self._scope = next(_scopes)
        self._under_way: dict[bytes, SharedCheck] = {}

    def on_request_headers(self, call: Exchange) -> Verdict:
        service, enforcer = self._authz.check.service, self._authz.enforcer
        remove_forged_mark(call)
        if (applies_to := self._authz.settings.applies_to) is not None and not applies_to(call):
            return enforcer.skip()
        try:
            key = self._key_of(call)
        except EvaluationError:
            self._lookups["bypassed"].value += 1
            return service.check(call, None, enforcer.enforce)
        if (decision := self._store.get(key)) is not None:
            self._lookups["hit"].value += 1
            return enforcer.enforce(call, decision)
        shared = self._under_way.get(key)
        self._lookups["miss" if shared is None else "joined"].value += 1
        if shared is None:
            check = service.check(call, None, _unchanged)
            shared = self._under_way[key] = SharedCheck(check, enforcer.enforce, partial(self._end, key))
        return shared.join(call)

    def on_response_headers(self, call: Exchange) -> Verdict:
        return self._authz.enforcer.change_response(call)

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter | None:
        authz = self._authz.for_route(route, context)
        if not isinstance(authz, ExtAuthzFilter):
            return authz
        if authz.check.body is not None:
            raise (route.overrides[-1].where / "check_settings" / "with_request_body").error(NO_BODY)
        return CachedAuthz(authz, self._key, self._store, self._lookups)

    def explain(self, call: Call) -> list[Step]:
        """Shows no value of the key, since it holds a credential."""
        for expression in self._key:
            try:
                expression.evaluate(call)
            except EvaluationError:
                text = f"{expression.text} fails on this call, so the cache is bypassed"
                return [Step("cache", text, {"bypassed": True}), *self._authz.explain(call)]
        return self.describe()

    def describe(self) -> list[Step]:
        key, ttl = [expression.text for expression in self._key], self._store.limits.ttl
        facts = {"key": key, "ttl": ttl, "entries": len(self._store), "bytes": self._store.bytes}
        text = f"a verdict is kept for {ttl:g}s, by authority, method and {', '.join(key)}"
        return [Step("cache", text, facts), *self._authz.describe()]

    def _key_of(self, call: Exchange) -> bytes:
        """`ascii` quotes each part, so none can pass for two. The digest is small and keeps no credential."""
        index = call.request_headers.index
        parts: list[object] = [self._scope, self._store.epoch]
        parts += [index.get(b":authority"), index.get(b":method"), index.get(b":path")]
        parts += [self._authz.check.service.metadata_of(call), *[part.evaluate(call) for part in self._key]]
        return sha256(ascii(parts).encode()).digest()

    def _end(self, key: bytes, decision: Decision | None) -> None:
        del self._under_way[key]
        if decision is not None:
            self._store.put(key, decision)


def _unchanged(call: Exchange, decision: Decision) -> Decision:
    return decision


def build(value: dict[str, Any], where: Where, context: BuildContext) -> CachedAuthz:
    settings = read_settings(value, where, context)
    help = "Look-ups of a cached verdict, by result."
    lookups = context.outcomes("matchgate_authz_cache_lookups_total", help, "hit miss joined bypassed")
    store = context.shared(object(), lambda: Store(settings.limits))
    return CachedAuthz(settings.authz, settings.key, store, lookups)


FILTER_TYPE = FilterType(
    "matchgate.CachedAuthz", "matchgate.CachedAuthz", build, route_configs=(ExtAuthzPerRoute,)
)
