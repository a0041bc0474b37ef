"""Noticing that files changed.

This polls `stat`, which follows symbolic links. So it sees a write, a rename and Kubernetes' swap of a
link to a parent directory alike, on every kind of file system.
"""

from collections.abc import Iterable
from pathlib import Path

from filters.core.reading.data_source import Stamp, stamp_of

POLL_INTERVAL = 0.2


class FileChanges:
    """Reports a change once the files have looked the same twice, so that none is read half written."""

    def __init__(self) -> None:
        self._reported: dict[Path, Stamp] | None = None
        self._latest: dict[Path, Stamp] = {}

    def poll(self, paths: Iterable[Path]) -> bool:
        """The first poll sets the baseline. A path that joins or leaves later is a change."""
        previous, self._latest = self._latest, {path: stamp_of(str(path)) for path in paths}
        if self._reported is None:
            self._reported = self._latest
        if self._latest == self._reported or self._latest != previous:
            return False
        self._reported = self._latest
        return True

    def exists(self, path: Path) -> bool:
        """As of the last poll."""
        return self._latest.get(path) is not None
