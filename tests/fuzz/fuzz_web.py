"""Coverage-guided fuzzing of base64, framing and path templates, each against a plain twin.

python -m tests.fuzz.fuzz_web -max_total_time=600 -max_len=200
"""

import sys

import atheris

with atheris.instrument_imports(include=["filters.web", "filters.core.base.framing"]):
    from tests.filters.web.checks import check_base64, check_edges, check_template

# Coverage cannot see into a regular expression, so half the bytes stand for a template's tokens.
TOKENS = [
    b"/",
    b"/a",
    b"/*",
    b"/**",
    b"/{x}",
    b"/{y=",
    b"a",
    b"*",
    b"**",
    b"}",
    b":v",
    b"%2F",
    b"AAAA",
    b"AA==",
    b"=",
    b"\0\0\0\0",
]


def check(data):
    choice, script = data[:1], data[1:]
    pieces = [
        b"".join(TOKENS[byte % 16] if byte > 127 else bytes([byte]) for byte in piece)
        for piece in script.split(b"\xff")
    ]
    match int.from_bytes(choice) % 3:
        case 0:
            check_base64(pieces)
        case 1:
            check_edges(pieces)
        case 2:
            check_template(pieces[0].decode(), b"/" + b"".join(pieces[1:]))


if __name__ == "__main__":
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
