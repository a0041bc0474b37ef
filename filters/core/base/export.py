"""Where spans and log entries go."""

from dataclasses import dataclass
from typing import Literal

from filters.core.base.channel import GrpcTarget
from filters.core.base.headers import Field

# The first two go by OTLP, and the others to Envoy's access log service.
Signal = Literal["spans", "logs", "http_logs", "tcp_logs"]


@dataclass(frozen=True, slots=True)
class HttpTarget:
    cluster: str
    path: str
    headers: tuple[Field, ...]
    timeout: float | None


@dataclass(frozen=True, slots=True)
class Destination:
    """Equal destinations share one exporter, across listeners and swaps."""

    signal: Signal
    server: GrpcTarget | HttpTarget
    origin: bytes  # who sends: an encoded `Resource`, or the access log service's `Identifier`
    interval: float  # the longest that an entry waits for others
    batch_bytes: int  # with this much waiting, it waits no longer
    max_entries: int = 0  # that may wait; zero leaves it to the limit on bytes
    quick_retries: int = 0  # of a batch that found no collector, before the usual pauses begin
