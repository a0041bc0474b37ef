"""The JA3 and JA4 fingerprints of a TLS hello, which tell one client library from another."""

import hashlib
from collections.abc import Iterable

from proxy.net import hello as hellos
from proxy.net.hello import Hello

_VERSION_NAMES = {0x0304: "13", 0x0303: "12", 0x0302: "11", 0x0301: "10", 0x0300: "s3"}


def ja3(hello: Hello) -> str:
    lists = (
        hello.ciphers,
        hello.extensions,
        hello.numbers(hellos.GROUPS),
        hello.listed(hellos.POINT_FORMATS, 1),
    )
    text = ",".join([str(hello.version), *("-".join(map(str, _real(codes))) for codes in lists)])
    return hashlib.md5(text.encode(), usedforsecurity=False).hexdigest()


def ja4(hello: Hello) -> str:
    ciphers, extensions = _real(hello.ciphers), _real(hello.extensions)
    version = _VERSION_NAMES.get(max(_real(hello.versions), default=hello.version), "00")
    protocol = next(iter(hello.protocols), "").encode("latin-1")
    ends = protocol[:1] + protocol[-1:] or b"00"
    start = (
        f"t{version}{'d' if hellos.SERVER_NAME in hello.extensions else 'i'}"
        f"{min(len(ciphers), 99):02}{min(len(extensions), 99):02}"
        f"{ends.decode() if ends.isalnum() else ends.hex()[::3]}"
    )
    others = _in_hex(sorted(set(extensions) - {hellos.SERVER_NAME, hellos.PROTOCOLS}))
    if others and (signatures := _in_hex(_real(hello.numbers(hellos.SIGNATURES)))):
        others += f"_{signatures}"
    return f"{start}_{_digest(_in_hex(sorted(ciphers)))}_{_digest(others)}"


def _real(codes: Iterable[int]) -> list[int]:
    """Without GREASE (RFC 8701)."""
    return [code for code in codes if code & 0x0F0F != 0x0A0A or code >> 8 != code & 0xFF]


def _in_hex(codes: Iterable[int]) -> str:
    return ",".join(f"{code:04x}" for code in codes)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12] if text else "0" * 12
