"""Noticing that files changed.

This polls `stat`, which follows symbolic links. So it sees a write, a rename and Kubernetes' swap of a
link to a parent directory alike, on every kind of file system.
"""

import errno
import fcntl
import logging
import os
import re
import signal
import stat
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from filters.core.reading.data_source import Stamps, stamp_of

logger = logging.getLogger(__name__)

POLL_INTERVAL = 0.2
# A changed file that a program keeps open for writing is read after this long, unchanged.
MAX_WRITER_WAIT = 10.0
# What failed for a cause outside the config is tried again this often.
RETRY_INTERVAL = 1.0

_PASSING = re.compile(r"\bcannot (read|write|listen|bind)\b|\bno such file\b|\bthere is no file\b")


def may_pass(error: str) -> bool:
    """Whether the same config might load on another try."""
    return _PASSING.search(error) is not None


class FileChanges:
    """Reports a change once the files have looked the same twice and their writers have closed them."""

    def __init__(self, reported: Stamps | None = None) -> None:
        self._reported = reported  # None lets the first poll set the baseline
        self._changed_at = 0.0
        self._retry_at: float | None = None
        self._awaited: str | None = None
        self.latest: Stamps = {}

    def poll(self, paths: Iterable[Path | str]) -> bool:
        """A path that joins or leaves is a change."""
        now = time.monotonic()
        previous, self.latest = self.latest, {path: stamp_of(path) for path in map(str, paths)}
        if self._reported is None:
            self._reported = self.latest
        if self.latest != previous:
            self._changed_at, self._awaited = now, None
            return False
        if self.latest == self._reported and (self._retry_at is None or now < self._retry_at):
            return False
        if now < self._changed_at + MAX_WRITER_WAIT and self._has_writer(self._reported):
            return False
        self._reported, self._retry_at = self.latest, None
        return True

    def retry(self) -> None:
        """The last change could not be read, so it is to be reported again in a while."""
        self._retry_at = time.monotonic() + RETRY_INTERVAL

    def exists(self, path: Path) -> bool:
        """As of the last poll."""
        return self.latest.get(str(path)) is not None

    def _has_writer(self, reported: Stamps) -> bool:
        changed = (path for path, stamp in self.latest.items() if stamp != reported.get(path, stamp))
        before, self._awaited = self._awaited, next(filter(_is_open_for_writing, changed), None)
        if self._awaited not in (None, before):
            logger.warning("%s is still open for writing, so the last good config serves", self._awaited)
        return self._awaited is not None


def _is_open_for_writing(path: str) -> bool:
    """Linux grants a read lease only on a file that has no writer. Only its owner or root may ask."""
    if sys.platform != "linux":
        return False
    try:
        if stat.S_ISREG(os.stat(path).st_mode):
            with open(path, "rb", buffering=0) as file:
                # A writer that comes during the lease sends a signal, and the default one would be fatal.
                fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
                fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
                fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False
