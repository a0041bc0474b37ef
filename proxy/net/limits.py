"""How a process serves, as the command line sets it, and the limits that no flag changes."""

from dataclasses import dataclass
from pathlib import Path

# How often connections are checked for stalls, and buffered bytes are counted.
TICK_SECONDS = 1.0
# A client has this long to finish the TLS handshake and send its first bytes.
HANDSHAKE_SECONDS = 10.0
# From the first byte of an HTTP/1.1 head to its last, unless config says otherwise.
HEAD_SECONDS = 60.0
# A connection whose peer reads nothing for this long is dropped.
STALLED_WRITE_SECONDS = 60.0
# After its last frame, a connection waits this long for the peer to close.
LINGER_SECONDS = 2.0
# A backend with open calls is pinged after this much silence. gRPC servers refuse more frequent pings.
DEFAULT_KEEPALIVE_SECONDS = 305.0
# Above this, a socket counts as full and data waits on its stream.
WRITE_BUFFER_BYTES = 256 << 10


@dataclass(frozen=True, slots=True)
class EnvoyOptions:
    """What only `matchgate envoy` sets."""

    drains_gradually: bool
    admin_address_path: Path | None
    log_path: Path | None
    log_format: str | None
    escapes_log: bool
    log_levels: tuple[tuple[str, str], ...]  # by logger


@dataclass(frozen=True, slots=True)
class ServeOptions:
    concurrency: int = 1
    engine: str = "fast"
    watch: bool = False
    drain_time: float = 25.0
    max_connections: int = 10_000
    max_calls: int = 100_000
    max_connections_per_address: int | None = None
    max_calls_per_address: int | None = None
    max_buffered_mib: int = 512
    log_level: str = "info"
    recheck_open_calls: bool = False
    state_dir: Path | None = None
    envoy: EnvoyOptions | None = None
