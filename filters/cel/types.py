"""CEL's types. Without parameters they are also the values that `type()` gives."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, slots=True)
class Type:
    kind: str
    parameters: tuple["Type", ...] = ()
    descriptor: Any = None  # of a message

    def __str__(self) -> str:
        if self.descriptor is not None:
            return str(self.descriptor.full_name)
        return f"{self.kind}({', '.join(map(str, self.parameters))})" if self.parameters else self.kind


BOOL = Type("bool")
INT = Type("int")
UINT = Type("uint")
DOUBLE = Type("double")
STRING = Type("string")
BYTES = Type("bytes")
NULL = Type("null_type")
TIMESTAMP = Type("google.protobuf.Timestamp")
DURATION = Type("google.protobuf.Duration")
TYPE = Type("type")
DYN = Type("dyn")
# The element of an empty list or map, which takes the type of whatever it meets.
UNDECIDED = Type("_")

IP, CIDR, OPTIONAL = Type("net.IP"), Type("net.CIDR"), Type("optional_type")

NUMBERS = (INT, UINT, DOUBLE)
SCALARS = {t.kind: t for t in (BOOL, *NUMBERS, STRING, BYTES, NULL, TIMESTAMP, DURATION)}
NAMED_TYPES = {**SCALARS, "type": TYPE, "list": Type("list"), "map": Type("map")}
LIBRARY_TYPES = {t.kind: t for t in (IP, CIDR, OPTIONAL)}

_NULLABLE = ("message", "wrapper", OPTIONAL.kind, TIMESTAMP.kind, DURATION.kind)


def list_of(element: Type) -> Type:
    return Type("list", (element,))


def map_of(key: Type, value: Type) -> Type:
    return Type("map", (key, value))


def optional_of(held: Type) -> Type:
    return Type(OPTIONAL.kind, (held,))


def wrapper_of(scalar: Type) -> Type:
    """The scalar, or null."""
    return Type("wrapper", (scalar,))


def type_parameter(name: str) -> Type:
    return Type("parameter", (Type(name),))


def unwrapped(type_: Type) -> Type:
    return type_.parameters[0] if type_.kind == "wrapper" else type_


def join(left: Type, right: Type) -> Type | None:
    """The narrowest type that holds both, or None if they have nothing in common."""
    if left == right or right is UNDECIDED:
        return left
    if left is UNDECIDED:
        return right
    if DYN in (left, right):
        return DYN
    for one, other in ((left, right), (right, left)):
        if (other == NULL and one.kind in _NULLABLE) or unwrapped(one) == other:
            return one
    if left.kind == right.kind == "type":
        return TYPE
    if left.kind != right.kind or not left.parameters or len(left.parameters) != len(right.parameters):
        return None
    joined = [join(*pair) for pair in zip(left.parameters, right.parameters, strict=True)]
    return None if None in joined else Type(left.kind, tuple(filter(None, joined)))


def decided(type_: Type) -> Type:
    if type_.parameters:
        return Type(type_.kind, tuple(map(decided, type_.parameters)))
    return DYN if type_ is UNDECIDED else type_
