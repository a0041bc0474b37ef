"""The admin routes. All of them only read, and the heavy ones do their work off the event loop."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from typing import Any, Protocol, TypeVar

from aiohttp import web

from config.build.snapshot import Snapshot
from config.report.dump import config_dump
from config.report.explain import RequestError, explain
from config.resources.listeners.listener import Binding
from config.xds.background import in_background
from config.xds.manager import ConfigManager
from filters.core.chain.api import Step
from filters.core.chain.explanation import as_json
from proxy.admin.explaining import json_pairs, read_question
from proxy.admin.page import STYLE, render_page
from proxy.admin.reports import Topic, merge, prune
from proxy.admin.secrecy import Secrets
from proxy.downstream.sockets import describe_socket, open_socket
from proxy.telemetry import prometheus

MAX_REQUEST_BYTES = 1 << 20

_HEADERS = {
    "content-security-policy": "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; "
    "frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}

_Result = TypeVar("_Result")

_log = logging.getLogger(__name__)


class Workers(Protocol):
    """The processes that serve calls."""

    @property
    def is_serving(self) -> bool: ...

    @property
    def snapshot(self) -> Snapshot: ...

    async def inspect(self, topic: Topic) -> list[Any]:
        """Each worker's report. Metrics come summed, as one."""


class AdminServer:
    def __init__(self, manager: ConfigManager, workers: Workers, draining: asyncio.Event) -> None:
        self._manager = manager
        self._workers = workers
        self._draining = draining
        self._secrets = Secrets()
        self._reading_config = asyncio.Lock()
        app = web.Application(client_max_size=MAX_REQUEST_BYTES, middlewares=[_secure])
        app.add_routes(
            [
                web.get("/", self._page),
                web.post("/", self._page),
                web.get("/page.css", self._style),
                web.get("/ready", self._ready),
                web.get("/stats/prometheus", self._stats),
                web.get("/clusters", self._clusters),
                web.get("/xds", self._xds),
                web.get("/config_dump", self._config_dump),
                web.get("/explain", self._explain),
                web.post("/explain", self._explain),
            ]
        )
        # aiohttp logs a traceback for each malformed request, and a port scan sends many.
        logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)

    async def start(self, binding: Binding) -> None:
        """Raises ConfigError."""
        await self._runner.setup()
        sock = open_socket(binding)
        _log.info("admin serves on %s", describe_socket(sock))
        await web.SockSite(self._runner, sock).start()

    async def close(self) -> None:
        await self._runner.cleanup()

    @property
    def _state(self) -> str:
        if self._draining.is_set():
            return "DRAINING"
        return "LIVE" if self._manager.ready.is_set() and self._workers.is_serving else "INITIALIZING"

    async def _ready(self, request: web.Request) -> web.Response:
        return web.Response(text=f"{self._state}\n", status=200 if self._state == "LIVE" else 503)

    async def _style(self, request: web.Request) -> web.Response:
        return web.Response(text=STYLE, content_type="text/css")

    async def _stats(self, request: web.Request) -> web.Response:
        (samples,) = await self._workers.inspect("metrics")
        body = await asyncio.to_thread(prometheus.exposition, samples)
        return web.Response(body=body, headers={"content-type": prometheus.CONTENT_TYPE})

    async def _clusters(self, request: web.Request) -> web.Response:
        clusters = [
            {"name": each.text, **each.facts, "hosts": [{"address": h.text, **h.facts} for h in each.steps]}
            for each in merge(await self._workers.inspect("clusters"))
        ]
        return _json({"clusters": clusters})

    async def _xds(self, request: web.Request) -> web.Response:
        return await asyncio.to_thread(lambda: _json(self._manager.status()))

    async def _config_dump(self, request: web.Request) -> web.Response:
        versions = self._manager.live_versions()
        dump = partial(config_dump, self._manager.bootstrap.message, self._manager.resources, versions)
        return await self._read_config(lambda: _json(dump()))

    async def _explain(self, request: web.Request) -> web.Response:
        try:
            steps = await self._answer(await _parameters(request))
        except RequestError as error:
            return _json({"error": str(error)}, 400)
        return _json({"result": steps[-1].facts, "steps": as_json(steps)})

    async def _page(self, request: web.Request) -> web.Response:
        form: dict[str, str] = {}
        answer: list[Step] | str = []
        try:
            if request.method == "POST":
                pairs = list(await _parameters(request))
                form = {name: value for name, value in pairs if isinstance(value, str)}
                answer = prune(await self._answer(pairs))
        except RequestError as error:
            answer = str(error)
        before = self._workers.snapshot.resources
        reports = await asyncio.gather(self._workers.inspect("listeners"), self._workers.inspect("clusters"))
        listeners, clusters = map(merge, reports)
        # A swap may have come between the question and a worker's answer.
        resources = [*before.values(), *self._workers.snapshot.resources.values()]
        await self._read_config(partial(self._secrets.hide, listeners, resources))
        status = await asyncio.to_thread(self._manager.status)
        page = await asyncio.to_thread(render_page, self._state, listeners, clusters, status, form, answer)
        return web.Response(
            body=page.encode(errors="backslashreplace"), content_type="text/html", charset="utf-8"
        )

    async def _answer(self, pairs: Iterable[tuple[str, object]]) -> list[Step]:
        snapshot = self._workers.snapshot
        steps = explain(snapshot, read_question(pairs))
        await self._read_config(partial(self._secrets.hide, steps, snapshot.resources.values()))
        return steps

    async def _read_config(self, job: Callable[[], _Result]) -> _Result:
        """Swaps use the same thread, so they must not find a queue of these jobs before them."""
        async with self._reading_config:
            return await in_background(job)


async def _parameters(request: web.Request) -> Iterable[tuple[str, object]]:
    if request.method != "POST":
        return request.query.items()
    try:
        if request.content_type == "application/json":
            return json_pairs(await request.json())
        return (await request.post()).items()
    except web.HTTPException:
        raise
    except Exception as error:  # aiohttp has many kinds, for bodies that are malformed or cut short
        raise RequestError(f"cannot read the body: {error}") from None


def _json(value: object, status: int = 200) -> web.Response:
    return web.Response(
        text=json.dumps(value, indent=1) + "\n", status=status, content_type="application/json"
    )


@web.middleware
async def _secure(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        response = await handler(request)
    except web.HTTPException:
        raise
    except Exception:
        _log.exception("the admin server failed on %r", request.path)
        response = web.Response(text="internal error; see the proxy's log\n", status=500)
    response.headers.update(_HEADERS)
    return response
