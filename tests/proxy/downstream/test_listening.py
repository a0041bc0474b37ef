import asyncio
import socket
import struct
from pathlib import Path

import pytest
from envoy.config.listener.v3.listener_pb2 import Listener
from google.protobuf.json_format import ParseDict

from config.resources.listeners.bindings import read_bindings
from filters.core.base.metrics import Metrics
from filters.core.reading.errors import ConfigError, Where
from proxy.downstream.listening import HeldAddress
from proxy.downstream.port import Port
from proxy.downstream.sockets import listen_on
from proxy.net.limits import ServeOptions
from proxy.net.network import Network
from tests.support import configs
from tests.support.waiting import free_port

KEEPALIVE = {"level": socket.SOL_SOCKET, "name": socket.SO_KEEPALIVE, "int_value": 1}


def bindings(port, **fields):
    return read_bindings(ParseDict({"address": configs.address(port), **fields}, Listener()), Where())


def backlog_and_keepalive(sock):
    # For a listening socket, Linux puts the backlog in tcpi_sacked.
    (backlog,) = struct.unpack_from("I", sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 32), 28)
    return backlog, sock.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_options_and_backlog_come_and_go_on_every_socket():
    async def scenario():
        port, most = free_port(), min(65535, int(Path("/proc/sys/net/core/somaxconn").read_text()))
        held = HeldAddress(*bindings(port), workers=2)
        for fields, expected in [
            ({"tcp_backlog_size": 7, "socket_options": [KEEPALIVE]}, (7, 1)),
            ({}, (most, 0)),
        ]:
            held.update(*bindings(port, **fields))
            assert list(map(backlog_and_keepalive, held.sockets)) == [expected] * 2
        held.close()

    asyncio.run(scenario())


def test_a_port_is_shared_with_another_program_only_when_asked():
    async def scenario(port):
        for fields in ({}, {"enable_reuse_port": False}):
            with pytest.raises(ConfigError, match="already in use"):
                HeldAddress(*bindings(port, **fields))
        for fields in ({"enable_reuse_port": True}, {"reuse_port": True}):
            HeldAddress(*bindings(port, **fields)).close()

    with socket.create_server(("127.0.0.1", free_port()), reuse_port=True) as other:
        asyncio.run(scenario(other.getsockname()[1]))


def test_an_additional_address_may_have_options_of_its_own():
    extra = [{"address": configs.address(2)}, {"address": configs.address(3), "socket_options": {}}]
    found = bindings(1, socket_options=[KEEPALIVE], additional_addresses=extra)
    assert [len(binding.socket_options) for binding in found] == [1, 1, 0]


def test_connections_are_accepted_so_many_in_a_turn():
    async def scenario():
        (binding,) = bindings(0, max_connections_to_accept_per_socket_event=2)
        port, accepted = Port(Network(ServeOptions(), Metrics()), Metrics()), []
        port.binding, port._admit = binding, lambda client, source: accepted.append(client.close())
        with listen_on(binding, 0) as sock:
            for _ in range(5):
                socket.create_connection(sock.getsockname()).close()
            port._accept(sock)
        assert len(accepted) == 2

    asyncio.run(scenario())
