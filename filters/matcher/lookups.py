"""From a value to the entries whose key it fits, without trying each key."""

from collections.abc import Mapping
from typing import Final, Generic, TypeVar

from filters.core.reading.regex_sets import RegexSet
from filters.matcher.prefixes import PrefixSearch

_T = TypeVar("_T")

# A call into RE2 costs about as much as looking for this many texts one by one.
_MOST_TEXTS_TRIED: Final = 16

# The kinds whose look-up reads the whole value.
SCANNING_KINDS: Final = ("contains", "safe_regex", "matches")


class LookUp(Generic[_T]):
    def find(self, value: bytes) -> tuple[_T, ...]:
        """Every entry whose key fits. Where the keys are regexes, there may be others among them."""
        raise NotImplementedError


def look_up_by(kind: str, ignore_case: bool, entries: Mapping[bytes, _T]) -> LookUp[_T]:
    """With `ignore_case`, the keys are in lower case."""
    if ignore_case:
        return _InLowerCase(look_up_by(kind, False, entries))
    if kind == "exact":
        return _Exact(entries)
    if kind == "prefix":
        return _Prefixes(entries)
    if kind == "suffix":
        return _Suffixes(entries)
    return _Texts(entries) if kind == "contains" else _Regexes(kind, entries)


class _InLowerCase(LookUp[_T]):
    def __init__(self, inner: LookUp[_T]) -> None:
        self._inner = inner

    def find(self, value: bytes) -> tuple[_T, ...]:
        return self._inner.find(value.lower())


class _Exact(LookUp[_T]):
    def __init__(self, entries: Mapping[bytes, _T]) -> None:
        self._entries: dict[bytes, tuple[_T, ...]] = {key: (entry,) for key, entry in entries.items()}
        self._nothing: tuple[_T, ...] = ()

    def find(self, value: bytes) -> tuple[_T, ...]:
        return self._entries.get(value, self._nothing)


class _Prefixes(LookUp[_T]):
    def __init__(self, entries: Mapping[bytes, _T]) -> None:
        self._search = PrefixSearch(entries)

    def find(self, value: bytes) -> tuple[_T, ...]:
        return self._search.find(value)


class _Suffixes(LookUp[_T]):
    """A suffix is a prefix read backwards."""

    def __init__(self, entries: Mapping[bytes, _T]) -> None:
        self._search = PrefixSearch({key[::-1]: entry for key, entry in entries.items()})

    def find(self, value: bytes) -> tuple[_T, ...]:
        return self._search.find(value[::-1])


class _Texts(LookUp[_T]):
    def __init__(self, entries: Mapping[bytes, _T]) -> None:
        self._texts, self._entries = list(entries), list(entries.values())
        self._set = RegexSet("contains", self._texts) if len(entries) > _MOST_TEXTS_TRIED else None

    def find(self, value: bytes) -> tuple[_T, ...]:
        hits = None if self._set is None else self._set.matching(value)
        if hits is None:
            hits = [at for at, text in enumerate(self._texts) if value.find(text) >= 0]
        return tuple([self._entries[at] for at in hits])


class _Regexes(LookUp[_T]):
    def __init__(self, kind: str, entries: Mapping[bytes, _T]) -> None:
        self._entries: tuple[_T, ...] = tuple(entries.values())
        self._set = RegexSet(kind, list(entries)) if len(entries) > 1 else None

    def find(self, value: bytes) -> tuple[_T, ...]:
        hits = None if self._set is None else self._set.matching(value)
        return self._entries if hits is None else tuple([self._entries[at] for at in hits])
