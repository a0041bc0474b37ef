"""Binary protobuf. It has no lines, so a mistake is located by its field's path alone."""

from typing import Any, TypeVar

from google.protobuf.any_pb2 import Any as Packed
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet

from config.loading.places import ROOT, Place, Places
from config.loading.scalars import time_mistake
from config.loading.source import UnreadableError
from config.loading.tasks import Task, run
from config.loading.tree import check_depth
from config.loading.types import find_message_class
from filters.core.reading import typed
from filters.core.reading.errors import MAX_PROBLEMS, ConfigError, Problem, Where
from filters.core.reading.fields import is_map
from filters.core.reading.later_fields import widened

_M = TypeVar("_M", bound=Message)


class BinaryReader:
    """Decodes a message and looks through it for what protobuf's decoder passes over in silence."""

    def __init__(self) -> None:
        self.places = Places(0)
        self.problems: list[Problem] = []

    def read(self, data: bytes, message_class: type[_M]) -> _M:
        try:
            message: _M = typed.decode(message_class, data, Where())
        except ConfigError as error:
            raise UnreadableError(
                f"{error} (a file with this extension is read as binary protobuf)"
            ) from None
        run(self._message(message, ROOT, 1))
        return message

    def _fail(self, place: Place, cause: str) -> None:
        self.places.failed.add(place)
        if len(self.problems) < MAX_PROBLEMS:
            self.problems.append(Problem(self.places.path(place), cause))

    def _message(self, message: Message, place: Place, depth: int) -> Task:
        check_depth(depth, 0)
        message = widened(message)
        descriptor = message.DESCRIPTOR
        unknown: Any = UnknownFieldSet(message)
        for number in dict.fromkeys(field.field_number for field in unknown):
            if (known := descriptor.fields_by_number.get(number)) is not None:
                self._fail(self.places.add(place, known.name, 0), "the value has the wrong wire type")
            else:
                self._fail(
                    self.places.add(place, "", 0), f"unknown field number {number} in {descriptor.name}"
                )
        if (cause := time_mistake(message)) is not None:
            self._fail(place, cause)
        if isinstance(message, Packed):
            if (content := self._unpack(message, place)) is not None:
                yield self._message(content, place, depth + 1)
            return
        for field, value in message.ListFields():
            here = self.places.add(place, field.name, 0)
            if field.message_type is None:
                continue
            if is_map(field):
                if field.message_type.fields_by_name["value"].message_type is not None:
                    for key in value:
                        yield self._message(
                            value[key], self.places.add(here, str(key), 0, is_key=True), depth + 1
                        )
            elif field.is_repeated:
                for index, item in enumerate(value):
                    yield self._message(item, self.places.add(here, index, 0), depth + 1)
            else:
                yield self._message(value, here, depth + 1)

    def _unpack(self, packed: Packed, place: Place) -> Message | None:
        """Whether an unknown type matters is left to the code that would use it."""
        found = find_message_class(packed.type_url.rpartition("/")[2])
        try:
            return None if found is None else typed.decode(found, packed.value, Where())
        except ConfigError as error:
            self._fail(place, str(error))
            return None
