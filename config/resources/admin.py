"""The bootstrap's `admin`."""

import os
from dataclasses import dataclass, replace

from envoy.config.accesslog.v3 import accesslog_pb2
from envoy.config.bootstrap.v3 import bootstrap_pb2
from envoy.extensions.access_loggers.file.v3.file_pb2 import FileAccessLog

from config.resources.access_log import reader
from config.resources.access_log.reader import AccessLog, read_access_logs
from config.resources.listeners import socket_options
from config.resources.listeners.bindings import Binding, read_binding
from filters.core.reading import addresses, string_match
from filters.core.reading.errors import ConfigError, Where, read_each
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.string_match import StringTest, read_string_matcher

FIELDS = Fields(
    {
        bootstrap_pb2.Admin: "address access_log access_log_path socket_options allow_paths "
        "ignore_global_conn_limit",
        accesslog_pb2.AccessLog: CHECKED_BY_READER,
    },
    addresses.FIELDS,
    socket_options.FIELDS,
    string_match.FIELDS,
)


@dataclass(frozen=True, slots=True)
class Admin:
    binding: Binding
    access_logs: tuple[AccessLog, ...] = ()
    allowed_paths: tuple[StringTest, ...] = ()  # none: all are


def read_admin(message: bootstrap_pb2.Admin, where: Where) -> Admin | None:
    if not message.HasField("address"):
        return None
    options = read_each(message.socket_options, where / "socket_options", socket_options.read_socket_option)
    binding = replace(read_binding(message, where), socket_options=tuple(options))
    allowed = read_each(message.allow_paths, where / "allow_paths", read_string_matcher)
    return Admin(binding, _read_logs(message, where), tuple(allowed))


def _read_logs(message: bootstrap_pb2.Admin, where: Where) -> tuple[AccessLog, ...]:
    """A log that cannot be built is left out with a warning, as no call depends on it."""
    wanted = [(entry, where / "access_log" / at) for at, entry in enumerate(message.access_log)]
    if message.access_log_path:
        entry = accesslog_pb2.AccessLog()
        entry.typed_config.Pack(FileAccessLog(path=message.access_log_path))
        wanted.append((entry, where / "access_log_path"))
    logs: list[AccessLog] = []
    for entry, place in wanted:
        try:
            reader.FIELDS.check(entry, place)
            logs += read_access_logs([entry], place, {}, None)
        except ConfigError as error:
            place.warn(f"this log is not written: {error.problems[0].cause}")
    return tuple(log for log in logs if log.path != os.devnull)
