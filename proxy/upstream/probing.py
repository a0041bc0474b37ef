"""Whether a backend that hung up on an HTTP/1.1 request speaks only HTTP/2, and so cannot have run it."""

import asyncio

from filters.core.base.headers import Headers
from proxy.stream.stream import Reset, UncompiledHandler
from proxy.upstream.pool import Pool, PooledConnection

_HARMLESS = [(b":method", b"OPTIONS", False), (b":path", b"*", False), (b":authority", b"localhost", False)]


class _Trial(UncompiledHandler):
    """One connection of its own, and what became of it: "open", "answered", "hung up" or "failed"."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._outcome: asyncio.Future[str] = pool.group.network.loop.create_future()

    async def run(self) -> str:
        self._pool.wait(self)
        try:
            async with asyncio.timeout(self._pool.settings.connect_timeout):
                return await self._outcome
        except TimeoutError:
            return "failed"
        finally:
            self._pool.stop_waiting(self)
            for connection in list(self._pool.serial):
                connection.abort("the probe has ended")
            self._pool.retire()

    def on_connection(self, connection: PooledConnection) -> None:
        if self._pool.tries_http1:
            connection.open_stream(self, _HARMLESS, True, False)
        else:
            self._settle("open")

    def on_connect_failure(self, reason: str, timed_out: bool) -> None:
        self._settle("failed")

    def on_response_headers(self, headers: Headers, end: bool) -> None:
        self._settle("answered")

    def on_response_data(self, data: bytes, end: bool) -> None:
        pass

    def on_response_trailers(self, trailers: Headers) -> None:
        pass

    def on_upstream_reset(self, cause: Reset, detail: str) -> None:
        self._settle("answered" if cause is Reset.PROTOCOL_ERROR else "hung up")

    def _settle(self, outcome: str) -> None:
        if not self._outcome.done():
            self._outcome.set_result(outcome)


def probe(pool: Pool) -> asyncio.Task[None]:
    """Settles `pool.needs_http2`. Requests that fail together wait for one probe."""
    if pool.probe is None or pool.probe.done():
        pool.probe = pool.group.network.loop.create_task(_probe(pool))
    return pool.probe


async def _probe(pool: Pool) -> None:
    """The backend must greet in HTTP/2, and hang up on a harmless HTTP/1.1 request too."""
    if pool.needs_http2:
        return
    if (
        await _Trial(pool.for_probe(False)).run() == "open"
        and await _Trial(pool.for_probe(True)).run() == "hung up"
    ):
        pool.switch_to_http2()
