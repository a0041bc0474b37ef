"""Random UUIDs for `x-request-id`, made in batches: `uuid.uuid4` would cost a tenth of a call."""

import os
from binascii import hexlify
from typing import Final

_BATCH = 512
_WIDTH = 38  # a UUID and two spaces, which is a whole number of random bytes
_VARIANTS = bytes.maketrans(b"0123456789abcdef", b"89ab" * 4)
_FIXED = {8: b"-", 13: b"-", 14: b"4", 18: b"-", 23: b"-", 36: b" ", 37: b" "}

_unused: Final[list[bytes]] = []


def new_request_id() -> bytes:
    if not _unused:
        text = bytearray(hexlify(os.urandom(_BATCH * _WIDTH // 2)))
        for position, fixed in _FIXED.items():
            text[position::_WIDTH] = fixed * _BATCH
        text[19::_WIDTH] = text[19::_WIDTH].translate(_VARIANTS)
        _unused.extend(bytes(text).split())
    return _unused.pop()
