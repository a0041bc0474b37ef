"""The usual call in a few look-ups: it has one token, in a header, and that token is in the cache.

It only ever lets a call through, and only one that an `Attempt` would. Any other call takes the long way.
"""

import time

from filters.core.base.call import Call
from filters.core.base.credentials import InQuery
from filters.jwt.attempt import Passed
from filters.jwt.places import AfterPrefix
from filters.jwt.provider import Audiences, Provider

_QUERY_MARK = ord("?")  # `in` is much quicker with a number


class Shortcut:
    __slots__ = ("_audiences", "_place", "_provider")

    def __init__(self, provider: Provider, place: AfterPrefix, audiences: Audiences) -> None:
        self._provider, self._place, self._audiences = provider, place, audiences

    def find(self, call: Call) -> Passed | None:
        index, place, provider = call.request_headers.index, self._place, self._provider
        value = index.get(place.name)
        if value is None or not value.startswith(place.prefix) or _QUERY_MARK in index.get(b":path", b""):
            return None
        if call.as_sent and b"?" in call.as_sent.get(b":path", b""):
            return None
        # Joined copies have a comma, which no cached token has.
        text = value[len(place.prefix) :]
        known = provider.cache.get(text)
        if (
            known is None
            or known.keys is not provider.keys.current
            or not known.starts <= time.time() < known.ends
        ):
            return None
        if self._audiences and self._audiences.isdisjoint(known.audiences):
            return None
        provider.cache.move_to_end(text)
        return place, text, known


def shortcut_for(provider: Provider, audiences: Audiences) -> Shortcut | None:
    places = [place for place in provider.places if not isinstance(place, InQuery)]
    if provider.cache_size and len(places) == 1 and isinstance(places[0], AfterPrefix):
        return Shortcut(provider, places[0], audiences)
    return None
