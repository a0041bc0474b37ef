"""A block of headers or trailers."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Final, TypeVar, overload

from filters.core.base.inline_headers import inline_names

# Name, value and HPACK's "never index" mark: the shape that the codec reads and writes.
Field = tuple[bytes, bytes, bool]
Text = str | bytes
_Default = TypeVar("_Default")

_NAME: Final = re.compile(rb":?[a-z0-9!#$%&'*+.^_`|~-]+")
# Changes exactly the bytes that a value may not hold, which is quicker than searching for them.
_WITHOUT_CONTROLS: Final = bytes(0x3F if (n < 0x20 and n != 0x09) or n == 0x7F else n for n in range(256))

# RFC 9113, 8.2.2: a message with one of these is malformed.
CONNECTION_HEADERS: Final = frozenset(
    {b"connection", b"keep-alive", b"proxy-connection", b"transfer-encoding", b"upgrade"}
)


def to_bytes(text: Text) -> bytes:
    return text if isinstance(text, bytes) else text.encode("utf-8", "surrogateescape")


def to_text(raw: bytes) -> str:
    """Bytes outside UTF-8 become lone surrogates, which `to_bytes` turns back."""
    return raw.decode("utf-8", "surrogateescape")


def is_valid_name(name: bytes) -> bool:
    return _NAME.fullmatch(name) is not None


def is_valid_value(value: bytes) -> bool:
    return value.translate(_WITHOUT_CONTROLS) == value


def size_of(fields: list[Field]) -> int:
    """Of their names and values."""
    size = 0
    for name, value, _ in fields:
        size += len(name) + len(value)
    return size


def lookup_name(name: Text) -> bytes:
    """The key under which `Headers.index` holds a header: lower case, with `host` as `:authority`."""
    key = to_bytes(name).lower()
    return b":authority" if key == b"host" else key


def index_fields(fields: Iterable[Field]) -> dict[bytes, bytes]:
    """Each name's value. Repeats are joined with `,`, and cookies with `; ` (RFC 9113, 8.2.3)."""
    copies: dict[bytes, list[bytes]] = {}
    for name, value, _ in fields:
        copies.setdefault(name, []).append(value)
    return {name: (b"; " if name == b"cookie" else b",").join(values) for name, values in copies.items()}


class Headers:
    """Headers in wire order, with a look-up table beside them.

    The methods take text or bytes and return text. Hot paths read `index` and `fields`, which hold bytes
    under lower-case names; change them only through the methods, which keep the two in step and refuse
    what HTTP/2 cannot carry.

    As in Envoy, the copies of an inline header become one field, and so do the cookies that arrive.
    """

    __slots__ = ("came_with_repeats", "fields", "index")

    def __init__(self, fields: list[Field], index: dict[bytes, bytes] | None = None) -> None:
        """Whoever gives `index` vouches that nothing is left to join."""
        self.fields = fields
        self.index = index_fields(fields) if index is None else index
        self.came_with_repeats = False
        if index is None:
            self._join_copies()

    @classmethod
    def of(cls, pairs: "HeaderPairs" = ()) -> "Headers":
        headers = cls([], {})
        # Not typed as tuples, because compiled code would then refuse the lists that JSON gives.
        rows: Iterable[Sequence[Text]] = pairs.items() if isinstance(pairs, Mapping) else pairs
        for name, value in rows:
            headers.add(name, value)
        headers._join_copies()
        return headers

    @overload
    def get(self, name: Text) -> str | None: ...

    @overload
    def get(self, name: Text, default: _Default) -> str | _Default: ...

    def get(self, name: Text, default: object = None) -> object:
        value = self.index.get(lookup_name(name))
        return default if value is None else to_text(value)

    def get_all(self, name: Text) -> list[str]:
        """Every copy of a header, unjoined."""
        key = lookup_name(name)
        return [to_text(field[1]) for field in self.fields if field[0] == key]

    def add(self, name: Text, value: Text) -> None:
        """Adds a copy after any that exist. A pseudo-header is replaced, and an inline header extended."""
        key, raw = _checked(name, value)
        if key[0] == 0x3A:
            self._put(key, raw)
            return
        earlier = self.index.get(key)
        if key == b"te":
            self._put_te(raw if earlier is None else earlier + b"," + raw)
        elif earlier is None:
            self.fields.append((key, raw, False))
            self.index[key] = raw
        elif key in inline_names(self.index):
            self._put(key, _joined(key, [earlier, raw]))
        else:
            self.fields.append((key, raw, False))
            self.index[key] = earlier + (b"; " if key == b"cookie" else b",") + raw

    def set(self, name: Text, value: Text) -> None:
        """Replaces every copy. Raises ValueError for a name or value that HTTP/2 forbids."""
        key, raw = _checked(name, value)
        if key == b"te":
            self._put_te(raw)
        else:
            self._put(key, raw)

    def put(self, key: bytes, value: bytes) -> None:
        """A cheap `set`, for the proxy's own values under ordinary names, which need no check."""
        fields = self.fields
        if key not in self.index or len(fields) != len(self.index):
            self._put(key, value)
            return
        at = len(fields) - 1
        while fields[at][0] != key:
            at -= 1
        fields[at] = (key, value, False)
        self.index[key] = value

    def remove(self, name: Text) -> None:
        key = lookup_name(name)
        if key == b":authority" and key not in self.index:
            key = b"host"  # in a response it is a header like any other
        if self.index.pop(key, None) is not None:
            self.fields[:] = [field for field in self.fields if field[0] != key]

    def copy(self) -> "Headers":
        return Headers(self.fields.copy(), self.index.copy())

    def items(self) -> list[tuple[str, str]]:
        return [(to_text(name), to_text(value)) for name, value, _ in self.fields]

    def _join_copies(self) -> None:
        index = self.index
        if len(index) == len(self.fields) and index.get(b"cookie") != b"":
            return
        self.came_with_repeats = True
        inline = inline_names(index)
        copies: dict[bytes, list[Field]] = {}
        for field in self.fields:
            if field[0] in inline or field[0] == b"cookie":
                copies.setdefault(field[0], []).append(field)
        fields: list[Field] = []
        for field in self.fields:
            name = field[0]
            if name not in copies:
                fields.append(field)
            elif own := copies[name]:
                copies[name] = []
                index[name] = value = _joined(name, [each[1] for each in own])
                if value or name != b"cookie":
                    # An empty last cookie leaves a space. Rules see it, as in Envoy, but HTTP/2 forbids it.
                    fields.append((name, value.rstrip(b" "), any(each[2] for each in own)))
                else:
                    del index[name]
        self.fields = fields

    def _put_te(self, value: bytes) -> None:
        """Any `te` but `trailers` would make the message malformed (RFC 9113, 8.2.2)."""
        if b"trailers" in [coding.strip() for coding in value.lower().split(b",")]:
            self._put(b"te", b"trailers")
        else:
            self.remove(b"te")

    def _put(self, key: bytes, value: bytes) -> None:
        fields = self.fields
        if key in self.index:
            at = 0
            while fields[at][0] != key:
                at += 1
            fields[at] = (key, value, fields[at][2])
            if len(fields) != len(self.index):
                fields[at + 1 :] = [field for field in fields[at + 1 :] if field[0] != key]
        elif key[0] == 0x3A:
            fields.insert(sum(field[0][0] == 0x3A for field in fields), (key, value, False))
        else:
            fields.append((key, value, False))
        self.index[key] = value

    def __getitem__(self, name: Text) -> str:
        value = self.get(name)
        if value is None:
            raise KeyError(name)
        return value

    def __setitem__(self, name: Text, value: Text) -> None:
        self.set(name, value)

    def __delitem__(self, name: Text) -> None:
        self.remove(name)

    def __contains__(self, name: Text) -> bool:
        return lookup_name(name) in self.index

    def __iter__(self) -> Iterator[str]:
        return map(to_text, list(self.index))

    def __reduce__(self) -> tuple[object, ...]:
        """For the `copy` module, which cannot copy a compiled class by itself."""
        return Headers, (self.fields.copy(), self.index.copy())

    def __repr__(self) -> str:
        return f"Headers({self.items()!r})"


HeaderPairs = Mapping[str, Text] | Iterable[Sequence[Text]]


def _joined(name: bytes, values: list[bytes]) -> bytes:
    if name == b"cookie":
        first = next((at for at, value in enumerate(values) if value), len(values))
        return b"; ".join(values[first:])
    if name == b"te":
        return values[0]
    return b",".join([value for value in values if value])


def _checked(name: Text, value: Text) -> tuple[bytes, bytes]:
    key, raw = lookup_name(name), to_bytes(value).strip(b" \t")
    if not is_valid_name(key) or key in CONNECTION_HEADERS:
        raise ValueError(f"{name!r} is not a header name that HTTP/2 allows")
    if not is_valid_value(raw):
        raise ValueError(f"the value of header {name!r} holds a control character")
    return key, raw
