"""`re.extract`, `re.capture` and `re.captureN`, which Envoy always has."""

import re
from typing import Any

from filters.cel import operators, types
from filters.cel.budget import BYTES_PER_UNIT, Budget
from filters.cel.errors import EvaluationError
from filters.cel.overloads import Overload
from filters.cel.types import STRING
from filters.cel.values import LiteralMap

_REFERENCE = re.compile(rb"\\(.?)", re.DOTALL)


def _groups(budget: Budget, text: bytes, pattern: Any, whole: bool) -> tuple[Any, list[bytes]]:
    """`pattern` is compiled already if it was a literal. A group that took no part is empty."""
    regex = budget.regex(pattern, groups=True) if isinstance(pattern, bytes) else pattern
    text = operators.searchable(text)
    budget.pay_for_search(regex, text, regex.groups)
    match = regex.fullmatch(text) if whole else regex.search(text)
    if match is None:
        raise EvaluationError("the regex does not match")
    if whole and not regex.groups:
        raise EvaluationError("the regex has no group to capture")
    return regex, [match[0], *match.groups(b"")]


def _extract(budget: Budget, text: bytes, pattern: Any, rewrite: bytes) -> bytes:
    groups = _groups(budget, text, pattern, whole=False)[1]

    def expand(reference: re.Match[bytes]) -> bytes:
        name = reference[1]
        if name != b"\\" and not (name.isdigit() and int(name) < len(groups)):
            raise EvaluationError("the rewrite names a group that the regex does not have")
        piece = name if name == b"\\" else groups[int(name)]
        budget.spend(1 + len(piece) // BYTES_PER_UNIT)
        return piece

    return _REFERENCE.sub(expand, budget.scanned(rewrite))


def _capture(budget: Budget, text: bytes, pattern: Any) -> bytes:
    return _groups(budget, text, pattern, whole=True)[1][1]


def _capture_all(budget: Budget, text: bytes, pattern: Any) -> LiteralMap:
    regex, groups = _groups(budget, text, pattern, whole=True)
    names = {number: name for name, number in regex.groupindex.items()}
    return LiteralMap(
        *(part for at in range(1, len(groups)) for part in (names.get(at, b"%d" % at), groups[at]))
    )


_PAIR = (STRING, STRING)
OVERLOADS = [
    Overload("re.extract", "re_extract_string_string_string", (*_PAIR, STRING), STRING, _extract, pays=True),
    Overload("re.capture", "re_capture_string_string", _PAIR, STRING, _capture, pays=True),
    Overload(
        "re.captureN", "re_captureN_string_string", _PAIR, types.map_of(*_PAIR), _capture_all, pays=True
    ),
]
