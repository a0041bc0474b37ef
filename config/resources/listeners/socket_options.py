"""A listener's `socket_options`: those that accepted connections inherit, whenever they are set."""

import socket

from envoy.config.core.v3.socket_option_pb2 import SocketOption

from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name, required

FIELDS = Fields({SocketOption: "description level name int_value state"})

Option = tuple[int, int, int]  # the arguments of `setsockopt`

_NAMES_BY_LEVEL = {
    socket.SOL_SOCKET: "SO_KEEPALIVE SO_RCVBUF SO_SNDBUF",
    socket.IPPROTO_TCP: "TCP_KEEPIDLE TCP_KEEPINTVL TCP_KEEPCNT TCP_USER_TIMEOUT",
}
SUPPORTED = {
    (level, getattr(socket, name)): name
    for level, names in _NAMES_BY_LEVEL.items()
    for name in names.split()
    if hasattr(socket, name)
}


def read_socket_option(option: SocketOption, where: Where) -> Option:
    enum_name(option, "state", where)
    if (option.level, option.name) not in SUPPORTED:
        known = ", ".join(f"{word} ({level}, {name})" for (level, name), word in SUPPORTED.items())
        raise where.error(f"this level and name are not supported; these are: {known}")
    if not 0 <= required(option, "int_value", where) < 1 << 31:
        raise (where / "int_value").error("this is out of range")
    return option.level, option.name, option.int_value
