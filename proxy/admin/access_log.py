"""The admin server's own access log."""

from collections.abc import Sequence

from aiohttp import web

from config.resources.access_log.reader import AccessLog
from filters.core.base.call import Connection
from filters.core.base.headers import Headers
from filters.core.base.metrics import Metrics
from filters.core.base.phase import Phase
from filters.core.chain.exchange import NOWHERE, Exchange, Hooks
from filters.core.reading.discretion import without_tokens
from proxy.downstream.sockets import host_and_port
from proxy.telemetry.log_files import MAX_CLOSE_SECONDS, LogFile


class AdminLog:
    def __init__(self, logs: Sequence[AccessLog], metrics: Metrics) -> None:
        self._logs = [(log, LogFile(log.path, metrics)) for log in logs]

    def begin(self, request: web.Request) -> Exchange | None:
        """The request as a call, which is what formats and filters read. None if there is no log."""
        if not self._logs:
            return None
        pairs = [
            (":method", request.method),
            (":path", without_tokens(request.raw_path)),
            (":authority", request.host),
        ]
        pairs += [(name.lower(), value) for name, value in request.headers.items()]
        source, destination = (host_and_port(request.get_extra_info(end)) for end in ("peername", "sockname"))
        return Exchange(_headers(pairs), True, Connection(*source, *destination), Hooks((), (), ()), NOWHERE)

    def end(self, call: Exchange, request: web.Request, response: web.Response) -> None:
        pairs = [(name.lower(), value) for name, value in response.headers.items()]
        call.response_headers = _headers([(":status", str(response.status)), *pairs])
        call.phase = Phase.ENDED
        call.record.bytes_received = request.content_length or 0
        call.record.bytes_sent = response.content_length or 0
        for log, file in self._logs:
            if log.accepts is None or log.accepts(call):
                file.write(log.format(call))

    def close(self) -> None:
        for _, file in self._logs:
            file.close()
            file.thread.join(MAX_CLOSE_SECONDS)


def _headers(pairs: list[tuple[str, str]]) -> Headers:
    return Headers([(name.encode(), value.encode(errors="surrogateescape"), False) for name, value in pairs])
