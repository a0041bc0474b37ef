"""The address by which the proxy names itself to side servers."""

import contextlib
import fcntl
import socket
from functools import cache

_GET_INTERFACE_ADDRESS = 0x8915  # Linux's SIOCGIFADDR


@cache
def own_ip() -> str:
    """As in Envoy: the IPv4 address of the first interface but loopback that has one."""
    with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as handle:
        for _, name in socket.if_nameindex():
            with contextlib.suppress(OSError):
                answer = fcntl.ioctl(handle, _GET_INTERFACE_ADDRESS, name.encode().ljust(64, b"\0"))
                if answer[20] != 127:
                    return socket.inet_ntoa(answer[20:24])
    return "127.0.0.1"
