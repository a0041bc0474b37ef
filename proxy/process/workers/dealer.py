"""Which worker accepts on which socket.

The supervisor keeps every listening socket open. So when a worker dies or stops answering, what waits in its
socket's queue is not lost: another worker is dealt that socket until the first is back.
"""

import asyncio
import contextlib
import os
import tempfile
from collections.abc import Collection

from filters.core.reading.addresses import Address
from proxy.downstream.balance import Scoreboard
from proxy.downstream.listening import HeldAddress, HeldAddresses
from proxy.process.workers.child import Child, WorkerGoneError


class Dealer:
    def __init__(self, workers: int) -> None:
        self.addresses = HeldAddresses(workers)
        self._workers = workers
        self._present: list[int] = []
        self._boards: dict[Address, tuple[int, Scoreboard]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def deal_among(self, children: Collection[Child]) -> None:
        """Does not wait, since any of them may stop at any time."""
        answering = [child for child in children if child.is_answering]
        self._present = sorted(child.slot for child in answering)
        self._keep_boards()
        for child in answering:
            task = asyncio.create_task(self._deal_quietly(child))
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)

    async def deal_to(self, child: Child) -> None:
        """Raises WorkerGoneError."""
        async with child.being_dealt:
            for address in list(child.addresses):
                if (held := self.addresses.by_address.get(address)) is not None:
                    await self._deal_address(child, address, held)

    def close(self) -> None:
        self.addresses.close()
        self._keep_boards()

    async def _deal_quietly(self, child: Child) -> None:
        with contextlib.suppress(WorkerGoneError):
            await self.deal_to(child)

    async def _deal_address(self, child: Child, address: Address, held: HeldAddress) -> None:
        has = child.addresses.get(address, set())
        if address in self._boards and address not in child.scoreboards:
            await child.hand_over(self._boards[address][0], "take_turns", address, child.slot)
            child.scoreboards.add(address)
        due = self._due(child.slot, held)
        for index in due - has:
            await child.hand_over(held.sockets[index].fileno(), "accept_on", address, index)
            has.add(index)
        for index in has - due:
            await child.ask("stop_accepting_on", address, index, timeout=None)
            has.remove(index)

    def _due(self, slot: int, held: HeldAddress) -> set[int]:
        indexes = range(len(held.sockets))
        if held.binding.exact_balance or len(indexes) < self._workers:
            return set(indexes)
        return {index for index in indexes if self._owner(index) == slot}

    def _owner(self, index: int) -> int:
        slot = index % self._workers
        return (
            slot if slot in self._present or not self._present else self._present[index % len(self._present)]
        )

    def _keep_boards(self) -> None:
        held = self.addresses.by_address
        for address in self._boards.keys() - held.keys():
            os.close(self._boards.pop(address)[0])
        for address in held.keys() - self._boards.keys():
            if held[address].binding.exact_balance:
                descriptor = anonymous_file()
                self._boards[address] = descriptor, Scoreboard(descriptor, self._workers)
        for _, board in self._boards.values():
            for slot in range(self._workers):
                board.is_present[slot] = slot in self._present


def anonymous_file() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create("matchgate")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())
