"""A quota filter on a clock that the test moves, with a fake stream for its server."""

import asyncio
import heapq
from dataclasses import replace
from itertools import count

from filters.core.chain.context import Needs
from filters.rate_limit.quota import client, filter, stream
from tests.support.fakes import build_filter, new_context, start_call
from tests.support.ratelimit import Clock, quota
from tests.support.waiting import settle


class QuotaRig:
    def __init__(self, monkeypatch, matcher, **fields):
        self.clock = Clock(monkeypatch, client, filter, stream)
        self.timers, self._order = [], count()
        monkeypatch.setattr(client, "asyncio", self)
        self.context = new_context()
        self.streams = self.context.environment.services.streams
        self.swap(matcher, **fields)

    # What the client uses of asyncio.

    shield = staticmethod(asyncio.shield)

    def get_running_loop(self):
        return self

    def call_soon(self, callback):
        return asyncio.get_running_loop().call_soon(callback)

    def call_later(self, delay, callback, *arguments):
        timer = _Timer(callback, arguments)
        heapq.heappush(self.timers, (self.clock.now + delay, next(self._order), timer))
        return timer

    # For tests.

    def swap(self, matcher, overrides=(), **fields):
        self.context = replace(self.context, needs=Needs())
        self.filter = build_filter(quota(matcher, **fields), self.context, overrides)
        self.client = self.filter._client

    def passes(self, times=10, **headers):
        return sum(start_call(self.filter, headers=headers).local_reply is None for _ in range(times))

    async def wait(self, seconds=0):
        end = self.clock.now + seconds
        await settle()
        while self.timers and self.timers[0][0] <= end:
            self.clock.now, _, timer = heapq.heappop(self.timers)
            timer.callback(*timer.arguments)
            await settle()
        self.clock.now = end

    async def answer(self, message):
        await settle()
        self.streams[-1].answer(message)
        await settle()

    @property
    def sent(self):
        return [message for each in self.streams for message in each.sent]

    def metric(self, name, **labels):
        return self.context.metrics.total(f"matchgate_quota_{name}", **labels)


class _Timer:
    def __init__(self, callback, arguments):
        self.callback, self.arguments = callback, arguments

    def cancel(self):
        self.callback = lambda *_: None
