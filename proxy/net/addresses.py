"""Limits for each client address."""

import socket


class AddressCounts:
    """What each address has open. It has an entry only meanwhile, so the process's limits bound the table."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._open: dict[str, int] = {}

    def add(self, address: str, port: int) -> bool:
        """False if that is one too many. It is counted either way, until `remove`."""
        if not port:
            return True  # the clients of a Unix socket cannot be told apart
        client = _client_at(address)
        count = self._open[client] = self._open.get(client, 0) + 1
        return count <= self._limit

    def remove(self, address: str, port: int) -> None:
        if port:
            client = _client_at(address)
            if count := self._open.pop(client) - 1:
                self._open[client] = count


def _client_at(address: str) -> str:
    """An IPv6 client can pick any address of its /64."""
    if ":" not in address:
        return address
    return socket.inet_pton(socket.AF_INET6, address.partition("%")[0])[:8].hex()
