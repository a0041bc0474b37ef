"""The fields of a `Listener` that are about its sockets."""

from dataclasses import dataclass, replace

from envoy.config.core.v3 import address_pb2, socket_option_pb2
from envoy.config.core.v3.extension_pb2 import TypedExtensionConfig
from envoy.config.listener.v3.listener_pb2 import AdditionalAddress, Listener
from google.protobuf.message import Message

from config.resources.listeners import socket_options
from config.resources.listeners.socket_options import Option, read_socket_option
from filters.core.reading import addresses
from filters.core.reading.addresses import Address, read_address
from filters.core.reading.errors import Problems, Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name, or_default, required, wrapped

# The kernel lowers it to net.core.somaxconn.
MAX_BACKLOG = 65535
ACCEPTS_PER_TURN = 64

FIELDS = Fields(
    {
        Listener: "address additional_addresses tcp_backlog_size socket_options reuse_port "
        "enable_reuse_port connection_balance_config max_connections_to_accept_per_socket_event drain_type "
        "stat_prefix",
        Listener.ConnectionBalanceConfig: "exact_balance extend_balance",
        TypedExtensionConfig: "name typed_config",
        AdditionalAddress: "address socket_options",
        socket_option_pb2.SocketOptionsOverride: "socket_options",
    },
    addresses.FIELDS,
    socket_options.FIELDS,
)


@dataclass(frozen=True, slots=True)
class Binding:
    """An address to listen on, and how."""

    address: Address
    where: Where
    dual_stack: bool = False
    mode: int = 0
    backlog: int = MAX_BACKLOG
    socket_options: tuple[Option, ...] = ()  # for TCP
    # True: shared with any process that allows it. None: only with a Matchgate, which this one succeeds.
    reuse_port: bool | None = None
    exact_balance: bool = False
    accepts_per_turn: int = ACCEPTS_PER_TURN
    drains_when_unhealthy: bool = True
    stat_prefix: str = ""


def read_binding(holder: Message, where: Where) -> Binding:
    """From any message with an `address`."""
    address: address_pb2.Address = required(holder, "address", where)
    where = where / "address"
    return Binding(read_address(address, where), where, address.socket_address.ipv4_compat, address.pipe.mode)


def read_bindings(listener: Listener, where: Where) -> tuple[Binding, ...]:
    problems = Problems()
    holders: list[tuple[Listener | AdditionalAddress, Where]] = [(listener, where)]
    holders += [
        (extra, where / "additional_addresses" / at) for at, extra in enumerate(listener.additional_addresses)
    ]
    bindings, options = [], []
    for holder, place in holders:
        with problems:
            bindings.append(read_binding(holder, place))
        with problems:
            options.append(_options(listener, where, holder, place))
    problems.raise_if_any()
    accepts = listener.max_connections_to_accept_per_socket_event.value or ACCEPTS_PER_TURN
    drain_type = or_default(lambda: enum_name(listener, "drain_type", where), "DEFAULT", where)
    balance = listener.connection_balance_config
    if balance.HasField("extend_balance"):
        place = where / "connection_balance_config" / "extend_balance"
        place.warn("there are no such extensions; connections are balanced as by exact_balance")
    return tuple(
        replace(
            binding,
            backlog=min(wrapped(listener, "tcp_backlog_size", MAX_BACKLOG), MAX_BACKLOG),
            socket_options=its_options,
            reuse_port=wrapped(listener, "enable_reuse_port", listener.reuse_port or None),
            exact_balance=balance.WhichOneof("balance_type") is not None,
            accepts_per_turn=accepts,
            drains_when_unhealthy=drain_type == "DEFAULT",
            stat_prefix=listener.stat_prefix,
        )
        for binding, its_options in zip(bindings, options, strict=True)
    )


def _options(
    listener: Listener, where: Where, holder: Listener | AdditionalAddress, place: Where
) -> tuple[Option, ...]:
    """An additional address has the listener's, unless it sets its own."""
    listed = listener.socket_options
    if isinstance(holder, AdditionalAddress) and holder.HasField("socket_options"):
        listed, where = holder.socket_options.socket_options, place / "socket_options"
    return tuple(read_each(listed, where / "socket_options", read_socket_option))
