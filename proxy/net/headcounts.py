"""Counts of open connections that hold for all workers together.

Invariants:
- The shared file has a row for each worker, of cells that are a key and its count. A row has one writer: its
  worker, or the supervisor once that has died.
- Nothing is locked, so workers that accept at the same moment can each take the last place.
"""

import hashlib
import mmap
import os
import struct

# The keys that one worker can show the others. Further ones count only in that worker.
CELLS = 4096
_CELL = struct.Struct("8sq")
_ROW_BYTES = CELLS * _CELL.size


def key_for(name: str) -> bytes:
    return hashlib.blake2s(name.encode(errors="backslashreplace"), digest_size=8).digest()


ALL_CONNECTIONS = key_for("")


def clear_row(descriptor: int, slot: int) -> None:
    os.pwrite(descriptor, bytes(_ROW_BYTES), slot * _ROW_BYTES)


class Headcounts:
    """This base is for a process that serves alone."""

    def __init__(self) -> None:
        self._own: dict[bytes, int] = {}

    def add(self, key: bytes, change: int) -> None:
        if count := self._own.pop(key, 0) + change:
            self._own[key] = count

    def total(self, key: bytes) -> int:
        return self._own.get(key, 0)


class SharedHeadcounts(Headcounts):
    def __init__(self, descriptor: int, workers: int, slot: int) -> None:
        super().__init__()
        os.ftruncate(descriptor, workers * _ROW_BYTES)
        self._memory = mmap.mmap(descriptor, workers * _ROW_BYTES)
        self._other_rows = [each * _ROW_BYTES for each in range(workers) if each != slot]
        self._free = list(reversed(range(slot * _ROW_BYTES, (slot + 1) * _ROW_BYTES, _CELL.size)))
        self._cells: dict[bytes, int] = {}

    def add(self, key: bytes, change: int) -> None:
        super().add(key, change)
        if key not in self._cells:
            if not self._free:
                return
            self._cells[key] = self._free.pop()
        at, count = self._cells[key], self._own.get(key, 0)
        # Not `pack_into`, which zeroes the cell first.
        self._memory[at : at + _CELL.size] = _CELL.pack(key if count else b"", count)
        if not count:
            self._free.append(self._cells.pop(key))

    def total(self, key: bytes) -> int:
        total = super().total(key)
        for row in self._other_rows:
            if (at := self._memory.find(key, row, row + _ROW_BYTES)) >= 0:
                found, count = _CELL.unpack_from(self._memory, at)
                total += count if found == key else 0
        return total
