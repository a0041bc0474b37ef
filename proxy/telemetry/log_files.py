"""Writing logs. Each file has a thread, so that a slow disk or pipe never stalls a call."""

import contextlib
import errno
import logging
import os
import select
import stat
import threading
import weakref
from collections import deque
from collections.abc import Collection, Iterator

from config.build.snapshot import Snapshot
from config.loading.kinds import Key, Kind, ResourceErrors
from config.resources.access_log.reader import STDERR, STDOUT, AccessLog
from config.resources.clusters.health_checks import EventLog
from filters.core.base.metrics import Metrics

# Lines that come while this much waits for one file are dropped, and counted.
MAX_QUEUED_BYTES = 16 << 20
FLUSH_SECONDS = 0.05
MAX_EVENT_FILES = 16  # open at once; the one written longest ago closes
MAX_CLOSE_SECONDS = 2.0

_STREAMS = {STDOUT: 1, STDERR: 2}

_log = logging.getLogger(__name__)
_open_logs: "weakref.WeakSet[LogFile]" = weakref.WeakSet()


def reopen_logs() -> None:
    for file in list(_open_logs):
        file.must_reopen = True


class LogFile:
    def __init__(self, path: str, metrics: Metrics) -> None:
        self._path = path
        self._lines: deque[str] = deque()
        # Each has one writer, so neither needs a lock.
        self._bytes_queued = self._bytes_taken = 0
        self._failing = False
        self._descriptor: int | None = None
        self.must_reopen = False
        _open_logs.add(self)
        self._closing = threading.Event()
        help = "Access log lines that were not written."
        self._overflowed = metrics.counter(
            "matchgate_access_log_dropped_total", help, path=path, cause="full"
        )
        self._failed = metrics.counter("matchgate_access_log_dropped_total", help, path=path, cause="error")
        self.thread = threading.Thread(target=self._run, name="matchgate-log", daemon=True)
        self.thread.start()

    def write(self, line: str) -> None:
        if self._bytes_queued - self._bytes_taken > MAX_QUEUED_BYTES:
            self._overflowed.value += 1
        else:
            self._bytes_queued += len(line)
            self._lines.append(line)

    def close(self) -> None:
        """The thread ends once it has written what waits."""
        self._closing.set()

    def _run(self) -> None:
        self._open_ahead()
        closing = False
        while not closing:
            closing = self._closing.wait(FLUSH_SECONDS)
            if self.must_reopen:
                self.must_reopen = False
                self._reopen()
            if lines := [self._lines.popleft() for _ in range(len(self._lines))]:
                self._flush(lines)
                self._bytes_taken += sum(map(len, lines))
        self._close_descriptor()

    def _open_ahead(self) -> None:
        """A log holds its descriptor from the start, as there may be none to get when it has a line."""
        with contextlib.suppress(OSError):
            if self._path not in _STREAMS and not _is_pipe(self._path):
                self._descriptor = _open(self._path)

    def _reopen(self) -> None:
        """Not what is still at its path: a pipe's reader would take that for the end."""
        if self._descriptor is None or self._path in _STREAMS:
            return
        with contextlib.suppress(OSError):
            if os.path.samestat(os.stat(self._path), os.fstat(self._descriptor)):
                return
        self._close_descriptor()
        self._open_ahead()

    def _flush(self, lines: list[str]) -> None:
        # So rotating a file needs no signal.
        self._reopen()
        try:
            if self._descriptor is None:
                self._descriptor = _STREAMS.get(self._path) or _open(self._path)
            # Only writes up to PIPE_BUF are atomic on a pipe, which other workers may share.
            is_file = stat.S_ISREG(os.fstat(self._descriptor).st_mode)
            for chunk in _chunks(lines, MAX_QUEUED_BYTES if is_file else select.PIPE_BUF):
                _write_all(self._descriptor, chunk)
        except OSError as error:
            self._close_descriptor()
            self._failed.value += len(lines)
            if not self._failing and self._path != STDERR:
                _log.error("cannot write the access log %r: %s", self._path, error.strerror)
            self._failing = True
        else:
            self._failing = False

    def _close_descriptor(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None and self._path not in _STREAMS:
            with contextlib.suppress(OSError):
                os.close(descriptor)


class LogFiles:
    """The files in use, by path."""

    def __init__(self, metrics: Metrics) -> None:
        self.by_path: dict[str, LogFile] = {}
        self._event_files: dict[str, LogFile] = {}
        self._event_paths: set[str] = set()  # of the live config
        self._metrics = metrics

    def check(self, snapshot: Snapshot) -> None:
        """Raises ResourceErrors if a new file cannot be written."""
        logs = [(Key(Kind.LISTENER, name), log.path, log.where) for name, log in _logs_of(snapshot)]
        logs += [(Key(Kind.CLUSTER, name), log.path, log.where) for name, log in _event_logs_of(snapshot)]
        usable = {*self.by_path, *self._event_paths, *_STREAMS}
        for key, path, where in logs:
            try:
                if path not in usable:
                    _check_writable(path)
                    usable.add(path)
            except (OSError, ValueError) as error:
                cause = f"cannot write to {path!r}: {getattr(error, 'strerror', error)}"
                raise ResourceErrors({key: where.error(cause)}) from None

    def keep_event_logs(self, snapshot: Snapshot) -> None:
        """Closes those that the live config no longer names."""
        self._event_paths = {log.path for _, log in _event_logs_of(snapshot)}
        for path in self._event_files.keys() - self._event_paths:
            self._event_files.pop(path).close()

    def write_event(self, path: str, line: str) -> None:
        """For health checks, which begin before their config is live."""
        self._event_files[path] = file = self._event_files.pop(path, None) or LogFile(path, self._metrics)
        file.write(line)
        if len(self._event_files) > MAX_EVENT_FILES:
            self._event_files.pop(next(iter(self._event_files))).close()

    def keep_open(self, snapshots: Collection[Snapshot]) -> None:
        paths = {log.path for snapshot in snapshots for _, log in _logs_of(snapshot)}
        for path in paths - self.by_path.keys():
            self.by_path[path] = LogFile(path, self._metrics)
        for path in self.by_path.keys() - paths:
            self.by_path.pop(path).close()

    def close(self) -> None:
        files = [*self.by_path.values(), *self._event_files.values()]
        for file in files:
            file.close()
        for file in files:
            file.thread.join(MAX_CLOSE_SECONDS)


class _QueuedHandler(logging.Handler):
    def __init__(self, path: str) -> None:
        super().__init__()
        self._file = LogFile(path, Metrics())

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._file.write(self.format(record) + "\n")
        except Exception:
            self.handleError(record)

    def close(self) -> None:
        self._file.close()
        self._file.thread.join(MAX_CLOSE_SECONDS)
        super().close()


def own_log_handler(path: str | None) -> logging.Handler:
    """For stderr, without a path. Raises OSError."""
    if path is not None:
        if path not in _STREAMS:
            _check_writable(path)
        return _QueuedHandler(path)
    # A pipe or a terminal that nobody reads would block a direct write for good.
    with contextlib.suppress(OSError):
        if stat.S_ISREG(os.fstat(_STREAMS[STDERR]).st_mode):
            return logging.StreamHandler()
    return _QueuedHandler(STDERR)


def _logs_of(snapshot: Snapshot) -> Iterator[tuple[str, AccessLog]]:
    for name, listener in snapshot.listeners.items():
        if listener.greeting.screening is not None:
            yield from ((name, log) for log in listener.greeting.screening.logs if log.path)
        for chain in listener.chains:
            settings = chain.manager.settings
            of_tries = () if settings.upstream_logs is None else settings.upstream_logs.logs
            yield from ((name, log) for log in (*settings.access_logs, *of_tries) if log.path)


def _event_logs_of(snapshot: Snapshot) -> Iterator[tuple[str, EventLog]]:
    for name, spec in snapshot.clusters.items():
        if spec.health_checks is not None:
            yield from ((name, log) for log in spec.health_checks.event_logs)


def _open(path: str) -> int:
    return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o644)


def _is_pipe(path: str) -> bool:
    return os.path.exists(path) and stat.S_ISFIFO(os.stat(path).st_mode)


def _check_writable(path: str) -> None:
    """A pipe is not opened: its reader would take the close for the end, or may not have started yet."""
    if not _is_pipe(path):
        os.close(_open(path))
    elif not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))


def _chunks(lines: list[str], limit: int) -> Iterator[bytearray]:
    chunk = bytearray("".join(lines), "utf-8", "backslashreplace")
    if len(chunk) <= limit:
        yield chunk
        return
    chunk.clear()
    for line in lines:
        data = line.encode(errors="backslashreplace")
        if chunk and len(chunk) + len(data) > limit:
            yield chunk
            chunk = bytearray()
        chunk += data
    yield chunk


def _write_all(descriptor: int, data: bytearray) -> None:
    while data:
        try:
            del data[: os.write(descriptor, data)]
        except BlockingIOError:
            poller = select.poll()
            poller.register(descriptor, select.POLLOUT)
            poller.poll()
