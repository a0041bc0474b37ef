"""The supervisor's handle on one worker process."""

import asyncio
import contextlib
import itertools
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from config.loading.kinds import Resources
from filters.core.reading.addresses import Address
from proxy.process.settings import WorkerSettings
from proxy.process.signals import requests_held
from proxy.process.workers.link import Link

PING_SECONDS = 1.0
# After this many, other workers take its new connections.
MISSED_PINGS_TO_STAND_IN = 2


class WorkerGoneError(Exception):
    pass


class Child:
    def __init__(self, process: subprocess.Popen[bytes], link: Link, slot: int) -> None:
        self.slot = slot  # its place among the workers, which its replacement takes
        self.is_answering = True
        self.pid = process.pid
        # What it serves.
        self.resources: Resources = {}
        self.addresses: dict[Address, set[int]] = {}  # each with the indexes of its sockets
        self.scoreboards: set[Address] = set()
        self.being_dealt = asyncio.Lock()
        self._process = process
        self._link = link
        self._numbers = itertools.count()
        self._answers = 0
        self._last_ping = -1
        self._is_staying = True
        self._questions: dict[int, asyncio.Future[Any]] = {}
        self._listening = asyncio.create_task(self._listen())

    @classmethod
    async def start(
        cls, settings: WorkerSettings, shared_memory_fd: int, headcounts_fd: int, slot: int
    ) -> "Child":
        stream, their_stream = socket.socketpair()
        fd_channel, their_channel = socket.socketpair(type=socket.SOCK_DGRAM)
        with their_stream, their_channel, requests_held():
            fds = their_stream.fileno(), their_channel.fileno(), shared_memory_fd, headcounts_fd
            # -P keeps the working directory, which may hold a config.py, off the import path. In a session of
            # its own, a worker hears of Ctrl-C only from the supervisor.
            command = [sys.executable, "-P", "-m", "proxy.process.workers.worker", *map(str, (*fds, slot))]
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=fds, start_new_session=True
            )
        link = await Link.over(stream, fd_channel)
        link.send(settings)
        return cls(process, link, slot)

    async def ask(self, method: str, *arguments: object, timeout: float | None) -> Any:
        """Calls a method of `Worker`. Raises WorkerGoneError or TimeoutError."""
        if self._listening.done():
            raise WorkerGoneError
        number = next(self._numbers)
        answer = self._questions[number] = asyncio.get_running_loop().create_future()
        self._link.send((number, method, arguments))
        try:
            return await asyncio.wait_for(answer, timeout)
        finally:
            del self._questions[number]

    async def hand_over(self, descriptor: int, method: str, *arguments: object) -> None:
        """Calls a method that takes a copy of the descriptor. Raises WorkerGoneError."""
        if descriptor < 0:  # it was closed meanwhile
            return
        try:
            self._link.send_descriptor(descriptor)
        except OSError:
            raise WorkerGoneError from None
        await self.ask(method, *arguments, timeout=None)

    async def falls_silent(self, seconds: float, on_change: Callable[[], None]) -> bool:
        """True once it has answered nothing for that long, and False once it has gone.

        `on_change` follows each change of `is_answering`.
        Missed pings are counted, not time, so that pausing the whole machine makes no worker look stuck.
        """
        missed = 0
        while missed * PING_SECONDS < seconds:
            answers = self._answers
            self._last_ping = next(self._numbers)
            self._link.send((self._last_ping, "ping", ()))
            await asyncio.wait([self._listening], timeout=PING_SECONDS)
            if self._listening.done():
                return False
            # One that has never answered is still starting, which its first swap puts a limit on.
            missed = missed + 1 if self._answers == answers > 0 else 0
            if self.is_answering != (self._is_staying and missed < MISSED_PINGS_TO_STAND_IN):
                self.is_answering = not self.is_answering
                on_change()
        return True

    async def ended(self) -> int:
        """Waits for the process to end, and returns its exit status."""
        await asyncio.shield(self._listening)
        while (status := self._process.poll()) is None:
            await asyncio.sleep(0.01)
        return status

    def reopen_logs(self) -> None:
        self._process.send_signal(signal.SIGUSR1)

    def terminate(self) -> None:
        self._process.terminate()

    def kill(self) -> None:
        self._process.kill()

    async def _listen(self) -> None:
        with contextlib.suppress(EOFError):
            while True:
                number, result = await self._link.receive()
                self._answers += 1
                if number == self._last_ping:
                    self._is_staying = result
                if number in self._questions and not self._questions[number].done():
                    self._questions[number].set_result(result)
        self._link.close()
        for answer in self._questions.values():
            if not answer.done():
                answer.set_exception(WorkerGoneError())
