"""Regexes from config. All are RE2, so matching takes linear time for any pattern and input."""

from typing import Any

import re2
from envoy.type.matcher.v3 import regex_pb2
from xds.type.matcher.v3 import regex_pb2 as xds_regex_pb2

from filters.core.reading.errors import Where

# Envoy's default limit, and gRFC A106's.
MAX_PROGRAM_SIZE = 100


AnyRegexMatcher = regex_pb2.RegexMatcher | xds_regex_pb2.RegexMatcher


class RegexError(ValueError):
    pass


def compile_regex(pattern: str, *, by_byte: bool = False) -> Any:
    """A compiled RE2 pattern that matches bytes: as UTF-8, or else `by_byte`."""
    options = re2.Options()
    if by_byte:
        options.encoding = re2.Options.Encoding.LATIN1
    options.log_errors = False
    try:
        regex = re2.compile(pattern.encode(), options)
    except (re2.error, UnicodeEncodeError) as error:
        detail = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        raise RegexError(f"not a valid RE2 regex: {detail}") from None
    if regex.programsize > MAX_PROGRAM_SIZE:
        raise RegexError(f"the regex has program size {regex.programsize}; the limit is {MAX_PROGRAM_SIZE}")
    return regex


def read_regex(regex_matcher: AnyRegexMatcher, where: Where) -> Any:
    """As in Envoy it goes by byte, or a value that is not UTF-8 would slip past `.*`."""
    if not regex_matcher.regex:
        raise (where / "regex").error("a regex is required")
    try:
        return compile_regex(regex_matcher.regex, by_byte=True)
    except RegexError as error:
        raise (where / "regex").error(str(error)) from None
