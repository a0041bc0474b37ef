"""What the front page asks for: itself, its updates and its explanations."""

import asyncio
import json
import os
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Any

from aiohttp import web

from config.report.explain import Request, RequestError
from config.xds.manager import ConfigManager
from filters.core.base.metrics import DURATION_BOUNDS
from filters.core.chain.api import Step
from filters.core.chain.explanation import rewrite
from proxy.admin import traffic
from proxy.admin.credentials import credential_hider
from proxy.admin.explaining import parameters, read_question
from proxy.admin.markup import Html
from proxy.admin.page import SCRIPT, STYLE, live_parts, render_answer, render_page
from proxy.admin.refusals import RefusalList
from proxy.admin.reports import Topic, merge, off_the_loop, prune

# Between updates. A large config is slow to report, and must leave the processor to the calls.
MIN_PAUSE_SECONDS, MAX_PAUSE_SECONDS = 1.0, 10.0
_PAUSE_PER_SECOND_OF_WORK = 9


@dataclass(frozen=True, slots=True)
class Sources:
    manager: ConfigManager
    state: Callable[[], str]
    inspect: Callable[[Topic], Awaitable[list[Any]]]
    explain: Callable[[Request], Awaitable[list[Step]]]
    # Makes the steps, and takes the config's credentials out of them.
    discreetly: Callable[[Callable[[], Awaitable[list[Step]]]], Awaitable[list[Step]]]


class FrontPage:
    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._refusals = RefusalList()
        self._updating = asyncio.Lock()
        self._update, self._next_update = b"", 0.0

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._page),
            web.post("/", self._page),
            web.get("/page.css", partial(_file, STYLE, "text/css")),
            web.get("/page.js", partial(_file, SCRIPT, "text/javascript")),
            web.get("/live", self._live),
            web.get("/answer", self._answer_alone),
            web.post("/answer", self._answer_alone),
        ]

    async def _page(self, request: web.Request) -> web.Response:
        form, answer = await self._answer(request)
        parts, listeners = await self._parts()
        return _html(await off_the_loop(partial(render_page, parts, listeners, form, answer)))

    async def _answer_alone(self, request: web.Request) -> web.Response:
        return _html((await self._answer(request))[1])

    async def _live(self, request: web.Request) -> web.Response:
        """All who watch share one update."""
        async with self._updating:
            if (began := monotonic()) >= self._next_update:
                reports = await self._sources.inspect("traffic")
                counted_at = monotonic()
                rows = await off_the_loop(partial(traffic.totals, reports))
                parts, listeners = await self._parts()
                pause = (monotonic() - began) * _PAUSE_PER_SECOND_OF_WORK
                pause = min(max(MIN_PAUSE_SECONDS, pause), MAX_PAUSE_SECONDS)
                update = {
                    "time": counted_at,
                    "sources": f"{os.getpid()} {len(reports)}",
                    "bounds": DURATION_BOUNDS,
                    "traffic": rows,
                    "isWhole": len(rows) < traffic.MAX_ROWS,
                    "listeners": listeners,
                    "parts": parts,
                    "wait": pause,
                }
                self._update = await off_the_loop(lambda: json.dumps(update).encode())
                self._next_update = monotonic() + pause
        return web.Response(body=self._update, content_type="application/json")

    async def _parts(self) -> tuple[dict[str, Html], list[str]]:
        """And the listeners' names."""
        sources = self._sources

        async def merged(topic: Topic) -> list[Step]:
            return await off_the_loop(partial(merge, await sources.inspect(topic)))

        async def quoting_config() -> list[Step]:
            described = await off_the_loop(
                partial(sources.manager.bootstrap.reword, await merged("listeners"))
            )
            return described + self._refusals.merge(await sources.inspect("refusals"))

        steps, clusters = await asyncio.gather(sources.discreetly(quoting_config), merged("clusters"))
        listeners, refusals = ([s for s in steps if s.kind == kind] for kind in ("listener", "refusal"))
        state = sources.state()
        parts = await off_the_loop(
            lambda: live_parts(state, listeners, clusters, refusals, sources.manager.status())
        )
        return parts, [each.text for each in listeners]

    async def _answer(self, request: web.Request) -> tuple[dict[str, str], Html]:
        """The form as it was sent, and the explanation."""
        if request.method != "POST":
            return {}, await self._of_refusal(
                request.query["refusal"]
            ) if "refusal" in request.query else Html()
        pairs: Iterable[tuple[str, object]] = ()
        answer: list[Step] | str
        try:
            pairs = list(await parameters(request))
            answer = prune(await self._sources.explain(read_question(pairs)))
        except RequestError as error:
            answer = str(error)
        form = {name: value for name, value in pairs if isinstance(value, str)}
        return form, await off_the_loop(partial(render_answer, answer))

    async def _of_refusal(self, id: str) -> Html:
        refused = self._refusals.find(id)
        if refused is None:
            return render_answer("This refusal is no longer kept.")

        async def summary() -> list[Step]:
            return [refused.as_step()]

        (heading,) = await self._sources.discreetly(summary)
        if refused.question is None:
            return render_answer("Its headers were too large to keep.", heading)
        resources = self._sources.manager.resources
        hide = await off_the_loop(partial(credential_hider, refused.question, resources))
        try:
            steps = prune(await self._sources.explain(refused.question))
        except RequestError as error:
            return render_answer(hide(str(error)), heading)
        await off_the_loop(partial(rewrite, steps, hide))
        return await off_the_loop(partial(render_answer, steps, heading))


async def _file(text: str, content_type: str, request: web.Request) -> web.Response:
    return web.Response(text=text, content_type=content_type)


def _html(markup: str) -> web.Response:
    return web.Response(
        body=markup.encode(errors="backslashreplace"), content_type="text/html", charset="utf-8"
    )
