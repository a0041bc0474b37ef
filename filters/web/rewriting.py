"""Changing a converted call's headers."""

from filters.core.base.headers import Field, Headers


def rewrite(headers: Headers, dropped: frozenset[bytes], added: list[Field]) -> None:
    """Many changes in one pass. `added` has checked values, and only names that are in `dropped`."""
    index, fields = headers.index, headers.fields
    for at in range(len(fields) - 1, -1, -1):
        name = fields[at][0]
        if name in dropped:
            index.pop(name, None)
            fields.pop(at)
    for field in added:
        index[field[0]] = field[1]
    fields.extend(added)
