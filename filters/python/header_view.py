"""Headers as a hook sees them. Everything here without an underscore is public for ever."""

from collections.abc import Iterator, MutableMapping
from typing import Any

from filters.core.base.headers import Headers, lookup_name, to_bytes
from filters.core.reading.mutation_rules import is_well_formed


class HeaderView(MutableMapping[str, str]):
    """A dict of strings whose keys ignore case. Repeats read as one value, joined with commas."""

    __slots__ = ("_headers",)

    def __init__(self, headers: Headers) -> None:
        self._headers = headers

    def get(self, name: str, default: Any = None) -> Any:
        value = self._headers.get(name)
        return default if value is None else value

    def get_all(self, name: str) -> list[str]:
        return self._headers.get_all(name)

    def add(self, name: str, value: str) -> None:
        self._check(name, value)
        self._headers.add(name, value)

    def __getitem__(self, name: str) -> str:
        return self._headers[name]

    def __setitem__(self, name: str, value: str) -> None:
        self._check(name, value)
        self._headers.set(name, value)

    def __delitem__(self, name: str) -> None:
        """The client decides what is there, so removing what is absent is no error."""
        if lookup_name(name).startswith(b":"):
            raise ValueError(f"the header {name!r} cannot be removed")
        self._headers.remove(name)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self._headers

    def __iter__(self) -> Iterator[str]:
        return iter(self._headers)

    def __len__(self) -> int:
        return len(self._headers.index)

    def __repr__(self) -> str:
        return repr(dict(self))

    def _check(self, name: str, value: str) -> None:
        if not isinstance(value, str):
            raise TypeError(f"the value of header {name!r} must be a str, not {type(value).__name__}")
        key = lookup_name(name)
        if key.startswith(b":") and not (key in self._headers.index and is_well_formed(key, to_bytes(value))):
            raise ValueError(f"{name!r} cannot be set to {value!r} here")
