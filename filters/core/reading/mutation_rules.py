"""`HeaderMutationRules`: which header changes a side server may make."""

import re
from dataclasses import dataclass
from enum import Enum
from typing import Any, Literal

from envoy.config.common.mutation_rules.v3.mutation_rules_pb2 import HeaderMutationRules

from filters.core.reading import string_match
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.regex import read_regex

FIELDS = Fields(
    {
        HeaderMutationRules: "allow_all_routing allow_envoy disallow_system disallow_all "
        "allow_expression disallow_expression disallow_is_error"
    },
    string_match.FIELDS,
)

_ROUTING_HEADERS = frozenset({b"host", b":authority", b":scheme", b":method"})
_AUTHORITY = re.compile(rb"[A-Za-z0-9._~!$&'()*+,;=%:\[\]-]+")
_SYSTEM_VALUES = {
    b"host": _AUTHORITY,
    b":authority": _AUTHORITY,
    b":scheme": re.compile(rb"https?"),
    b":method": re.compile(rb"[A-Za-z0-9!#$%&'*+.^_`|~-]+"),
    b":path": re.compile(rb"/[^\x00-\x20\x7f]*"),
    b":status": re.compile(rb"[2-5][0-9][0-9]"),
}


class Operation(Enum):
    SET = "set"
    APPEND = "append"  # to a header that is already there
    REMOVE = "remove"


def is_system_header(name: bytes) -> bool:
    return name.startswith(b":") or name == b"host"


def is_well_formed(name: bytes, value: bytes) -> bool:
    """False for a pseudo-header that is unknown, or whose value would make the message malformed."""
    pattern = _SYSTEM_VALUES.get(name)
    return not name.startswith(b":") if pattern is None else pattern.fullmatch(value) is not None


@dataclass(frozen=True, slots=True)
class MutationRules:
    """The defaults are those of an empty message. A refused change is skipped, unless `disallow_is_error`."""

    allow_all_routing: bool = False
    allow_envoy: bool = False
    disallow_system: bool = False
    disallow_all: bool = False
    allow_expression: Any = None
    disallow_expression: Any = None
    disallow_is_error: bool = False

    def allows(self, operation: Operation, name: bytes, value: bytes = b"") -> bool:
        """`name` is in lower case. Whether HTTP/2 can carry the name and value is for `Headers` to say."""
        names: tuple[bytes, ...] = (name,)
        if is_system_header(name):
            if operation is not Operation.SET or not is_well_formed(name, value):
                return False
            if name in (b"host", b":authority"):
                # Two names for one header: neither may be a way around a rule on the other.
                names = (b"host", b":authority")
        if self.disallow_expression is not None and any(map(self.disallow_expression.fullmatch, names)):
            return False
        if self.allow_expression is not None and self.allow_expression.fullmatch(name):
            return True
        return not (
            self.disallow_all
            or (name in _ROUTING_HEADERS and not self.allow_all_routing)
            or (self.disallow_system and is_system_header(name))
            or (name.startswith(b"x-envoy") and not self.allow_envoy)
        )


def read_mutation_rules(rules: HeaderMutationRules, where: Where) -> MutationRules:
    def expression(field: Literal["allow_expression", "disallow_expression"]) -> Any:
        return read_regex(getattr(rules, field), where / field) if rules.HasField(field) else None

    return MutationRules(
        rules.allow_all_routing.value,
        rules.allow_envoy.value,
        rules.disallow_system.value,
        rules.disallow_all.value,
        expression("allow_expression"),
        expression("disallow_expression"),
        rules.disallow_is_error.value,
    )
