"""Warnings about something that can happen on every call."""

import logging
from time import monotonic

SECONDS_BETWEEN_WARNINGS = 10
MAX_CAUSE_LENGTH = 300


class SparseLog:
    """Logs `subject: cause` now and then. The cause may be a peer's text, so it is cut and quoted."""

    def __init__(self, logger: logging.Logger, subject: str) -> None:
        self._logger = logger
        self._subject = subject
        self._next = 0.0

    def warn(self, cause: str) -> None:
        if (now := monotonic()) >= self._next:
            self._next = now + SECONDS_BETWEEN_WARNINGS
            self._logger.warning("%s: %r", self._subject, cause[:MAX_CAUSE_LENGTH])
