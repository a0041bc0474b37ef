"""Regexes from config. All are RE2, so matching takes linear time for any pattern and input."""

from typing import Any

import re2

from filters.errors import Where

# Envoy's default limit, and gRFC A106's.
MAX_PROGRAM_SIZE = 100


class RegexError(ValueError):
    pass


def compile_regex(pattern: str, max_program_size: int | None = MAX_PROGRAM_SIZE) -> Any:
    """A compiled RE2 pattern that matches bytes."""
    options = re2.Options()
    options.log_errors = False
    try:
        regex = re2.compile(pattern.encode(), options)
    except (re2.error, UnicodeEncodeError) as error:
        detail = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        raise RegexError(f"not a valid RE2 regex: {detail}") from None
    if max_program_size is not None and regex.programsize > max_program_size:
        raise RegexError(f"the regex has program size {regex.programsize}; the limit is {max_program_size}")
    return regex


def read_regex(regex_matcher: Any, where: Where) -> Any:
    """Compiles a `RegexMatcher`, Envoy's or xDS's."""
    if not regex_matcher.regex:
        raise (where / "regex").error("a regex is required")
    try:
        return compile_regex(regex_matcher.regex)
    except RegexError as error:
        raise (where / "regex").error(str(error)) from None
