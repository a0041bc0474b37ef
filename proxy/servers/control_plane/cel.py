"""Turning CEL text into checked expressions, which is the only form that every xDS client takes."""

from collections.abc import Iterator

from google.protobuf import any_pb2
from google.protobuf.message import Message
from xds.type.v3.cel_pb2 import CelExpression

from config.loading.types import find_message_class
from filters.cel.expression import compile_text
from filters.core.chain.context import Options
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import is_map
from filters.core.reading.typed import decode, type_name, unpack

_TEXT_FIELD_NAMES = (b"cel_expr_string", b"celExprString")


def check_expressions(message: Message, where: Where, options: Options) -> bytes:
    """Replaces each `cel_expr_string`, inside `Any` too. Equal messages come out as equal bytes."""
    problems = Problems()
    opened: list[tuple[any_pb2.Any, Message]] = []
    pending = [(message, where)]
    while pending:
        node, place = pending.pop()
        with problems:
            if isinstance(node, CelExpression):
                _compile(node, place, options)
            elif not isinstance(node, any_pb2.Any):
                pending += reversed(list(_children(node, place)))
            elif (inner := _open(node, place)) is not None:
                opened.append((node, inner))
                pending.append((inner, place))
    problems.raise_if_any()
    for packed, inner in reversed(opened):
        packed.Pack(inner, deterministic=True)
    return message.SerializeToString(deterministic=True)


def _compile(expression: CelExpression, where: Where, options: Options) -> None:
    if not expression.cel_expr_string:
        return
    compiled = compile_text(expression.cel_expr_string, where / "cel_expr_string", options, result="any")
    expression.Clear()
    expression.cel_expr_checked.CopyFrom(compiled.checked())


def _open(packed: any_pb2.Any, where: Where) -> Message | None:
    outer_name = packed.type_url.rpartition("/")[2]
    outer = find_message_class(outer_name)
    if outer is None:
        return None
    # A TypedStruct with CEL text in it becomes the message that it stands for.
    name = type_name(packed, where)
    has_text = name != outer_name and any(field in packed.value for field in _TEXT_FIELD_NAMES)
    meant = find_message_class(name) if has_text else None
    message: Message = decode(outer, packed.value, where) if meant is None else unpack(packed, where, [meant])
    return message


def _children(message: Message, where: Where) -> Iterator[tuple[Message, Where]]:
    for field, value in message.ListFields():
        if field.message_type is None:
            continue
        place = where / field.name
        if is_map(field):
            if field.message_type.fields_by_name["value"].message_type is not None:
                yield from ((value[key], place.key(key)) for key in sorted(value))
        elif field.is_repeated:
            yield from ((item, place / at) for at, item in enumerate(value))
        else:
            yield value, place
