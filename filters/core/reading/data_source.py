"""Reading a `DataSource`, and remembering which files were read so that a change can be noticed."""

import os
import stat
from collections.abc import Callable

from envoy.config.core.v3.base_pb2 import DataSource

from filters.core.reading import file_copies
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields

MAX_FILE_BYTES = 16 << 20

FIELDS = Fields({DataSource: "filename inline_bytes inline_string environment_variable"})

Stamp = tuple[int, ...] | None
Stamps = dict[str, Stamp]
# Of a file that is there and could not be read. It equals no real stamp, so the file is tried again.
UNREAD: Stamp = ()


def stamp_of(path: str) -> Stamp:
    """Changes when the file or its permissions do, and when a symlink on the way to it is swapped."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def read_data(source: DataSource, where: Where, stamps: Stamps) -> bytes:
    kind = source.WhichOneof("specifier")
    if kind == "filename":
        return file_copies.read(source.filename, lambda: _read_file(source.filename, where / kind, stamps))
    if kind == "inline_bytes":
        return source.inline_bytes
    if kind == "inline_string":
        return source.inline_string.encode()
    if kind == "environment_variable":
        value = os.environb.get(source.environment_variable.encode())
        if value is None:
            raise (where / kind).error(f"the environment variable {source.environment_variable!r} is not set")
        return value
    raise where.error("one of filename, inline_bytes, inline_string and environment_variable is required")


def read_watched(source: DataSource, where: Where, watch_file: Callable[[str], None]) -> bytes:
    """For a filter, which has `context.needs.watch_file` in place of stamps."""
    if source.HasField("filename"):
        watch_file(source.filename)
    return read_data(source, where, {})


def _read_file(path: str, where: Where, stamps: Stamps) -> bytes:
    stamps[path] = stamp_of(path)
    try:
        # Opening a pipe would block the build for ever.
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise where.error(f"cannot read {path!r}: it is not a regular file")
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        stamps[path] = stamps[path] and UNREAD
        raise where.error(f"cannot read {path!r}: {getattr(error, 'strerror', error)}") from None
    if len(data) > MAX_FILE_BYTES:
        raise where.error(f"{path!r} is over the limit of {MAX_FILE_BYTES >> 20} MiB")
    return data
