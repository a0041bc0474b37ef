"""`RegexMatchAndSubstitute`, and other text that config puts into a header."""

import re
from collections.abc import Callable

from envoy.type.matcher.v3.regex_pb2 import RegexMatchAndSubstitute

from filters.core.base.headers import is_valid_value
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.regex import read_regex

FIELDS = Fields({RegexMatchAndSubstitute: "pattern substitution"})

_ESCAPE = re.compile(rb"\\(.?)", re.DOTALL)


def read_substitution(message: RegexMatchAndSubstitute, where: Where) -> Callable[[bytes], bytes]:
    regex = read_regex(message.pattern, where / "pattern")
    template = header_text(message.substitution, where / "substitution")
    for escape in _ESCAPE.findall(template):
        if escape != b"\\" and not (escape.isdigit() and int(escape) <= regex.groups):
            raise (where / "substitution").error(f"after a backslash comes a group from 0 to {regex.groups}")

    def expand(match: re.Match[bytes]) -> bytes:
        return _ESCAPE.sub(lambda e: b"\\" if e[1] == b"\\" else match.group(int(e[1])) or b"", template)

    def substitute(text: bytes) -> bytes:
        pieces, position, last_end = [], 0, -1
        for match in regex.finditer(text):
            start, end = match.span()
            # Unlike Python, RE2 does not take an empty match right after another one.
            if end != last_end:
                pieces += [text[position:start], expand(match)]
                position = last_end = end
        return b"".join(pieces) + text[position:]

    return substitute


def header_text(text: str, where: Where) -> bytes:
    if not is_valid_value(text.encode()):
        raise where.error("this cannot hold a control character")
    return text.encode()
