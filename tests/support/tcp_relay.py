"""A TCP relay on loopback that counts connections, and can make the open ones go silent."""

import contextlib
import socket
import threading


class TcpRelay:
    def __init__(self, target_port):
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = []
        self._silenced = 0
        self.port = self._listener.getsockname()[1]
        self.opened = 0
        self.closed = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def silence(self):
        """The connections that are open now stay open, and carry nothing more."""
        self._silenced = self.opened

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server = socket.create_connection(self._target)
                self._sockets += client, server
                self.opened += 1
                for source, sink in ((client, server), (server, client)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._copy, args=(source, sink, self.opened), daemon=True).start()

    def _copy(self, source, sink, number):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if number > self._silenced:
                    sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
        self.closed.add(number)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in (self._listener, *self._sockets):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
