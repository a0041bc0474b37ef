"""Keys from a server. Once they are first needed, one task keeps them fresh, and no call waits for that.

A call waits only for the first fetch, or for the one that its unknown `kid` brings forward.
"""

import asyncio
import contextlib
import logging
from time import monotonic

from envoy.extensions.filters.http.jwt_authn.v3.config_pb2 import RemoteJwks

from filters.core.base.backoff import Backoff
from filters.core.base.channel import HttpResponse, RpcError
from filters.core.base.headers import Headers
from filters.core.base.sparse_log import SparseLog
from filters.core.chain.api import BuildContext
from filters.core.chain.context import Shared
from filters.core.reading.addresses import split_url
from filters.core.reading.errors import Where
from filters.core.reading.side_retries import HTTP_CONDITIONS, covers, read_side_retries
from filters.core.reading.values import positive_seconds, required, seconds
from filters.jwt.keys import KeySet, KeySource

# How long the last good keys outlive `cache_duration` while every refresh fails.
STALE_SECONDS = 3600.0
# The least time between two fetches that unknown `kid`s cause.
UNKNOWN_KID_SECONDS = 5.0
LONGEST_BACKOFF_SECONDS = 10.0
SHORTEST_PAUSE_SECONDS = 0.1
# Stands in for a timeout of zero, which would let one silent server hold up all later fetches.
LONGEST_FETCH_SECONDS = 60.0

_log = logging.getLogger(__name__)


class RemoteKeys(KeySource, Shared):
    def __init__(self, config: RemoteJwks, where: Where, context: BuildContext) -> None:
        super().__init__(None)
        uri, place = required(config, "http_uri", where), where / "http_uri"
        self._authority, self._path = split_url(required(uri, "uri", place), place / "uri")
        self.name = self._authority + self._path.partition("?")[0]
        self._client = context.http_client(required(uri, "cluster", place), place / "cluster")
        required(uri, "timeout", place)
        self._timeout = seconds(uri, "timeout", place) or LONGEST_FETCH_SECONDS
        self._lifetime = positive_seconds(config, "cache_duration", where, 600.0)
        self._is_eager = config.HasField("async_fetch")
        self._first_delay = seconds(config.async_fetch, "failed_refetch_duration", where / "async_fetch", 1.0)
        self._retries = None
        if config.HasField("retry_policy"):
            self._retries = read_side_retries(config.retry_policy, where / "retry_policy", HTTP_CONDITIONS)
        self._fetches = context.outcomes(
            "matchgate_jwks_fetches_total", "Fetches of remote keys.", "ok failed", source=self.name
        )
        self._warnings = SparseLog(_log, f"the keys at {self.name}")
        self.last_error = ""
        self._text = b""
        self._task: asyncio.Task[None] | None = None
        self._expiry: asyncio.TimerHandle | None = None
        self._fetched: asyncio.Future[None] | None = None  # set while a fetch is due or under way
        self._hurry = asyncio.Event()
        self._next_hurry = 0.0

    def start(self) -> None:
        if self._is_eager:
            self.fetch()

    def close(self) -> None:
        for pending in (self._task, self._expiry):
            if pending is not None:
                pending.cancel()
        self._task = self._expiry = self.current = None
        self._release_waiters()

    def fetch(self) -> asyncio.Future[None] | None:
        """What to wait for in the hope of other keys. None if it is too soon to ask again."""
        if self._fetched is None:
            if self._task is None:
                self._hurry = asyncio.Event()
                self._task = asyncio.create_task(self._keep_fresh())
            elif self.current is None or monotonic() < self._next_hurry:
                return None
            else:
                self._next_hurry = monotonic() + UNKNOWN_KID_SECONDS
                self._hurry.set()
            self._fetched = asyncio.get_running_loop().create_future()
        return self._fetched

    async def _keep_fresh(self) -> None:
        backoff = Backoff(self._first_delay, max(self._first_delay, LONGEST_BACKOFF_SECONDS))
        while True:
            self._fetched = self._fetched or asyncio.get_running_loop().create_future()
            self._hurry.clear()
            try:
                self._take(await self._download())
            except (RpcError, ValueError) as error:
                self._fetches["failed"].value += 1
                self.last_error = str(error)
                self._warnings.warn(self.last_error)
                pause = backoff.next_delay()
            else:
                self._fetches["ok"].value += 1
                self.last_error = ""
                backoff.reset()
                pause = self._lifetime
            self._release_waiters()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(max(pause, SHORTEST_PAUSE_SECONDS)):
                    await self._hurry.wait()

    def _release_waiters(self) -> None:
        if self._fetched is not None:
            self._fetched.set_result(None)
            self._fetched = None

    async def _download(self) -> HttpResponse:
        if (retries := self._retries) is not None:
            backoff = Backoff(retries.base_interval, retries.max_interval)
            for _ in range(retries.count):
                try:
                    response = await self._request()
                    if not covers(retries, response.status):
                        return response
                except RpcError as error:
                    if not covers(retries, error.status.name):
                        raise
                await asyncio.sleep(backoff.next_delay())
        return await self._request()

    async def _request(self) -> HttpResponse:
        headers = Headers.of({":authority": self._authority, "user-agent": "matchgate"})
        return await self._client.request("GET", self._path, headers, b"", self._timeout)

    def _take(self, response: HttpResponse) -> None:
        if response.status != 200:
            raise ValueError(f"the server answered {response.status}")
        if self.current is None or response.body != self._text:
            self.current, self._text = KeySet(response.body), response.body
            if self.current.remarks:
                self._warnings.warn("; ".join(self.current.remarks))
        if self._expiry is not None:
            self._expiry.cancel()
        self._expiry = asyncio.get_running_loop().call_later(self._lifetime + STALE_SECONDS, self._forget)

    def _forget(self) -> None:
        self.current = None


def read_remote_keys(config: RemoteJwks, where: Where, context: BuildContext) -> RemoteKeys:
    """Equal settings share their keys, among listeners and across swaps."""
    fresh = RemoteKeys(config, where, context)
    return context.shared((RemoteKeys, config.SerializeToString(deterministic=True)), lambda: fresh)
