"""The private connection between the supervisor and one worker."""

import asyncio
import os
import pickle
import socket
from typing import Any


class Link:
    """Carries pickled values. That is safe because no other process can hold either end."""

    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, fd_channel: socket.socket
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._fd_channel = fd_channel

    @classmethod
    async def over(cls, stream: socket.socket, fd_channel: socket.socket) -> "Link":
        """`fd_channel` is a datagram socket, which carries file descriptors."""
        fd_channel.setblocking(False)
        return cls(*await asyncio.open_unix_connection(sock=stream), fd_channel)

    def send(self, value: Any) -> None:
        if not self._writer.is_closing():
            data = pickle.dumps(value)
            self._writer.writelines([len(data).to_bytes(8), data])

    async def receive(self) -> Any:
        """Raises EOFError once the other process has gone."""
        try:
            size = int.from_bytes(await self._reader.readexactly(8))
            return pickle.loads(await self._reader.readexactly(size))
        except OSError:
            raise EOFError from None

    def send_descriptor(self, descriptor: int) -> None:
        socket.send_fds(self._fd_channel, [b"s"], [descriptor])

    def receive_descriptor(self) -> int:
        """It must have been sent already."""
        descriptor = socket.recv_fds(self._fd_channel, 1, 1)[1][0]
        os.set_inheritable(descriptor, False)
        return descriptor

    def close(self) -> None:
        self._writer.close()
        self._fd_channel.close()
