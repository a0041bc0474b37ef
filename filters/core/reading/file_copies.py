"""The contents of the files that a resource names, as they were when it was read.

A supervisor sends them with the resource. So all workers serve the same bytes, and a new one can start
although a file has since been deleted or broken.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar

Copies = tuple[tuple[str, bytes], ...]

_current: ContextVar[tuple[dict[str, bytes], dict[str, bytes]]] = ContextVar("file_copies")


@contextlib.contextmanager
def using(given: Copies, kept: dict[str, bytes]) -> Iterator[None]:
    """Meanwhile `given` stands in for the disk, and what does come from the disk is put in `kept`."""
    token = _current.set((dict(given), kept))
    try:
        yield
    finally:
        _current.reset(token)


def read(path: str, from_disk: Callable[[], bytes]) -> bytes:
    given, kept = _current.get(({}, {}))
    if path in given:
        return given[path]
    data = kept[path] = _shared(from_disk())
    return data


@functools.lru_cache(maxsize=4)
def _shared(data: bytes) -> bytes:
    """Thousands of clusters may name one bundle of authorities. It is then held, and sent, once."""
    return data
