"""Noticing that files changed.

This polls `stat`, which follows symbolic links. So it sees a write, a rename and Kubernetes' swap of a
link to a parent directory alike, on every kind of file system.
"""

from collections.abc import Iterable
from pathlib import Path

from filters.core.reading.data_source import Stamps, stamp_of

POLL_INTERVAL = 0.2


class FileChanges:
    """Reports a change once the files have looked the same twice, so that none is read half written."""

    def __init__(self, reported: Stamps | None = None) -> None:
        self._reported = reported  # None lets the first poll set the baseline
        self.latest: Stamps = {}

    def poll(self, paths: Iterable[Path | str]) -> bool:
        """A path that joins or leaves is a change."""
        previous, self.latest = self.latest, {path: stamp_of(path) for path in map(str, paths)}
        if self._reported is None:
            self._reported = self.latest
        if self.latest == self._reported or self.latest != previous:
            return False
        self._reported = self.latest
        return True

    def exists(self, path: Path) -> bool:
        """As of the last poll."""
        return self.latest.get(str(path)) is not None
