"""Which config fields are implemented. A field that is set but not implemented is an error."""

from collections.abc import Iterator, Mapping
from typing import Any

from google.protobuf.descriptor import Descriptor
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet

from filters.core.reading.errors import Problems, Where
from filters.core.reading.harmless import HARMLESS
from filters.core.reading.later_fields import wide_descriptor, widened
from filters.core.reading.out_of_scope import scope_note

# In place of a message's field names: the code that reads such a message checks it.
CHECKED_BY_READER = "-"


class Fields:
    """The implemented fields of some message types: `Fields({TokenBucket: "max_tokens fill_interval"})`.

    Other tables can be included. A type that no table lists has no implemented field; protobuf's
    well-known types are exempt, so `check` does not look inside an `Any`.
    """

    def __init__(self, table: Mapping[Any, str] | None = None, *included: "Fields") -> None:
        self._names: dict[Descriptor, frozenset[str]] = {}
        for other in included:
            for descriptor, names in other._names.items():
                self._allow(descriptor, names)
        for message_type, listed in (table or {}).items():
            names = frozenset(listed.split())
            unknown = (
                names - set(wide_descriptor(message_type.DESCRIPTOR).fields_by_name) - {CHECKED_BY_READER}
            )
            if unknown:
                raise ValueError(f"{message_type.DESCRIPTOR.full_name} has no field {sorted(unknown)}")
            self._allow(message_type.DESCRIPTOR, names)

    def check(self, message: Message, where: Where) -> None:
        """Rejects every field that is set but not implemented, and warns of the harmless ones."""
        problems = Problems()
        pending = [(message, where)]
        while pending:
            pending += reversed(list(self._check_one(*pending.pop(), problems)))
        problems.raise_if_any()

    def listing(self) -> Iterator[tuple[str, list[str]]]:
        """Each message type's name and implemented fields, for the manual."""
        for descriptor, names in self._names.items():
            if CHECKED_BY_READER not in names:
                yield (
                    descriptor.full_name,
                    [f.name for f in wide_descriptor(descriptor).fields if f.name in names],
                )

    def _allow(self, descriptor: Descriptor, names: frozenset[str]) -> None:
        self._names[descriptor] = self._names.get(descriptor, frozenset()) | names

    def _check_one(self, message: Any, where: Where, problems: Problems) -> Iterator[tuple[Message, Where]]:
        allowed = self._names.get(message.DESCRIPTOR, frozenset())
        if CHECKED_BY_READER in allowed:
            return
        message = widened(message)
        unknown_fields: Any = UnknownFieldSet(message)
        for unknown in unknown_fields:
            problems.add(where.error(f"field number {unknown.field_number} is not known to Matchgate"))
        for field, value in message.ListFields():
            if field.name not in allowed:
                if field.full_name in HARMLESS:
                    (where / field.name).warn("this field has no effect in Matchgate")
                else:
                    cause = f"Matchgate does not support this field{scope_note(field.full_name)}"
                    problems.add((where / field.name).error(cause))
            elif field.message_type is None:
                continue
            elif is_map(field):
                if _has_fields_to_check(field.message_type.fields_by_name["value"].message_type):
                    yield from ((value[key], (where / field.name).key(key)) for key in sorted(value))
            elif not _has_fields_to_check(field.message_type):
                continue
            elif field.is_repeated:
                yield from ((item, where / field.name / at) for at, item in enumerate(value))
            else:
                yield value, where / field.name


def is_map(field: Any) -> bool:
    return field.message_type is not None and bool(field.message_type.GetOptions().map_entry)


def _has_fields_to_check(descriptor: Descriptor | None) -> bool:
    return descriptor is not None and not descriptor.full_name.startswith("google.protobuf.")
