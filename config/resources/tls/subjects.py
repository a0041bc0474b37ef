"""A certificate's subject, spelled as Envoy spells it (RFC 2253), since policies match on that text."""

import contextlib
import ssl

from config.resources.tls.der import Value

COMMON_NAME = "2.5.4.3"

# The attributes that BoringSSL has a name for. OpenSSL has the same names, and more.
_NAMED = frozenset(
    [f"2.5.4.{arc}" for arc in (*range(3, 55), 65, 72)]
    + [f"1.2.840.113549.1.9.{arc}" for arc in range(1, 10)]
    + [f"0.9.2342.19200300.100.1.{arc}" for arc in range(1, 57) if arc != 44]
)
_ENCODINGS = {12: "utf-8", 28: "utf-32-be", 30: "utf-16-be"} | dict.fromkeys((18, 19, 20, 22, 26), "latin-1")
_ESCAPES = [
    "\\" + chr(byte) if chr(byte) in ',+"\\<>;' else chr(byte) if 0x20 <= byte < 0x7F else f"\\{byte:02X}"
    for byte in range(256)
]


def read_attributes(name: Value) -> list[list[tuple[str, Value]]]:
    """The OIDs and values of each of the name's components."""
    return [[(kind.oid, value) for kind, value in (a.parts for a in group.parts)] for group in name.parts]


def text_of(value: Value) -> str | None:
    with contextlib.suppress(KeyError, UnicodeError):
        return value.content.decode(_ENCODINGS[value.tag])
    return None


def spell_subject(name: Value) -> str:
    groups = reversed(read_attributes(name))
    return ",".join("+".join(_spell(*attribute) for attribute in reversed(group)) for group in groups)


def _spell(oid: str, value: Value) -> str:
    word, text = oid, None
    if oid in _NAMED:
        with contextlib.suppress(ValueError):
            word, text = ssl._ASN1Object(oid).shortname, text_of(value)
    if text is None:
        return f"{word}=#{value.encoded.hex().upper()}"
    spelled = [_ESCAPES[byte] for byte in text.encode()]
    if text.startswith(("#", " ")):
        spelled[0] = "\\" + text[0]
    if text.endswith(" "):
        spelled[-1] = "\\ "
    return f"{word}={''.join(spelled)}"
