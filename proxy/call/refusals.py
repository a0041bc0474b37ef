"""A listener's latest refusals, for the admin page."""

from typing import Final

from filters.core.base.headers import Field
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange

MAX_REFUSALS: Final = 40
MAX_PATH_BYTES: Final = 200
MAX_KEPT_HEADER_BYTES: Final = 16 * 1024


class Refusal:
    """The latest of the calls to one path that were refused for one cause."""

    def __init__(self, path: bytes, call: Exchange, reply: Reply, fields: list[Field], count: int) -> None:
        self.path, self.count = path, count
        self.time, self.connection, self.client = call.start_time, call.connection, call.remote_address
        self.filter, self.rule, self.reason = call.record.refused_by, call.record.refusing_rule, reply.reason
        status, response = call.grpc_status, call.response_headers
        code = reply.http_status if response is None else int(response.index[b":status"])
        self.status = f"HTTP {code}" if status is None else status.name
        size = 0
        for field in fields:
            size += len(field[0]) + len(field[1])
        # As they arrived, so with credentials: they are for explaining the call, and never shown.
        self.fields = fields if size <= MAX_KEPT_HEADER_BYTES else None


class Refusals:
    def __init__(self) -> None:
        self.latest: dict[tuple[bytes, str, str, str], Refusal] = {}  # the oldest first

    def note(self, call: Exchange, reply: Reply, arrived: list[Field]) -> None:
        """Takes any local reply. A redirect, a probe's answer and a backend's failure are no refusals."""
        record = call.record
        if record.is_health_check or not (reply.http_status >= 400 or reply.grpc_status):
            return
        if not record.refused_by and record.upstream is not None:
            return
        path = call.request_headers.index.get(b":path", b"")[:MAX_PATH_BYTES].partition(b"?")[0]
        key = path, record.refused_by, record.refusing_rule, reply.reason
        earlier = self.latest.pop(key, None)
        self.latest[key] = Refusal(path, call, reply, arrived, 1 if earlier is None else earlier.count + 1)
        if len(self.latest) > MAX_REFUSALS:
            self.latest.pop(next(iter(self.latest)))
