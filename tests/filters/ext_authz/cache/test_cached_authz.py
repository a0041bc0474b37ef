import asyncio
from types import SimpleNamespace

import pytest
from envoy.config.core.v3.base_pb2 import Metadata

from filters.core.base.call import Certificate, Connection
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.chain.api import RouteSettings
from filters.core.reading.errors import ConfigError, Where
from filters.ext_authz.cache import store
from tests.support.authz import allow, cached_authz, check_response, deny, ext_authz, option, per_route
from tests.support.fakes import FakeServices, build_filter, new_context, pack, start_call
from tests.support.waiting import settle


class Cache:
    def __init__(self, **fields):
        self.services = FakeServices()
        self.checks = self.services.streams
        self.context = new_context(self.services)
        _, self.built = self.context.build_filter(pack(cached_authz(**fields)), Where())
        self.filter = self.on_route()

    def on_route(self, *overrides):
        read = [self.context.read_override(pack(override), Where(), "route") for override in overrides]
        return self.built.for_route(RouteSettings(read), self.context)

    def start(self, token="ann", headers=(), **options):
        headers = {**({"authorization": token} if token else {}), **dict(headers)}
        return start_call(self.filter, headers=headers, **options)

    async def answer(self, reply=b"", status=Status.OK):
        if status is Status.OK:
            self.checks[-1].answer(reply)
        self.checks[-1].close(status)
        await settle()

    async def asks(self, *arguments, reply=b"", status=Status.OK, **options):
        """Makes a whole call, and says whether the server was asked."""
        before = len(self.checks)
        self.last = self.start(*arguments, **options)
        if len(self.checks) > before:
            await self.answer(reply, status)
        return len(self.checks) > before

    def lookups(self, outcome):
        return self.context.metrics.total("matchgate_authz_cache_lookups_total", outcome=outcome)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(store, "monotonic", lambda: clock.now)
    return clock


async def test_a_hit_does_not_pause_and_applies_the_changes_to_its_own_call():
    cache = Cache()
    ok = {
        "headers": [option("x-user", "ann"), option("x-list", "new", append=True)],
        "headers_to_remove": ["authorization"],
        "response_headers_to_add": [option("x-seen", "1")],
    }
    await cache.asks(reply=check_response(ok_response=ok, dynamic_metadata={"roles": ["a"]}))
    cache.last.metadata["envoy.filters.http.ext_authz"]["roles"].append("changed by a later filter")
    for old in "ab":
        call = cache.start(headers={"x-list": old, "x-user": "forged"})
        call.on_response_headers(Headers.of({":status": "200"}), False)
        assert call.backend.headers.items()[6:] == [("x-list", f"{old},new"), ("x-user", "ann")]
        assert (call.client.headers["x-seen"], call.request_flow) == ("1", None)
        assert call.metadata == {"envoy.filters.http.ext_authz": {"roles": ["a"]}}
    assert (len(cache.checks), cache.lookups("miss"), cache.lookups("hit")) == (1, 1, 2)


@pytest.mark.parametrize(
    "other",
    [
        {"token": "bob"},
        {"path": "/test.Echo/Other"},
        {"path": "/test.Echo/Say?a"},
        {"headers": {":authority": "other.test"}},
        {"headers": {":method": "PUT"}},
        {"route": SimpleNamespace(metadata=Metadata(filter_metadata={"a": {}}))},
    ],
)
async def test_what_is_always_in_the_key(other):
    cache = Cache(ext_authz=ext_authz(route_metadata_context_namespaces=["a"]))
    assert [await cache.asks(), await cache.asks(**other), await cache.asks()] == [True, True, False]


async def test_no_two_sets_of_values_share_a_key():
    cache = Cache(key=["request.headers['a']", "request.headers['b']"])
    pairs = [("x", "yz"), ("xy", "z"), ("x', 'y", "z"), ("x", "y', 'z"), (b"\xff", ""), (b"\xfe", "")]
    for a, b in [*pairs, ("!", ""), ("\\udcff", ""), ("", "!")]:
        assert await cache.asks(headers={"a": a, "b": b})


async def test_the_peer_can_be_the_credential():
    cache = Cache(key=["connection.uri_san_peer_certificate"])
    peers = [Connection(tls_version="TLSv1.3", peer_certificate=Certificate(uri_sans=(n,))) for n in "aba"]
    assert [await cache.asks(connection=peer) for peer in peers] == [True, True, False]


async def test_routes_and_config_changes_share_nothing():
    cache = Cache()
    await cache.asks()
    cache.filter = cache.on_route(per_route(check_settings={"context_extensions": {"area": "admin"}}))
    assert await cache.asks() and b"admin" in cache.checks[-1].sent[0]
    cache.filter = cache.on_route()
    assert await cache.asks()
    cache.filter = build_filter(cached_authz(), cache.context)
    assert await cache.asks()
    assert cache.on_route(per_route(disabled=True)) is None


async def test_a_key_that_errors_bypasses_the_cache():
    cache = Cache()
    assert [await cache.asks(None), await cache.asks(None), cache.lookups("bypassed")] == [True, True, 2]
    assert cache.filter.explain(cache.last)[0].facts == {"bypassed": True}


async def test_lifetimes_run_from_the_answer_and_use_does_not_extend_them(clock):
    cache = Cache(ttl="30s", denied_ttl="5s")
    asked = []
    for clock.now in (0, 4.9, 5, 29.9, 30):
        asked.append((await cache.asks("ann"), await cache.asks("bob", reply=deny(body="no"))))
        assert cache.last.client.headers["grpc-message"] == "no"
    assert asked == [(True, True), (False, False), (False, True), (False, True), (True, False)]


@pytest.mark.parametrize(
    "outcome",
    [
        {"status": Status.UNAVAILABLE},
        {"status": Status.RESOURCE_EXHAUSTED},
        {"reply": b"\xff\xff"},
        {"reply": check_response(status={"code": 13}, error_response={})},
        {"reply": deny(code=14)},
        {"reply": deny(status={"code": 503})},
        {"reply": deny(status={"code": 429})},
        {"reply": allow(headers=[option("bad name")])},
    ],
)
async def test_trouble_is_never_cached(outcome):
    cache = Cache(ext_authz=ext_authz(failure_mode_allow=True))
    await cache.asks(**outcome)
    assert await cache.asks(reply=deny())
    assert cache.last.backend.headers is None


async def test_denials_need_not_be_cached():
    cache = Cache(denied_ttl="0s")
    assert [await cache.asks(reply=deny()), await cache.asks()] == [True, True]


async def test_concurrent_misses_make_one_check_that_outlives_the_first_caller():
    cache = Cache()
    first, *others = [cache.start() for _ in range(4)]
    first.finish()
    await settle()
    others.pop().finish()
    await cache.answer(allow(headers=[option("x-user", "ann")]))
    assert [call.backend.headers["x-user"] for call in others] == ["ann", "ann"]
    assert (len(cache.checks), cache.lookups("joined"), first.backend.headers) == (1, 3, None)


async def test_every_waiter_gets_the_failure_mode():
    cache = Cache(ext_authz=ext_authz(failure_mode_allow=True, failure_mode_allow_header_add=True))
    calls = [cache.start(), cache.start()]
    await cache.answer(status=Status.UNAVAILABLE)
    assert [call.backend.headers["x-envoy-auth-failure-mode-allowed"] for call in calls] == ["true"] * 2


@pytest.mark.parametrize("turns", range(4))
async def test_the_check_ends_with_its_last_waiter_and_no_newcomer_is_stranded(turns):
    cache = Cache()
    cache.start().finish()
    for _ in range(turns):
        await asyncio.sleep(0)
    newcomer = cache.start()
    await settle()
    assert [check.cancelled for check in cache.checks] == ([True, False] if turns else [False])
    await cache.answer()
    assert newcomer.backend.headers is not None


async def test_the_least_recently_used_entry_goes_first():
    cache = Cache(max_entries=2)
    assert [await cache.asks(token) for token in "abacab"] == [True, True, False, True, False, True]


async def test_bytes_are_capped():
    cache = Cache(max_bytes=10_000)
    big, huge = (allow(headers=[option("x-a", "v" * size)]) for size in (4000, 10_000))
    assert [await cache.asks(token, reply=big) for token in "abbca"] == [True, True, False, True, True]
    assert [await cache.asks("d", reply=huge) for _ in range(2)] == [True, True]
    facts = cache.filter.describe()[0].facts
    assert facts["entries"] == 2 and 8000 < facts["bytes"] <= 10_000


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"tll": "1s"}, "value.tll: unknown key; did you mean 'ttl'"),
        ({"ttl": None}, "value.ttl: a duration such as"),
        ({"ttl": "0s"}, "value.ttl: this must be above zero"),
        ({"denied_ttl": 5}, "value.denied_ttl: a duration"),
        ({"max_entries": 1.5}, "value.max_entries: this must be a whole number"),
        ({"max_bytes": True}, "value.max_bytes: this must be a whole number"),
        ({"key": []}, "value.key: a list of 1 to"),
        ({"key": [1]}, r"value.key\[0\]: this must be a CEL expression"),
        ({"key": ["request.nope"]}, r"value.key\[0\]: .*nope"),
        ({"key": ["request.headers"]}, r"value.key\[0\]: .*string"),
        ({"key": ["'constant'", "request.path", "request.useragent"]}, "must read the credential"),
        ({"key": ["request.headers['Host']", "request.headers['te']"]}, "must read the credential"),
        ({"key": ["'authorization' in request.headers ? 'a' : 'b'"]}, "must read the credential"),
        ({"key": ["connection.subject_local_certificate"]}, "must read the credential"),
        ({"ext_authz": None}, "value.ext_authz: the fields of an ExtAuthz"),
        ({"ext_authz": {}}, "value.ext_authz: one of grpc_service and http_service"),
        ({"ext_authz": {"nope": 1}}, "value.ext_authz: .*nope"),
        ({"ext_authz": ext_authz(bootstrap_metadata_labels_key="a")}, "does not support this field"),
        ({"ext_authz": ext_authz(with_request_body={"max_request_bytes": 1})}, "body cannot be cached"),
    ],
)
def test_bad_config(fields, problem):
    with pytest.raises(ConfigError, match=problem):
        build_filter(cached_authz(**fields))


def test_a_route_cannot_add_the_body():
    with pytest.raises(ConfigError, match=r"check_settings\.with_request_body: .* cannot be cached"):
        Cache().on_route(per_route(check_settings={"with_request_body": {"max_request_bytes": 1}}))
