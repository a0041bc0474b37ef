"""Regexes from config. All are RE2, so matching takes linear time for any pattern and input.

Compiling does not, and RE2 tells a program's size only afterwards. So a pattern is first held to limits on
its text, and then compiled in so little memory that RE2 gives up early on one that is far too large.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import re2
from envoy.type.matcher.v3 import regex_pb2
from xds.type.matcher.v3 import regex_pb2 as xds_regex_pb2

from filters.core.reading import runtime
from filters.core.reading.errors import Where

# Envoy's default limit, and gRFC A106's.
MAX_PROGRAM_SIZE = 100
# However high the runtime sets the limit. Control planes set it to billions.
HIGHEST_PROGRAM_SIZE = 100_000
MAX_PATTERN_BYTES = 8192
MAX_REPEATS = 10_000
MAX_UNICODE_CLASSES = 50
# By byte a class may take one instruction, so more fit into a program.
MAX_UNICODE_CLASSES_BY_BYTE = 200
# But RE2 then folds its case one code point at a time, which takes 10 ms for all letters.
MAX_FOLDED_LARGE_CLASSES = 8
MAX_CACHED_REGEXES = 64
# Room for a dozen times as many instructions as may be left once RE2 has tidied them.
_TRIAL_BYTES_PER_INSTRUCTION = 160

_COUNTED_REPEAT = re.compile(rb"(?<!\\x)\{(\d{1,9})(?:,(\d{0,9}))?\}")
_LARGE_CLASS = re.compile(rb"\\[pP](?:[LCS]|\{\^?(?:[LCS][os]?|Any|Common|Han|Hangul|Tangut)\})")
_IGNORES_CASE = re.compile(rb"\(\?[msU]*i")

AnyRegexMatcher = regex_pb2.RegexMatcher | xds_regex_pb2.RegexMatcher


class RegexError(ValueError):
    pass


def compile_regex(
    pattern: str, *, by_byte: bool = False, groups: bool = True, limit: int = MAX_PROGRAM_SIZE
) -> Any:
    """A compiled RE2 pattern that matches bytes: as UTF-8, or else `by_byte`. `groups` slow it."""
    try:
        text = pattern.encode()
    except UnicodeEncodeError as error:
        raise RegexError(f"not a valid RE2 regex: {error}") from None
    if len(text) > (longest := MAX_PATTERN_BYTES * _scale(limit)):
        raise RegexError(f"the regex has {len(text)} bytes; the limit is {longest}")
    regex = _regex_or_fault(text, by_byte, groups, limit)
    if isinstance(regex, str):
        raise RegexError(regex)
    return regex


def compile_work(pattern: bytes) -> int:
    """About what compiling costs, in thirds of a microsecond."""
    repeats, classes = _dear_parts(pattern[:MAX_PATTERN_BYTES])
    return len(pattern) + 2 * repeats + 300 * classes


def read_regex(regex_matcher: AnyRegexMatcher, where: Where, *, groups: bool = True) -> Any:
    """As in Envoy it goes by byte, or a value that is not UTF-8 would slip past `.*`."""
    if not regex_matcher.regex:
        raise (where / "regex").error("a regex is required")
    limit = program_size_limit()
    if isinstance(regex_matcher, regex_pb2.RegexMatcher):
        engine = regex_matcher.google_re2
        if engine.HasField("max_program_size"):  # in Envoy it replaces the runtime's, whatever the proto says
            limit = min(engine.max_program_size.value, HIGHEST_PROGRAM_SIZE)
    try:
        regex = compile_regex(regex_matcher.regex, by_byte=True, groups=groups, limit=limit)
    except RegexError as error:
        raise (where / "regex").error(str(error)) from None
    if regex.programsize > (level := runtime.number("re2.max_program_size.warn_level", limit)):
        (where / "regex").warn(
            f"the regex has program size {regex.programsize}, over the warn_level of {level}"
        )
    return regex


def match_test(regex: Any, *, is_whole: bool) -> Callable[[bytes], bool]:
    """Whether it matches a whole value, or else some part. This skips re2's wrapper, which costs the most."""
    try:
        match, anchor = regex._regexp.Match, re2._Anchor.ANCHOR_BOTH if is_whole else re2._Anchor.UNANCHORED
    except AttributeError:  # in a later re2
        find = regex.fullmatch if is_whole else regex.search
        return lambda value: find(value) is not None
    return lambda value: match(anchor, value, 0, len(value))[0][0] >= 0


def program_size_limit() -> int:
    """Of the regexes in config. Those in CEL keep the default."""
    return min(runtime.number("re2.max_program_size.error_level", MAX_PROGRAM_SIZE), HIGHEST_PROGRAM_SIZE)


# Faults are remembered too: many rules may take their pattern from one header.
@lru_cache(MAX_CACHED_REGEXES)
def _regex_or_fault(pattern: bytes, by_byte: bool, groups: bool, limit: int) -> Any:
    too_large = f"the regex has a program size far over the limit, which is {limit}"
    scale = _scale(limit)
    repeats, classes = _dear_parts(pattern)
    if repeats > MAX_REPEATS * scale:
        return too_large
    if classes > (most := (MAX_UNICODE_CLASSES_BY_BYTE if by_byte else MAX_UNICODE_CLASSES) * scale):
        return f"the regex has {classes} Unicode classes; the limit is {most}"
    folded = len(_LARGE_CLASS.findall(pattern)) if by_byte and _IGNORES_CASE.search(pattern) else 0
    if folded > (most := MAX_FOLDED_LARGE_CLASSES * scale):
        return f"the regex has {folded} large Unicode classes beside (?i); the limit is {most}"
    options = re2.Options()
    if by_byte:
        options.encoding = re2.Options.Encoding.LATIN1
    options.log_errors = False
    memory = options.max_mem
    options.max_mem = min(memory, _TRIAL_BYTES_PER_INSTRUCTION * MAX_PROGRAM_SIZE * scale)
    try:
        size = re2.compile(pattern, options).programsize
        if size > limit:
            return f"the regex has program size {size}; the limit is {limit}"
        # Matching needs the memory, for its table of states.
        options.max_mem, options.never_capture = memory, not groups
        return re2.compile(pattern, options)
    except re2.error as error:
        detail = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else str(error)
        return too_large if detail.startswith("pattern too large") else f"not a valid RE2 regex: {detail}"


def _scale(limit: int) -> int:
    """The other limits grow with that on the program's size."""
    return max(1, -(-limit // MAX_PROGRAM_SIZE))


def _dear_parts(pattern: bytes) -> tuple[int, int]:
    """What the counts of `{n,m}` add up to, and how many Unicode classes there are. RE2 spells both out."""
    text = pattern.replace(b"\\\\", b"_")
    # RE2 refuses a count over 1,000 by itself, in better words.
    repeats = sum(min(1000, int(most or least)) for least, most in _COUNTED_REPEAT.findall(text))
    return repeats, text.count(b"\\p") + text.count(b"\\P")
