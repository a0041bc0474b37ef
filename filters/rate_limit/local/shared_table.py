"""Token buckets in a file that all workers map.

The file is an array of slots, each a key's digest and the time until which it is in use, in three zones:
- fixed: the buckets that config names, which no flood of keys can reach;
- directory: which limit each page belongs to;
- pages: the buckets of up to `ROW - 1` keys of one limit, after their overflow bucket.

Invariants:
- A slot whose time has passed is free, and zeros are free slots. So there is nothing to set up or to repair.
- A digest is written only to a free slot, and one 8-byte store of the time then commits it. A worker that is
  killed between any two steps leaves a valid table, and the kernel releases its lock.
- A worker holds one lock at a time: that of a fixed row, or of a directory row and all its pages.
- A page is in use for at least as long as any of its slots.
"""

import fcntl
import functools
import hashlib
import mmap
import os
from time import monotonic

from filters.rate_limit.common.limit import Limit
from filters.rate_limit.local.buckets import Buckets

ROW = 32  # the slots in which a key may stand
FIXED_SLOTS = 1 << 17
PAGES = 1 << 16

_DIRECTORY = FIXED_SLOTS
_FIRST_PAGE = _DIRECTORY + PAGES
_SLOTS = _FIRST_PAGE + PAGES * ROW
_DIGEST = 16
_TIMES_AT = _SLOTS * _DIGEST
_SALT_AT = _TIMES_AT + _SLOTS * 8
FILE_BYTES = _SALT_AT + _DIGEST


class Table:
    def __init__(self, fd: int) -> None:
        self._fd = fd
        os.ftruncate(fd, FILE_BYTES)
        self._memory = mmap.mmap(fd, FILE_BYTES)
        self.times = memoryview(self._memory)[_TIMES_AT:_SALT_AT].cast("d")
        self.lock(_SLOTS)
        try:
            if not any(self._memory[_SALT_AT:]):
                self._memory[_SALT_AT:] = os.urandom(_DIGEST)
            self._salt = self._memory[_SALT_AT:]
        finally:
            self.unlock(_SLOTS)

    def digest(self, data: bytes) -> bytes:
        """Salted, so that a client cannot choose keys which land beside another's."""
        return hashlib.blake2s(self._salt + data, digest_size=_DIGEST).digest()

    def lock(self, row: int) -> None:
        fcntl.lockf(self._fd, fcntl.LOCK_EX, 1, row)

    def unlock(self, row: int) -> None:
        fcntl.lockf(self._fd, fcntl.LOCK_UN, 1, row)

    def find(self, digest: bytes, first: int, count: int = ROW) -> int | None:
        at = self._memory.find(digest, first * _DIGEST, (first + count) * _DIGEST)
        return None if at < 0 else at // _DIGEST

    def claim(self, digest: bytes, first: int, now: float, count: int = ROW) -> int | None:
        """Names a free slot, which stays free until its time is set."""
        times = self.times
        for slot in range(first, first + count):
            if times[slot] <= now:
                self._memory[slot * _DIGEST : (slot + 1) * _DIGEST] = digest
                return slot
        return None

    def find_or_claim(self, digest: bytes, first: int, now: float) -> int | None:
        slot = self.find(digest, first)
        return self.claim(digest, first, now) if slot is None else slot


def attach(fd: int) -> Table:
    return _attach(fd, os.fstat(fd).st_ino)


@functools.cache
def _attach(fd: int, inode: int) -> Table:
    """Mapped once and for good: closing a map closes a descriptor, which drops the process's record locks."""
    return Table(fd)


def _row(digest: bytes, zone: int, slots: int) -> int:
    return zone + int.from_bytes(digest[:4]) % (slots // ROW) * ROW


class SharedSingleBucket(Buckets):
    def __init__(self, limit: Limit, table: Table, name: bytes) -> None:
        super().__init__(limit)
        self._table = table
        self._digest = table.digest(name)
        self._row = _row(self._digest, 0, FIXED_SLOTS)

    def take(self, key: bytes = b"", tokens: int = 1) -> bool:
        table = self._table
        table.lock(self._row)
        try:
            now = monotonic()
            slot = table.find_or_claim(self._digest, self._row, now)
            if slot is None or (full_at := self.limit.spend(table.times[slot], now, tokens)) is None:
                return False
            table.times[slot] = full_at
            return True
        finally:
            table.unlock(self._row)

    def debt(self, key: bytes = b"") -> float:
        slot = self._table.find(self._digest, self._row)
        return 0.0 if slot is None else max(0.0, self._table.times[slot] - monotonic())


class SharedKeyedBuckets(Buckets):
    """A key belongs to one of the limit's pages, which overflows by the same rules as `KeyedBuckets`."""

    def __init__(self, limit: Limit, table: Table, name: bytes, capacity: int) -> None:
        super().__init__(limit)
        self._table = table
        self._name = table.digest(name)
        self._pages = -(-capacity // (ROW - 1))
        self._keys_per_page = capacity // self._pages

    def take(self, key: bytes = b"", tokens: int = 1) -> bool:
        table, times = self._table, self._table.times
        digest, page_digest, row = self._place(key)
        table.lock(row)
        try:
            now = monotonic()
            if (page := table.find_or_claim(page_digest, row, now)) is None:
                return False
            overflow = _first_slot(page)
            slot = table.find(digest, overflow + 1, self._keys_per_page)
            if (full_at := self.limit.spend(times[slot or overflow], now, tokens)) is None:
                return False
            if full_at > times[page]:
                times[page] = full_at
            times[slot or table.claim(digest, overflow + 1, now, self._keys_per_page) or overflow] = full_at
            return True
        finally:
            table.unlock(row)

    def debt(self, key: bytes = b"") -> float:
        digest, page_digest, row = self._place(key)
        if (page := self._table.find(page_digest, row)) is None:
            return 0.0
        overflow = _first_slot(page)
        slot = self._table.find(digest, overflow + 1, self._keys_per_page)
        return max(0.0, self._table.times[slot or overflow] - monotonic())

    def _place(self, key: bytes) -> tuple[bytes, bytes, int]:
        digest = self._table.digest(self._name + key)
        page_digest = self._table.digest(b"%d " % (int.from_bytes(digest[:4]) % self._pages) + self._name)
        return digest, page_digest, _row(page_digest, _DIRECTORY, PAGES)


def _first_slot(page: int) -> int:
    return _FIRST_PAGE + (page - _DIRECTORY) * ROW
