"""Patterns in which `*` stands for any text, and nothing else is special."""

import re
from fnmatch import fnmatchcase

from config.short.shapes import Json


def fits(pattern: str, text: str) -> bool:
    return fnmatchcase(text, as_glob(pattern))


def as_glob(pattern: str) -> str:
    return re.sub(r"[\[?]", r"[\g<0>]", pattern)


def as_regex(pattern: str, anything: str) -> str:
    return anything.join(map(re.escape, pattern.split("*")))


def path_matchers(pattern: str) -> list[Json]:
    """String matchers for `:path`, of which one must hold. A query gets no request past them."""
    if "*" not in pattern:
        return [{"exact": str(pattern)}, {"prefix": f"{pattern}?"}]
    if pattern.find("*") == len(pattern) - 1:
        return [{"prefix": pattern[:-1] or "/"}]
    return [{"safe_regex": {"google_re2": {}, "regex": as_regex(pattern, "[^?]*") + r"(\?.*)?"}}]
