"""A log that neither a peer nor a fault on every call can flood."""

import logging
from time import monotonic

MAX_CAUSE_LENGTH = 300
MAX_LINE_CHARACTERS = 2000


class SparseLog:
    """Writes at most `lines` in `seconds`, and none twice in a row. The next line counts those dropped."""

    def __init__(
        self, logger: logging.Logger, subject: str = "", *, lines: int = 1, seconds: float = 10.0
    ) -> None:
        self._logger, self._subject, self._lines, self._seconds = logger, subject, lines, seconds
        self._last = ""
        self._period_ends = 0.0
        self._written = self._dropped = 0

    def warn(self, cause: str) -> bool:
        """Logs `subject: cause`. The cause may be a peer's text, so it is cut and quoted."""
        return self.warning(f"{self._subject}: {cause[:MAX_CAUSE_LENGTH]!r}")

    def info(self, line: str) -> bool:
        return self._write(logging.INFO, line, None)

    def warning(self, line: str) -> bool:
        return self._write(logging.WARNING, line, None)

    def error(self, line: str, cause: BaseException | None = None) -> bool:
        return self._write(logging.ERROR, line, cause)

    def _write(self, level: int, line: str, cause: BaseException | None) -> bool:
        """Whether the line was written."""
        line = line[:MAX_LINE_CHARACTERS]
        if (now := monotonic()) >= self._period_ends:
            self._period_ends, self._written, self._last = now + self._seconds, 0, ""
        if line == self._last or self._written >= self._lines:
            self._dropped += 1
            return False
        note = f" (after {self._dropped} lines that were not logged)" if self._dropped else ""
        self._last, self._written, self._dropped = line, self._written + 1, 0
        self._logger.log(level, "%s%s", printable(line), note, exc_info=cause)
        return True


def printable(text: str) -> str:
    """A peer's text as one line of bounded length, with control characters spelled out."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in text[:MAX_LINE_CHARACTERS])
