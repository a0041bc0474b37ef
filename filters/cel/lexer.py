"""CEL's tokens, and the values of its string and bytes literals."""

import re
from typing import NamedTuple

from filters.cel.errors import CompileError
from filters.cel.tree import MAX_TEXT_LENGTH
from filters.cel.values import Blob

_TOKEN = re.compile(
    r"""
    (?:[\t\n\f\r ]+|//[^\n]*)*+
    (?: (?P<raw>[bB]?[rR](?:'''.*?'''|\"\"\".*?\"\"\"|'[^'\r\n]*'|"[^"\r\n]*"))
      | (?P<quoted>[bB]?(?:'''(?:\\.|[^\\])*?'''|\"\"\"(?:\\.|[^\\])*?\"\"\"
                          |'(?:\\.|[^\\'\r\n])*+'|"(?:\\.|[^\\"\r\n])*+"))
      | (?P<word>[_a-zA-Z][_a-zA-Z0-9]*)
      | (?P<double>[0-9]*\.[0-9]+(?:[eE][+-]?[0-9]+)?|[0-9]+[eE][+-]?[0-9]+)
      | (?P<integer>(?:0x[0-9a-fA-F]+|[0-9]+)[uU]?)
      | (?P<symbol>&&|\|\||[<>=!]=|[-+*/%<>!?:.,()\[\]{}])
      | (?P<backquoted>`[-_a-zA-Z0-9./ ]+`)
      | (?P<end>\Z)
      | (?P<stray>.)
    )""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(
    rb"\\(?:([xX]H{2}|u[dD][89abAB]H{2}\\u[dD][c-fC-F]H{2}|uH{4}|UH{8})|([0-3][0-7]{2})|(.))".replace(
        b"H", b"[0-9a-fA-F]"
    ),
    re.DOTALL,
)
_SIMPLE_ESCAPES = dict(zip(b"abfnrtv\\?\"'`", b"\a\b\f\n\r\t\v\\?\"'`", strict=True))
_STRAY_HINTS = {
    "'": "this string is never closed",
    '"': "this string is never closed",
    "=": "unexpected '='; did you mean '=='?",
    "&": "unexpected '&'; did you mean '&&'?",
    "|": "unexpected '|'; did you mean '||'?",
}


class Token(NamedTuple):
    kind: str  # a group's name in the pattern above
    text: str
    offset: int


def tokenize(text: str) -> list[Token]:
    """The last token is of kind `end`."""
    if len(text) > MAX_TEXT_LENGTH:
        raise CompileError(f"the expression is {len(text)} characters long; the limit is {MAX_TEXT_LENGTH}")
    tokens = []
    for match in _TOKEN.finditer(text):
        kind = match.lastgroup or ""
        token = Token(kind, match[kind], match.start(kind))
        if kind == "stray":
            cause = _STRAY_HINTS.get(token.text, f"unexpected character {token.text!r}")
            raise CompileError(cause, offset=token.offset)
        tokens.append(token)
    return tokens


def string_value(token: Token) -> bytes:
    """A `Blob` for a bytes literal."""
    quoted = token.text.lstrip("bBrR")
    is_bytes = token.text[0] in "bB"
    quotes = 3 if len(quoted) >= 6 and quoted.startswith(quoted[0] * 3) else 1

    def unescape(match: re.Match[bytes]) -> bytes:
        hexadecimal, octal, simple = match.groups()
        if simple is not None:
            if simple[0] not in _SIMPLE_ESCAPES:
                raise ValueError("has an unknown escape; for a regex, write r'...' or double the backslash")
            return bytes([_SIMPLE_ESCAPES[simple[0]]])
        code = int(octal, 8) if octal else int(hexadecimal[1:].replace(b"\\u", b""), 16)
        if is_bytes:
            if hexadecimal and hexadecimal[0] in b"uU":
                raise ValueError("is of bytes, so it cannot have a Unicode escape")
            return bytes([code])
        if b"\\u" in (hexadecimal or b""):  # a surrogate pair
            return code.to_bytes(4).decode("utf-16-be").encode()
        if code > 0x10FFFF or 0xD800 <= code <= 0xDFFF:
            raise ValueError("has an escape that is not a Unicode character")
        return chr(code).encode()

    try:
        body = quoted[quotes:-quotes].encode().replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if token.kind == "quoted":
            body = _ESCAPE.sub(unescape, body)
    except UnicodeEncodeError:
        raise CompileError("this literal is not valid Unicode", offset=token.offset) from None
    except ValueError as error:
        raise CompileError(f"this literal {error}", offset=token.offset) from None
    return Blob(body) if is_bytes else body
