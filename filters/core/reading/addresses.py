"""Socket addresses."""

import contextlib
import ipaddress
import re
from typing import NamedTuple
from urllib.parse import urlsplit

from envoy.config.core.v3 import address_pb2

from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name, required

# The room in `sockaddr_un`.
MAX_SOCKET_PATH_BYTES = 107

FIELDS = Fields(
    {
        address_pb2.Address: "socket_address pipe",
        address_pb2.SocketAddress: "protocol address port_value ipv4_compat",
        address_pb2.Pipe: "path mode",
        address_pb2.CidrRange: "address_prefix prefix_len",
    }
)

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class Address(NamedTuple):
    """An IP address or host name with its port, or the path of a Unix socket (`@name` is an abstract one)."""

    host: str
    port: int = 0
    is_unix: bool = False

    @property
    def socket_path(self) -> str:
        return "\0" + self.host[1:] if self.host.startswith("@") else self.host

    def __str__(self) -> str:
        return join_address(self.host, self.port)


def normal_ip(text: str) -> str | None:
    """The usual spelling of an IP address, or None if the text is not one."""
    if not text.isprintable():  # Python takes any text for an IPv6 zone
        return None
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    # Python before 3.13 writes these in hex.
    mapped = address.ipv4_mapped if address.version == 6 and "%" not in text else None
    return str(address) if mapped is None else f"::ffff:{mapped}"


def join_address(host: str, port: int) -> str:
    if not port:
        return host
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def split_host_and_port(text: str) -> Address | None:
    """Reads HOST:PORT or [IPV6]:PORT. None for anything else."""
    host, _, port = text.rpartition(":")
    host = host.removeprefix("[").removesuffix("]")
    is_host = normal_ip(host) or re.fullmatch(r"[\w.-]+", host)
    is_port = re.fullmatch("[0-9]{1,5}", port) and int(port) < 65536
    return Address(host, int(port)) if is_host and is_port else None


def parse_address(text: str) -> Address:
    """Reads HOST:PORT, [IPV6]:PORT or unix:PATH. Raises ValueError."""
    if text.startswith("unix:") and text != "unix:":
        return Address(text.removeprefix("unix:"), 0, True)
    if "://" in text:
        raise ValueError(f"expected HOST:PORT without a scheme, not {text!r}; TLS needs a config file")
    if (address := split_host_and_port(text)) is None:
        raise ValueError(f"expected HOST:PORT or unix:PATH, not {text!r}")
    return address


def authority_for(cluster: str) -> str:
    """A cluster's name as an `:authority`. Servers refuse one such as `outbound|9000||authz`."""
    if re.fullmatch(r"([\w.~!$&'()*+,;=-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?", cluster, re.ASCII):
        return cluster
    return re.sub(r"[^A-Za-z0-9._-]+", "-", cluster).strip("-") or "localhost"


def without_port(authority: bytes) -> bytes:
    host, colon, port = authority.rpartition(b":")
    is_bare_ipv6 = b":" in host and not host.endswith(b"]")
    return host if colon and port.isdigit() and not is_bare_ipv6 else authority


def read_network(cidr: address_pb2.CidrRange, where: Where) -> Network:
    try:
        address = ipaddress.ip_address(cidr.address_prefix)
        # As in Envoy, a length beyond the address means all of it.
        length = min(cidr.prefix_len.value, address.max_prefixlen) if cidr.prefix_len.value <= 128 else -1
        return ipaddress.ip_network((cidr.address_prefix, length), strict=False)
    except ValueError:
        raise where.error("this is not an IP address with a prefix length") from None


def read_address(address: address_pb2.Address, where: Where, *, allow_names: bool = False) -> Address:
    if address.HasField("pipe"):
        path: str = required(address.pipe, "path", where / "pipe")
        if len(path.encode()) > MAX_SOCKET_PATH_BYTES or "\0" in path:
            raise (where / "pipe" / "path").error(f"a socket path has at most {MAX_SOCKET_PATH_BYTES} bytes")
        if address.pipe.mode > 0o777:
            raise (where / "pipe" / "mode").error("a mode is at most 511, which is 777 in octal")
        return Address(path, 0, True)
    socket_address: address_pb2.SocketAddress = required(address, "socket_address", where)
    where = where / "socket_address"
    enum_name(socket_address, "protocol", where, "TCP")
    name = required(socket_address, "address", where)
    host = normal_ip(name)
    if host is None and not allow_names:
        raise (where / "address").error(
            f"{name!r} is not an IP address; only STRICT_DNS and LOGICAL_DNS clusters take host names"
        )
    if host is None and not is_host_name(name):
        raise (where / "address").error(f"{name!r} is neither an IP address nor a host name")
    if not socket_address.HasField("port_value"):
        raise (where / "port_value").error("this field is required")
    if socket_address.port_value > 65535:
        raise (where / "port_value").error("a port is at most 65535")
    return Address(host or name, socket_address.port_value)


def is_host_name(name: str) -> bool:
    labels = name.removesuffix(".").split(".")
    return (
        name.isascii()
        and len(name) < 255
        and all(
            0 < len(label) < 64 and label.replace("-", "a").replace("_", "a").isalnum() for label in labels
        )
    )


def split_url(uri: str, where: Where) -> tuple[str, str]:
    """Its authority, and its path with the query."""
    with contextlib.suppress(ValueError):
        parts = urlsplit(uri if "://" in uri else f"//{uri}")
        if parts.hostname and uri.isascii() and uri.isprintable() and " " not in uri:
            query = f"?{parts.query}" if parts.query else ""
            return parts.netloc.rpartition("@")[2], (parts.path or "/") + query
    raise where.error("this is not a URL, such as https://id.example/keys")
