"""What the generations that still serve have in use. Counted, so a swap costs the same however many do."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Generic, TypeVar

_Name = TypeVar("_Name", bound=Hashable)


class Holdings(Generic[_Name]):
    def __init__(self) -> None:
        self._holders: Counter[_Name] = Counter()

    def __contains__(self, name: _Name) -> bool:
        return name in self._holders

    def take(self, names: Iterable[_Name]) -> None:
        self._holders.update(iter(names))

    def release(self, names: Iterable[_Name]) -> list[_Name]:
        """Returns those that nothing holds any more."""
        unused = []
        for name in names:
            self._holders[name] -= 1
            if not self._holders[name]:
                del self._holders[name]
                unused.append(name)
        return unused
