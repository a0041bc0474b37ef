"""A converted call has two spellings for a filter that config placed before the converter.

A test of the path, the method or the content type holds if it holds for either. So a rule on a gRPC method
covers the method's URLs, a rule on a URL still works, and `not` excludes both.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from filters.core.base.call import Call
from filters.matcher.predicates import Value, fixed_start

_cached_start = lru_cache(maxsize=256)(fixed_start)


@contextmanager
def as_sent(call: Call) -> Iterator[None]:
    """Inputs read the client's own spelling meanwhile."""
    index, sent = call.request_headers.index, call.as_sent or {}
    converted = {name: index.pop(name) for name in sent if name in index}
    index.update(sent)
    try:
        yield
    finally:
        for name in sent:
            del index[name]
        index.update(converted)


def can_grant(value: bytes) -> bool:
    """A URL that could pass for a gRPC path is no reason to allow the method that it really leads to."""
    return not value.startswith(b"/") or b"." not in value.split(b"/", 2)[1]


def is_anchored(predicate: Value) -> bool:
    """The client chooses the rest of a URL freely, so only a test of its start can allow."""
    if predicate.kind == "safe_regex":
        return len(_cached_start(predicate.pattern)) > 1 or predicate.input.header == b":method"
    return predicate.kind in ("exact", "prefix")
