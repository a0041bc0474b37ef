"""One pass of a regex over all the copies of a header, set out as lines. No header value holds a newline.

A call into RE2 costs far more than the bytes that it reads, so a client could multiply a list's cost by
repeating a header.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import re2

MAX_CACHED_PATTERNS = 2048
_FEWEST_COPIES = 4
# What means the ends of the whole text, may match a newline, or may quote what follows the pattern.
_NOT_BY_LINE = re.compile(rb"\\[AzCQ]|\(\?[a-zA-Z]*-")


def some_copy_matches(pattern: bytes, copies: Sequence[bytes]) -> bool | None:
    """As a `RegexMatcher` does: whole, and by byte. None asks the caller to try each copy."""
    regex = _by_line(pattern, True) if len(copies) >= _FEWEST_COPIES else None
    return None if regex is None else regex.search(b"\n".join(copies)) is not None


def some_copy_has(pattern: bytes, copies: Sequence[bytes]) -> bool | None:
    """The same for CEL's `matches`, which searches, in UTF-8."""
    regex = _by_line(pattern, False) if len(copies) >= _FEWEST_COPIES else None
    if regex is None:
        return None
    return regex.search(b"\n".join(copies).decode(errors="replace").encode()) is not None


@lru_cache(MAX_CACHED_PATTERNS)
def _by_line(pattern: bytes, is_whole: bool) -> Any:
    """The pattern has passed `compile_regex`, so its size is bounded."""
    if _NOT_BY_LINE.search(pattern):
        return None
    options = re2.Options()
    options.never_nl = options.never_capture = True
    options.log_errors = False
    if is_whole:
        options.encoding = re2.Options.Encoding.LATIN1
    try:
        return re2.compile(b"(?m)^(?:%b)$" % pattern if is_whole else b"(?m)" + pattern, options)
    except re2.error:
        return None
