"""Header changes that config asks for: `HeaderValueOption`, and lists of names to remove."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from envoy.config.core.v3.base_pb2 import HeaderValue, HeaderValueOption

from filters.core.base.headers import CONNECTION_HEADERS, Headers, is_valid_value, to_bytes, to_text
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_name
from filters.formats.substitution import parse_format, render

HeaderChange = Callable[[Headers, Exchange], None]

FIELDS = Fields(
    {HeaderValueOption: "header append append_action keep_empty_value", HeaderValue: "key value raw_value"}
)

_APPEND = HeaderValueOption.APPEND_IF_EXISTS_OR_ADD
_IF_ABSENT = HeaderValueOption.ADD_IF_ABSENT
_OVERWRITE = HeaderValueOption.OVERWRITE_IF_EXISTS_OR_ADD
_IF_PRESENT = HeaderValueOption.OVERWRITE_IF_EXISTS

_CONTROL_CHARACTER = re.compile(rb"[\x00-\x08\x0a-\x1f\x7f]")


def apply_action(headers: Headers, name: bytes, value: bytes, action: int) -> None:
    """Carries out a `HeaderValueOption.HeaderAppendAction`."""
    if action == _APPEND:
        headers.add(name, value)
    elif action == _OVERWRITE or (name in headers) == (action == _IF_PRESENT):
        headers.set(name, value)


def read_addition(option: Any, where: Where) -> HeaderChange:
    """A `HeaderValueOption`, whose value may hold format operators."""
    name, action, value_for = _read_option(option, where)

    def change(headers: Headers, call: Exchange) -> None:
        if (value := value_for(call)) is not None:
            apply_action(headers, name, value, action)

    return change


def read_additions(options: Sequence[Any], where: Where) -> list[HeaderChange]:
    """As in Envoy, each entry sees the headers as they were before the list, and overwriting comes first."""
    if len(options) < 2:
        return read_each(options, where, read_addition)
    entries = read_each(options, where, _read_option)

    def change(headers: Headers, call: Exchange) -> None:
        to_set, to_add = [], []
        for name, action, value_for in entries:
            if (value := value_for(call)) is None:
                continue
            if action == _APPEND or (action == _IF_ABSENT and name not in headers.index):
                to_add.append((name, value))
            elif action == _OVERWRITE or (action == _IF_PRESENT and name in headers.index):
                to_set.append((name, value))
        for name, value in to_set:
            headers.set(name, value)
        for name, value in to_add:
            headers.add(name, value)

    return [change]


def _read_option(option: Any, where: Where) -> tuple[bytes, int, Callable[[Exchange], bytes | None]]:
    """The name, the action, and the value for a call, which is None if there is nothing to add."""
    name = _changeable_name(option.header.key, where / "header" / "key")
    if name in CONNECTION_HEADERS:
        raise (where / "header" / "key").error(f"HTTP/2 cannot carry the header {option.header.key!r}")
    action = option.append_action
    if action not in HeaderValueOption.HeaderAppendAction.values():
        raise (where / "append_action").error(f"{action} is not a known action")
    if option.HasField("append"):
        if action:
            raise where.error("set append or append_action, not both")
        action = action if option.append.value else _OVERWRITE
    if option.header.raw_value and option.header.value:
        raise (where / "header").error("set value or raw_value, not both")
    raw = option.header.raw_value or option.header.value.encode()
    if not is_valid_value(raw):
        raise (where / "header" / "value").error("a header value cannot hold a control character")
    parts = parse_format(to_text(raw), where / "header" / "value")
    is_constant = all(isinstance(part, str) for part in parts)
    constant = raw.replace(b"%%", b"%") if is_constant else None
    keep_empty = option.keep_empty_value

    def value_for(call: Exchange) -> bytes | None:
        value = _CONTROL_CHARACTER.sub(b" ", to_bytes(render(parts, call))) if constant is None else constant
        return value if value or keep_empty else None

    return name, action, value_for


def read_removal(name: str, where: Where) -> HeaderChange:
    key = _changeable_name(name, where)
    return lambda headers, call: headers.remove(key)


def _changeable_name(name: str, where: Where) -> bytes:
    key = read_header_name(name, where)
    if key.startswith(b":"):
        raise where.error("pseudo-headers and host cannot be changed here")
    return key
