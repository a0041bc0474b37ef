"""Base64 that arrives in pieces. gRPC-Web allows padding wherever the sender flushed."""

import binascii
import re

_RUN = re.compile(rb"[^=]+=*|=+")


class Base64Reader:
    """Holds at most three characters."""

    __slots__ = ("_rest",)

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes, end: bool) -> bytes:
        """Raises ValueError for what is not padded base64."""
        data = self._rest + data
        whole = len(data) & ~3
        self._rest = data[whole:]
        if end and self._rest:
            raise ValueError("the text ends in the middle of a group")
        decoded = []
        for run in _RUN.findall(data, 0, whole):
            if len(run) & 3 or run.endswith(b"==="):
                raise ValueError("the padding is out of place")
            decoded.append(binascii.a2b_base64(run, strict_mode=True))
        return b"".join(decoded)
