"""Health checks that connect, and perhaps trade a few bytes."""

import asyncio
import ssl

from config.resources.clusters.health_checks import MAX_RESPONSE_BYTES, TcpCheck
from proxy.net.handshakes import judge_peer
from proxy.upstream.dialing import dial
from proxy.upstream.health.probe import Result, holds_in_order
from proxy.upstream.pool import Pool
from proxy.upstream.preambles import own_header


class TcpProbe:
    """Takes only its addresses and TLS settings from the pool."""

    def __init__(self, pool: Pool, check: TcpCheck) -> None:
        self._pool = pool
        self._check = check
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def ask(self) -> Result:
        check = self._check
        if self._streams is not None and (self._streams[0].at_eof() or self._streams[1].is_closing()):
            self.disconnect()
        try:
            reader, writer = self._streams or await self._connect()
            writer.write(check.send)
            received = b""
            while not holds_in_order(received, check.receive):
                # A wrong answer cannot be told from an unfinished one, so it ends as a timeout.
                if not (data := await reader.read(MAX_RESPONSE_BYTES - len(received))):
                    raise OSError("the expected answer did not come")
                received += data
        except (OSError, ValueError) as error:
            self.disconnect()
            return Result("NETWORK", getattr(error, "strerror", "") or str(error))
        if not check.receive:
            # Only a new connection would prove anything.
            self.disconnect()
        return Result()

    def disconnect(self) -> None:
        if self._streams is not None:
            self._streams[1].close()
            self._streams = None

    async def _connect(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        pool, tls = self._pool, self._pool.settings.tls
        if tls is not None and not tls.contexts:
            raise OSError("TLS: the cluster's secrets have not arrived")
        if pool.address.is_unix:
            self._streams = await asyncio.open_unix_connection(pool.address.socket_path)
        else:
            self._streams = await asyncio.open_connection(sock=await dial(pool))
        writer = self._streams[1]
        ends = writer.get_extra_info("sockname"), writer.get_extra_info("peername")
        if pool.settings.header is not None:
            writer.write(own_header(pool.settings.header.version, *ends))
        if tls is not None:
            await writer.start_tls(tls.contexts[0], server_hostname=pool.server_name or None)
            session: ssl.SSLObject = writer.get_extra_info("ssl_object")
            if objection := judge_peer(tls, session, pool.server_name)[1]:
                raise OSError(f"TLS: {objection}")
        if self._check.proxy_protocol:
            writer.write(own_header(2 if self._check.proxy_protocol == "V2" else 1, *ends))
        return self._streams
