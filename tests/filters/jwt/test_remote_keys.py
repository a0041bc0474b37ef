"""Remote keys through outages and rotations."""

import asyncio
import functools

import pytest

from filters.core.base.channel import HttpResponse, RpcError
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.jwt import remote_keys
from tests.support.fakes import FakeServices, build_filter, new_context, start_call
from tests.support.tokens import bearer, jwt_filter, key_set

NO_KEYS, NO_SUCH_KEY = "Jwks remote fetch is failed", "Jwks doesn't have key to match kid or alg from Jwt"


class Issuer(FakeServices):
    """A key server, and a filter that uses it. With `body` None it is down."""

    def __init__(self, body, **settings):
        super().__init__()
        self.body, self.fetches, self.fails_first = body, 0, 0
        uri = {"uri": "https://id.example/keys", "cluster": "keys", "timeout": "1s"}
        config = jwt_filter(remote_jwks={"http_uri": uri, **settings}, jwt_cache_config={})
        context = new_context(self)
        self.filter = build_filter(config["typed_config"], context)
        (self.keys,) = context.needs.shared.values()
        self.keys.start()

    def http_client(self, cluster):
        return self

    async def request(self, method, path, headers, body, timeout):
        self.fetches += 1
        await asyncio.sleep(0)
        if self.body is None:
            raise RpcError(Status.UNAVAILABLE, "no connection")
        return HttpResponse(
            503 if self.fetches <= self.fails_first else 200, Headers.of(), self.body.encode()
        )

    async def refusal(self, headers):
        call = start_call(self.filter, headers=headers)
        await until(lambda: call.backend.headers or call.local_reply)
        return call.local_reply and call.local_reply.body.decode()

    async def refreshed(self):
        goal = self.fetches + 2
        await until(lambda: self.fetches >= goal)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.001)


def on_a_loop(test):
    return functools.wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(remote_keys, "SHORTEST_PAUSE_SECONDS", 0.001)


@on_a_loop
async def test_calls_share_the_first_fetch_even_if_one_leaves():
    issuer = Issuer(key_set("ES256"))
    assert await issuer.refusal(bearer(exp=1)) == "Jwt is expired"
    assert issuer.fetches == 0
    calls = [start_call(issuer.filter, headers=bearer()) for _ in range(5)]
    await asyncio.sleep(0)
    calls[0].finish()
    await until(lambda: all(call.backend.headers for call in calls[1:]))
    assert issuer.fetches == 1


@on_a_loop
async def test_it_recovers_unaided_from_an_outage_at_start():
    issuer = Issuer(None, async_fetch={"failed_refetch_duration": "0.002s"})
    assert await issuer.refusal(bearer()) == NO_KEYS
    issuer.body = key_set("ES256")
    await until(lambda: issuer.keys.current)
    assert await issuer.refusal(bearer()) is None


@on_a_loop
async def test_calls_do_not_cut_the_backoff_short():
    issuer = Issuer(None, async_fetch={"failed_refetch_duration": "600s"})
    assert [await issuer.refusal(bearer()) for _ in range(5)] == [NO_KEYS] * 5
    assert issuer.fetches == 1


@on_a_loop
async def test_unknown_kids_share_one_fetch_at_a_limited_rate(monkeypatch):
    monkeypatch.setattr(remote_keys, "UNKNOWN_KID_SECONDS", 600)
    issuer, old = Issuer(key_set("ES256")), bearer()
    assert await issuer.refusal(old) is None
    issuer.body = key_set("ES384")
    assert await asyncio.gather(*(issuer.refusal(bearer("ES384")) for _ in range(5))) == [None] * 5
    assert await issuer.refusal(bearer("ES512")) == NO_SUCH_KEY
    assert await issuer.refusal(old) == NO_SUCH_KEY, "a cached token is forgotten with its key"
    assert issuer.fetches == 2


@pytest.mark.parametrize("broken", [None, "<html>", '{"keys": []}'])
@on_a_loop
async def test_the_last_good_keys_outlast_failed_refreshes_for_a_time(broken, monkeypatch):
    issuer = Issuer(key_set("ES256"), cache_duration="0.002s", async_fetch={"failed_refetch_duration": "0s"})
    cached = bearer()
    assert await issuer.refusal(cached) is None
    issuer.body = broken
    await issuer.refreshed()
    assert await issuer.refusal(bearer(sub="new")) is None
    monkeypatch.setattr(remote_keys, "STALE_SECONDS", 0.01)
    issuer.body = key_set("ES256")
    await issuer.refreshed()
    issuer.body = broken
    await until(lambda: issuer.keys.current is None)
    assert await issuer.refusal(cached) == NO_KEYS


@on_a_loop
async def test_a_retry_policy_applies_within_one_fetch():
    policy = {"num_retries": 2, "retry_back_off": {"base_interval": "0.001s"}}
    issuer = Issuer(key_set("ES256"), retry_policy=policy)
    issuer.fails_first = 2
    assert (await issuer.refusal(bearer()), issuer.fetches) == (None, 3)


@on_a_loop
async def test_closing_ends_the_refreshes():
    issuer = Issuer(key_set("ES256"), async_fetch={})
    await until(lambda: issuer.keys.current)
    issuer.keys.close()
    await until(lambda: len(asyncio.all_tasks()) == 1)
