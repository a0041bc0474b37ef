"""Work on large messages in pieces, since one call into C holds the GIL from start to end."""

import hashlib
from collections.abc import Iterator
from heapq import merge
from itertools import islice
from typing import Any

from google.protobuf.message import Message

from filters.core.reading.fields import is_map

_KEYS_SORTED_AT_ONCE = 5000
# From a matcher down to the rules of its list or map.
_LEVELS_TAKEN_APART = 2


def sorted_keys(entries: Any) -> Iterator[str]:
    keys, runs = iter(entries), []
    while run := sorted(islice(keys, _KEYS_SORTED_AT_ONCE)):
        runs.append(run)
    return merge(*runs)


def fingerprint(message: Message) -> bytes:
    """The same for equal messages, and for no others."""
    digest = hashlib.sha256()
    for piece in _pieces(message, _LEVELS_TAKEN_APART):
        digest.update(b"%d:%b" % (len(piece), piece))
    return digest.digest()


def _pieces(message: Message, levels: int) -> Iterator[bytes]:
    fields = message.ListFields()
    yield repr([(field.number, len(value) if field.is_repeated else 1) for field, value in fields]).encode()
    for field, value in fields:
        if field.message_type is None:
            yield repr(value).encode()
        elif is_map(field):
            for key in sorted_keys(value):
                yield key.encode()
                yield _whole(value[key])
        elif field.is_repeated:
            yield from map(_whole, value)
        elif levels:
            yield from _pieces(value, levels - 1)
        else:
            yield _whole(value)


def _whole(message: Message) -> bytes:
    return message.SerializeToString(deterministic=True)
