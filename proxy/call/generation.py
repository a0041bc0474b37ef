"""A snapshot in service."""

from collections.abc import Callable, Mapping

from config.build.snapshot import Snapshot
from config.resources.access_log.reader import AccessLog
from config.resources.listeners.connection_manager import ConnectionManager
from filters.core.chain.chain import Chain
from filters.core.chain.exchange import Exchange
from proxy.call.stats import ListenerStats
from proxy.net.network import Network
from proxy.telemetry.log_files import LogFile
from proxy.upstream.cluster import Cluster


class Generation:
    """A call keeps the generation that it began in. One that has been replaced ends with its last call."""

    def __init__(
        self, snapshot: Snapshot, clusters: Mapping[str, Cluster], log_files: Mapping[str, LogFile]
    ) -> None:
        self.snapshot = snapshot
        self.clusters = clusters
        self.log_files = log_files
        self.calls = 0
        # Set once it has been replaced.
        self.on_last_call: Callable[[], None] | None = None

    def write_logs(self, logs: tuple[AccessLog, ...], call: Exchange) -> None:
        for log in logs:
            if log.accepts is None or log.accepts(call):
                if log.send is not None:
                    log.send(call)
                # A connection may outlast its listener, and so the file.
                elif (file := self.log_files.get(log.path)) is not None:
                    file.write(log.format(call))


class Terms:
    """What each call reads of its connection manager, in a form that compiled code reads directly."""

    def __init__(self, manager: ConnectionManager) -> None:
        settings = manager.settings
        self.admission = manager.admission
        self.header_limits = settings.http2
        self.answers_expect = settings.answers_expect
        self.access_logs, self.upstream_logs = settings.access_logs, settings.upstream_logs
        self.tracing = settings.tracing


class Service:
    """What the calls of one port share, until the next swap."""

    def __init__(self, generation: Generation, stats: ListenerStats, network: Network) -> None:
        self.generation, self.stats, self.network = generation, stats, network
        self.is_overloaded = False
        # Only under --recheck-open-calls. It is told of each call, and gives the chain for it to run.
        self.watch: Callable[[Exchange, Chain], Chain] | None = None
