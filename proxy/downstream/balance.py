"""`exact_balance`: workers share an address's sockets, and the one with the fewest connections accepts."""

import mmap
import os
from time import monotonic

# A worker that lets its turn pass for this long is passed over.
MAX_TURN_SECONDS = 0.25
LOOK_AGAIN_SECONDS = 0.001


class Scoreboard:
    """Each worker's connections on one address, in shared memory. Every cell has one writer."""

    def __init__(self, descriptor: int, workers: int) -> None:
        os.ftruncate(descriptor, 8 * workers)
        cells = memoryview(mmap.mmap(descriptor, 8 * workers)).cast("i")
        self.connections = cells[:workers]  # written by that worker
        self.is_present = cells[workers:]  # by the supervisor


class Turns:
    """One worker's view of a scoreboard."""

    def __init__(self, board: Scoreboard, slot: int) -> None:
        self._board, self._slot = board, slot
        self._seen: list[int] = []
        self._since = self._last_look = 0.0

    def report(self, connections: int) -> None:
        self._board.connections[self._slot] = connections

    def is_mine(self) -> bool:
        """For when a connection waits."""
        counts = self._board.connections.tolist()
        present = (count for count, is_there in zip(counts, self._board.is_present, strict=True) if is_there)
        if counts[self._slot] <= min(present, default=counts[self._slot]):
            return True
        now = monotonic()
        if counts != self._seen or now - self._last_look > MAX_TURN_SECONDS:
            self._seen, self._since = counts, now
        self._last_look = now
        return now - self._since > MAX_TURN_SECONDS
