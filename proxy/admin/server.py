"""The admin routes. All of them only read, and the heavy ones do their work off the event loop."""

import asyncio
import contextlib
import json
import logging
import os
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import islice
from typing import Any, Protocol, TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler

from config.build.snapshot import Snapshot
from config.report.dump import config_dump
from config.report.explain import Request, RequestError, explain
from config.resources.admin import Admin
from config.xds.background import in_background
from config.xds.manager import ConfigManager
from config.xds.retiring import dismantle
from filters.core.base.metrics import Metrics
from filters.core.chain.api import Step
from filters.core.chain.explanation import as_json
from proxy.admin.access_log import AdminLog
from proxy.admin.explaining import parameters, read_question
from proxy.admin.front import FrontPage, Sources
from proxy.admin.reports import Topic, host_state, merge, off_the_loop
from proxy.admin.secrecy import Secrets
from proxy.downstream.listening import HeldAddress
from proxy.downstream.sockets import describe_socket, reserved_descriptors
from proxy.downstream.withdrawal import Withdrawal
from proxy.net.limits import ServeOptions
from proxy.telemetry import prometheus

MAX_REQUEST_BYTES = 1 << 20
MAX_CONNECTIONS = 256

_JSON_PIECES_PER_JOIN = 10_000

_HEADERS = {
    "content-security-policy": "default-src 'none'; style-src 'self'; script-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
    # In a restart two processes answer on the port.
    "x-matchgate-pid": str(os.getpid()),
}

_Result = TypeVar("_Result")

_log = logging.getLogger(__name__)


class Workers(Protocol):
    """The processes that serve calls."""

    withdrawal: Withdrawal

    @property
    def is_serving(self) -> bool: ...

    @property
    def snapshot(self) -> Snapshot: ...

    async def inspect(self, topic: Topic) -> list[Any]:
        """Each worker's report. Metrics come summed, as one."""

    async def withdraw(self, withdrawal: Withdrawal) -> None: ...


class AdminServer:
    def __init__(
        self,
        settings: Admin,
        manager: ConfigManager,
        workers: Workers,
        draining: asyncio.Event,
        metrics: Metrics,
        options: ServeOptions,
    ) -> None:
        self._settings = settings
        self._options = options
        self._manager = manager
        self._workers = workers
        self._draining = draining
        self._secrets = Secrets()
        self._reading_config = asyncio.Lock()
        self._access_log = AdminLog(settings.access_logs, metrics)
        self._accepting: asyncio.Task[None] | None = None
        app = web.Application(client_max_size=MAX_REQUEST_BYTES, middlewares=[self._around])
        app.add_routes(self._routes())
        # aiohttp logs a traceback for each malformed request, and a port scan sends many.
        logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0)

    async def start(self) -> None:
        """Raises ConfigError."""
        await self._runner.setup()
        held = HeldAddress(self._settings.binding)
        self.bound_to = describe_socket(held.sockets[0])
        _log.info("admin serves on %s", self.bound_to)
        self._accepting = asyncio.create_task(self._accept(held))

    async def close(self) -> None:
        if self._accepting is not None:
            self._accepting.cancel()
            await asyncio.wait([self._accepting])
        await self._runner.cleanup()
        self._access_log.close()

    def _routes(self) -> list[web.RouteDef]:
        sources = Sources(
            self._manager, lambda: self._state, self._workers.inspect, self._answer, self._discreetly
        )
        return [
            *FrontPage(sources).routes(),
            web.get("/ready", self._ready),
            web.get("/stats/prometheus", self._stats),
            web.get("/metrics", self._stats),
            web.get("/clusters", self._clusters),
            web.get("/xds", self._xds),
            web.get("/config_dump", self._config_dump),
            web.get("/explain", self._explain),
            web.post("/explain", self._explain),
        ]

    def _connections(self) -> list[web.RequestHandler]:
        assert self._runner.server is not None
        return [each for each in self._runner.server.connections if each.transport is not None]

    async def _accept(self, held: HeldAddress) -> None:
        """Until this process drains and has a successor, whose answers are then the ones that count."""
        succeeded = asyncio.Event()
        held.offer.on_taken = succeeded.set
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(held.close)
            for sock in held.sockets:
                server = await asyncio.get_running_loop().create_server(self._new_connection, sock=sock.dup())
                cleanup.callback(server.close)
            await self._draining.wait()
            await succeeded.wait()

    def _new_connection(self) -> asyncio.Protocol:
        """Closes the oldest ones beyond the limit, so that idle clients here cannot use up the reserve."""
        server = self._runner.server
        assert server is not None
        limit = min(MAX_CONNECTIONS, max(4, len(reserved_descriptors()) // 4))
        for connection in self._connections()[:-limit]:
            connection.force_close()
        return server()

    @web.middleware
    async def _around(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        call = self._access_log.begin(request)
        allowed = self._settings.allowed_paths
        try:
            if allowed and not any(test(request.path.encode(errors="replace")) for test in allowed):
                raise web.HTTPForbidden
            response = await handler(request)
        except web.HTTPException as refusal:
            response = web.Response(status=refusal.status, body=refusal.body, headers=refusal.headers)
        except Exception:
            _log.exception("the admin server failed on %r", request.path)
            response = web.Response(text="internal error; see the proxy's log\n", status=500)
        response.headers.update(_HEADERS)
        if call is not None and isinstance(response, web.Response):
            self._access_log.end(call, request, response)
        return response

    @property
    def _state(self) -> str:
        if self._draining.is_set():
            return "DRAINING"
        return "LIVE" if self._manager.ready.is_set() and self._workers.is_serving else "INITIALIZING"

    async def _ready(self, request: web.Request) -> web.Response:
        return web.Response(text=f"{self._state}\n", status=200 if self._state == "LIVE" else 503)

    async def _stats(self, request: web.Request) -> web.Response:
        (samples,) = await self._workers.inspect("metrics")
        body = await off_the_loop(partial(prometheus.exposition, samples))
        return web.Response(body=body, headers={"content-type": prometheus.CONTENT_TYPE})

    async def _clusters(self, request: web.Request) -> web.Response:
        return await off_the_loop(partial(_clusters_as_json, await self._workers.inspect("clusters")))

    async def _xds(self, request: web.Request) -> web.Response:
        return await off_the_loop(lambda: _json(self._manager.status()))

    async def _config_dump(self, request: web.Request) -> web.Response:
        versions = self._manager.live_versions()
        dump = partial(config_dump, self._manager.bootstrap.message, self._manager.resources, versions)
        return await self._read_config(lambda: _json(dump()))

    async def _explain(self, request: web.Request) -> web.Response:
        try:
            steps = await self._answer(read_question(await parameters(request)))
        except RequestError as error:
            return _json({"error": str(error)}, 400)
        return await off_the_loop(lambda: _json({"result": steps[-1].facts, "steps": as_json(steps)}))

    async def _answer(self, question: Request) -> list[Step]:
        snapshot = self._workers.snapshot
        steps = self._manager.bootstrap.reword(explain(snapshot, question))
        await self._read_config(partial(self._secrets.hide, steps, snapshot.resources.values()))
        return steps

    async def _discreetly(self, report: Callable[[], Awaitable[list[Step]]]) -> list[Step]:
        before = self._workers.snapshot.resources
        steps = await report()
        # A swap may have come between the question and a worker's answer.
        resources = [*before.values(), *self._workers.snapshot.resources.values()]
        await self._read_config(partial(self._secrets.hide, steps, resources))
        return steps

    async def _read_config(self, job: Callable[[], _Result]) -> _Result:
        """Swaps use the same thread, so they must not find a queue of these jobs before them."""
        async with self._reading_config:
            return await in_background(job)


def _clusters_as_json(reports: list[list[Step]]) -> web.Response:
    return _json({"clusters": [_cluster_as_json(each) for each in merge(reports)]})


def _cluster_as_json(cluster: Step) -> dict[str, object]:
    hosts = [{"address": h.text, **h.facts, "state": host_state(h)} for h in cluster.steps]
    return {"name": cluster.text, **cluster.facts, "hosts": hosts}


def _json(value: object, status: int = 200) -> web.Response:
    """In small steps, as calls wait for each: a large report has a million pieces to join and free."""
    pieces, parts = json.JSONEncoder(indent=1).iterencode(value), []
    while part := "".join(islice(pieces, _JSON_PIECES_PER_JOIN)):
        parts.append(part.encode())
    box = [value]
    del value
    dismantle(box)
    body = b"".join([*parts, b"\n"])
    return web.Response(body=body, status=status, content_type="application/json", charset="utf-8")
