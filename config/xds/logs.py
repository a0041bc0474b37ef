"""A log that a peer cannot flood."""

import logging
import time

MAX_LINES_PER_MINUTE = 20
MAX_LINE_CHARACTERS = 2000


class QuietLog:
    """Drops a line that repeats the last one, and those past a quota. The next line counts them."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._last = ""
        self._minute_ends = 0.0
        self._written = self._dropped = 0

    def info(self, line: str) -> None:
        self._write(logging.INFO, line)

    def warning(self, line: str) -> None:
        self._write(logging.WARNING, line)

    def error(self, line: str, cause: Exception) -> None:
        self._write(logging.ERROR, line, cause)

    def _write(self, level: int, line: str, cause: Exception | None = None) -> None:
        line = line[:MAX_LINE_CHARACTERS]
        if (now := time.monotonic()) >= self._minute_ends:
            self._minute_ends, self._written, self._last = now + 60, 0, ""
        if line == self._last or self._written >= MAX_LINES_PER_MINUTE:
            self._dropped += 1
            return
        note = f" (after {self._dropped} lines that were not logged)" if self._dropped else ""
        self._last, self._written, self._dropped = line, self._written + 1, 0
        self._logger.log(level, "%s%s", printable(line), note, exc_info=cause)


def printable(text: str) -> str:
    """A peer's text as one line of bounded length, with control characters spelled out."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text[:MAX_LINE_CHARACTERS])
