"""Many patterns tried on one value in one pass of RE2."""

from collections.abc import Callable, Sequence
from typing import Final

import re2

# A client can choose a value each of whose bytes makes a set work out a new state, which takes a time in
# proportion to the set. So a longer value is left to the patterns one by one.
MAX_VALUE_BYTES: Final = 256
MAX_PATTERNS_PER_SET: Final = 500
MAX_SET_BYTES: Final = 8 << 20  # its program and its states; as much as RE2 allows one regex

_Match = Callable[[bytes], list[int] | None]


class RegexSet:
    """`kind` says what the patterns are.

    `contains`: texts to find. `safe_regex`: regexes for the whole value, by byte. `matches`: regexes to
    search for, in UTF-8, as CEL does. A regex must have passed `compile_regex`, which bounds it.
    """

    def __init__(self, kind: str, patterns: Sequence[bytes]) -> None:
        self._needs_ascii = kind == "matches"
        self._sets: list[_Match] | None = None
        starts = range(0, len(patterns), MAX_PATTERNS_PER_SET)
        try:
            self._sets = [_compile(kind, patterns[at : at + MAX_PATTERNS_PER_SET]) for at in starts]
        except re2.error:
            return  # too large together

    def matching(self, value: bytes) -> list[int] | None:
        """The positions of the patterns that match, in any order. None asks the caller to try them all."""
        sets = self._sets
        if sets is None or len(value) > MAX_VALUE_BYTES or (self._needs_ascii and not value.isascii()):
            return None
        found: list[int] = []
        offset = -1
        for match in sets:
            hits = match(value)
            if hits is None:
                return None
            for hit in hits:
                if hit:
                    found.append(offset + hit)
            offset += MAX_PATTERNS_PER_SET
        return found


def _compile(kind: str, patterns: Sequence[bytes]) -> _Match:
    options = re2.Options()
    options.log_errors, options.never_capture, options.max_mem = False, True, MAX_SET_BYTES
    options.literal = kind == "contains"
    if kind != "matches":
        options.encoding = re2.Options.Encoding.LATIN1
    is_whole = kind == "safe_regex"
    together = re2.Set.FullMatchSet(options) if is_whole else re2.Set.SearchSet(options)
    # RE2 reports running out of memory as no match. The first pattern matches any value, to tell them apart.
    together.Add(b"(?s).*" if is_whole else b"")
    for pattern in patterns:
        together.Add(pattern)
    together.Compile()
    match: _Match = together.Match
    return match
