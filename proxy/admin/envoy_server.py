"""The admin server of `matchgate envoy`, which adds what probes and shutdown managers call."""

import asyncio
import json
import os
import signal
from collections.abc import Callable
from dataclasses import replace
from time import monotonic

from aiohttp import web

from filters.core.reading.errors import ConfigError, Problem
from filters.core.reading.regex import RegexError, compile_regex
from proxy.admin.envoy_stats import Stat, envoy_stats
from proxy.admin.reports import merge, off_the_loop
from proxy.admin.server import AdminServer
from proxy.downstream.withdrawal import Withdrawal
from proxy.net.limits import EnvoyOptions
from proxy.telemetry import prometheus

# The numbers of `server.state`.
_STATES = {"LIVE": 0, "DRAINING": 1, "INITIALIZING": 3}


class EnvoyAdminServer(AdminServer):
    _stop_timer: asyncio.Task[None] | None = None

    async def start(self) -> None:
        await super().start()
        if path := self._envoy.admin_address_path:
            try:
                path.write_text(self.bound_to)
            except OSError as error:
                raise ConfigError(Problem("--admin-address-path", f"{path}: {error.strerror}")) from None

    @property
    def _envoy(self) -> EnvoyOptions:
        assert self._options.envoy is not None
        return self._options.envoy

    @property
    def _withdrawal(self) -> Withdrawal:
        return self._workers.withdrawal

    @property
    def _state(self) -> str:
        state = super()._state
        return "DRAINING" if state == "LIVE" and self._withdrawal.fails_health_checks else state

    def _routes(self) -> list[web.RouteDef]:
        return [
            *super()._routes(),
            web.get("/stats", self._envoy_stats),
            # As Envoy Gateway spells it.
            web.get("//stats", self._envoy_stats),
            web.post("/healthcheck/{verdict:fail|ok}", self._set_health),
            web.post("/drain_listeners", self._drain_listeners),
            web.post("/quitquitquit", self._quit),
        ]

    async def _set_health(self, request: web.Request) -> web.Response:
        _refuse_browsers(request)
        fails = request.match_info["verdict"] == "fail"
        await self._workers.withdraw(replace(self._withdrawal, fails_health_checks=fails))
        return web.Response(text="OK\n")

    async def _drain_listeners(self, request: web.Request) -> web.Response:
        _refuse_browsers(request)
        if unknown := set(request.query) - {"graceful", "skip_exit"}:
            raise web.HTTPBadRequest(text=f"{min(unknown)!r} is not supported; graceful and skip_exit are\n")
        if not request.query:
            await self._stop_listening(0)
        elif self._withdrawal.drain_began is None:
            seconds = self._options.drain_time if "graceful" in request.query else 0.0
            if "skip_exit" not in request.query:
                self._stop_timer = asyncio.create_task(self._stop_listening(seconds))
            spread = seconds if self._envoy.drains_gradually else 0.0
            await self._workers.withdraw(
                replace(self._withdrawal, drain_began=monotonic(), drain_seconds=spread)
            )
        return web.Response(text="OK\n")

    async def _quit(self, request: web.Request) -> web.Response:
        _refuse_browsers(request)
        # The second stop cuts the drain short. Two of one signal might arrive as one.
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().call_soon(os.kill, os.getpid(), number)
        return web.Response(text="OK\n")

    async def _stop_listening(self, after: float) -> None:
        await asyncio.sleep(after)
        await self._workers.withdraw(replace(self._withdrawal, stops_listening=True))

    async def _envoy_stats(self, request: web.Request) -> web.Response:
        form, is_wanted = request.query.get("format", "text"), _name_filter(request)
        if form == "prometheus":
            return await self._stats(request)
        if form not in ("text", "json"):
            raise web.HTTPBadRequest(text="the format is text, json or prometheus\n")
        values = {each.name: each.sample.value for each in await self._gather() if is_wanted(each.name)}
        if form == "text":
            return web.Response(text="".join(f"{name}: {value}\n" for name, value in values.items()))
        stats = [{"name": name, "value": value} for name, value in values.items()]
        return web.Response(text=json.dumps({"stats": stats}), content_type="application/json")

    async def _stats(self, request: web.Request) -> web.Response:
        is_wanted = _name_filter(request)
        samples = [each.sample for each in await self._gather() if is_wanted(each.name)]
        (own,) = await self._workers.inspect("metrics")
        body = await off_the_loop(
            lambda: prometheus.exposition(samples + [each for each in own if is_wanted(each.name)])
        )
        return web.Response(body=body, headers={"content-type": prometheus.CONTENT_TYPE})

    async def _gather(self) -> list[Stat]:
        connections = merge(await self._workers.inspect("connections"))
        server = {
            "concurrency": self._options.concurrency,
            "live": int(self._state == "LIVE"),
            "state": _STATES[self._state],
        }
        return envoy_stats(connections, len(self._connections()), server)


def _name_filter(request: web.Request) -> Callable[[str], bool]:
    if not (pattern := request.query.get("filter")):
        return lambda name: True
    try:
        regex = compile_regex(pattern)
    except RegexError as error:
        raise web.HTTPBadRequest(text=f"filter: {error}\n") from None
    return lambda name: regex.search(name.encode(errors="replace")) is not None


def _refuse_browsers(request: web.Request) -> None:
    """Any page that an operator has open could otherwise post a form to a forwarded admin port."""
    if "origin" in request.headers:
        raise web.HTTPForbidden(text="a web page cannot change the proxy\n")
