"""Header changes that config asks for: `HeaderValueOption`, and lists of names to remove."""

from collections.abc import Callable, Sequence

from envoy.config.core.v3.base_pb2 import HeaderValue, HeaderValueOption

from filters.core.base.headers import CONNECTION_HEADERS, Headers, is_valid_value, to_text
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_name
from filters.formats.header_edits import Action, action_of, edit_header, edit_headers
from filters.formats.substitution import parse_format, render_header

HeaderChange = Callable[[Headers, Exchange], None]

FIELDS = Fields(
    {HeaderValueOption: "header append append_action keep_empty_value", HeaderValue: "key value raw_value"}
)

_ONLY_IF_PRESENT_IS = {Action.ADD_IF_ABSENT: False, Action.SET_IF_PRESENT: True}


def apply_changes(changes: Sequence[HeaderChange], headers: Headers, call: Exchange) -> None:
    for change in changes:
        change(headers, call)


def read_addition(option: HeaderValueOption, where: Where) -> HeaderChange:
    """A `HeaderValueOption`, whose value may hold format operators."""
    name, action, value_for = _read_option(option, where)

    def change(headers: Headers, call: Exchange) -> None:
        if (value := value_for(call)) is not None:
            edit_header(headers, action, name, value)

    return change


def read_additions(options: Sequence[HeaderValueOption], where: Where) -> list[HeaderChange]:
    """As in Envoy, each entry sees the headers as they were before the list, and overwriting comes first."""
    if len(options) < 2:
        return read_each(options, where, read_addition)
    entries = [
        (name, action in (Action.ADD, Action.ADD_IF_ABSENT), _ONLY_IF_PRESENT_IS.get(action), value_for)
        for name, action, value_for in read_each(options, where, _read_option)
    ]
    entries.sort(key=lambda entry: entry[1])
    add, overwrite = Action.ADD, Action.SET

    def change(headers: Headers, call: Exchange) -> None:
        edits = [
            (add if adds else overwrite, name, value)
            for name, adds, present, value_for in entries
            if (present is None or present == (name in headers.index))
            and (value := value_for(call)) is not None
        ]
        edit_headers(headers, edits)

    return [change]


def _read_option(
    option: HeaderValueOption, where: Where
) -> tuple[bytes, Action, Callable[[Exchange], bytes | None]]:
    """The name, the action, and the value for a call, which is None if there is nothing to add."""
    name = _changeable_name(option.header.key, where / "header" / "key")
    if name in CONNECTION_HEADERS:
        (where / "header" / "key").warn(
            f"HTTP/2 cannot carry the header {option.header.key!r}; it is left out"
        )
        return name, Action.ADD, lambda call: None
    action = action_of(option)
    if action is None or option.append_action not in HeaderValueOption.HeaderAppendAction.values():
        raise (where / "append_action").error(f"{option.append_action} is not a known action")
    if option.HasField("append") and option.append_action:
        raise where.error("set append or append_action, not both")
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
        value = render_header(parts, call) if constant is None else constant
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
