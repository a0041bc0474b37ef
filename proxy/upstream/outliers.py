"""Outlier detection: taking hosts whose calls fail out of the rotation for a while."""

import asyncio
import logging
import random
import statistics
from dataclasses import dataclass, field
from time import monotonic
from typing import Protocol

from config.resources.clusters.cluster import ClusterSpec
from config.resources.clusters.outliers import ErrorRules, Outliers
from filters.core.base.headers import Headers
from filters.core.base.status import parse_status, status_to_http
from filters.core.reading.addresses import Address
from filters.core.reading.values import sampled
from proxy.upstream.host import Host
from proxy.upstream.stats import ClusterStats

_log = logging.getLogger(__name__)


class WatchedCluster(Protocol):
    spec: ClusterSpec
    stats: ClusterStats
    hosts: dict[Address, Host]

    def rebalance(self) -> None: ...


@dataclass(slots=True)
class _Tally:
    errors_in_a_row: int = 0
    # Both count the current interval.
    calls: int = 0
    errors: int = 0


@dataclass(slots=True)
class _Record:
    responses: _Tally = field(default_factory=_Tally)
    attempts: _Tally = field(default_factory=_Tally)  # to get any response, if those are counted apart
    gateway_errors_in_a_row: int = 0
    # Rises with each ejection and falls with each quiet interval; an ejection lasts that many base times.
    penalty: int = 0
    returns_at: float = 0.0


class OutlierDetector:
    def __init__(self, cluster: WatchedCluster, settings: Outliers) -> None:
        self.settings = settings
        self._cluster = cluster
        self._records: dict[Host, _Record] = {}
        self._timer = asyncio.get_running_loop().call_later(settings.interval, self.end_interval)

    def close(self) -> None:
        self._timer.cancel()
        for host in self._cluster.hosts.values():
            host.ejected = False

    def note_response(self, host: Host, headers: Headers) -> None:
        grpc_status = headers.index.get(b"grpc-status")
        status = status_to_http(parse_status(grpc_status)) if grpc_status else int(headers.index[b":status"])
        self.note(host, status)

    def note(self, host: Host, http_status: int) -> None:
        """A response."""
        record, settings = self._record_of(host), self.settings
        record.attempts.calls += 1
        record.attempts.errors_in_a_row = 0
        if http_status < 500:
            record.responses.calls += 1
            record.responses.errors_in_a_row = record.gateway_errors_in_a_row = 0
            return
        record.gateway_errors_in_a_row = (
            record.gateway_errors_in_a_row + 1 if 502 <= http_status <= 504 else 0
        )
        if 0 < settings.consecutive_gateway_errors <= record.gateway_errors_in_a_row:
            record.gateway_errors_in_a_row = 0
            self._eject(host, settings.enforce_gateway_errors, "gateway errors in a row")
        self._count_error(host, record.responses, settings.errors, "errors in a row")

    def note_failure(self, host: Host, http_status: int) -> None:
        """No connection, a reset or a timeout. Unless those are counted apart, it is as that status."""
        if (rules := self.settings.local_errors) is None:
            self.note(host, http_status)
        else:
            self._count_error(host, self._record_of(host).attempts, rules, "local failures in a row")

    def note_recovery(self, host: Host) -> None:
        """The host had failed its health checks, and now passes them."""
        if host.ejected and self.settings.returns_by_check:
            self._bring_back(host)

    def end_interval(self) -> None:
        self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(self.settings.interval, self.end_interval)
        if not self._records:
            return
        current = set(self._cluster.hosts.values())
        self._records = {host: record for host, record in self._records.items() if host in current}
        serving = {host: record for host, record in self._records.items() if not host.ejected}
        for host, record in self._records.items():
            if not host.ejected:
                record.penalty = max(0, record.penalty - 1)
            elif monotonic() >= record.returns_at:
                self._bring_back(host)
        self._compare({host: record.responses for host, record in serving.items()}, self.settings.errors)
        if (rules := self.settings.local_errors) is not None:
            self._compare({host: record.attempts for host, record in serving.items()}, rules)
        for record in self._records.values():
            for tally in (record.responses, record.attempts):
                tally.calls = tally.errors = 0

    def _record_of(self, host: Host) -> _Record:
        return self._records.get(host) or self._records.setdefault(host, _Record())

    def _count_error(self, host: Host, tally: _Tally, rules: ErrorRules, cause: str) -> None:
        tally.calls += 1
        tally.errors += 1
        tally.errors_in_a_row += 1
        if 0 < rules.in_a_row <= tally.errors_in_a_row:
            tally.errors_in_a_row = 0
            self._eject(host, rules.enforce_in_a_row, cause)

    def _compare(self, tallies: dict[Host, _Tally], rules: ErrorRules) -> None:
        def failure_shares(volume: int, hosts: int) -> dict[Host, float]:
            shares = {h: t.errors / t.calls for h, t in tallies.items() if t.calls >= max(1, volume)}
            return shares if len(shares) >= hosts else {}

        settings = self.settings
        if shares := failure_shares(settings.success_rate_volume, settings.success_rate_hosts):
            spread = statistics.pstdev(shares.values()) * settings.success_rate_deviations
            worst_allowed = statistics.mean(shares.values()) + spread
            for host, share in shares.items():
                if share > worst_allowed:
                    self._eject(host, rules.enforce_success_rate, "a low success rate")
        for host, share in failure_shares(
            settings.failure_share_volume, settings.failure_share_hosts
        ).items():
            if share >= settings.failure_share:
                self._eject(host, rules.enforce_failure_share, "a high share of failures")

    def _eject(self, host: Host, chance: float, cause: str) -> None:
        cluster, settings = self._cluster, self.settings
        if host.ejected or cluster.hosts.get(host.endpoint.address) is not host or not sampled(chance):
            return
        ejected = sum(other.ejected for other in cluster.hosts.values())
        has_room = (ejected + 1) / len(cluster.hosts) <= settings.max_ejected_share
        if not (has_room or (settings.always_eject_one and not ejected)):
            return
        record = self._records[host]
        if record.penalty * settings.base_ejection_time < settings.max_ejection_time:
            record.penalty += 1
        duration = min(record.penalty * settings.base_ejection_time, settings.max_ejection_time)
        duration += random.uniform(0, settings.ejection_jitter)
        record.returns_at = monotonic() + duration
        host.ejected = True
        cluster.stats.ejections.value += 1
        _log.warning(
            "cluster %r ejects %s for %g s: %s", cluster.spec.name, host.endpoint.address, duration, cause
        )
        cluster.rebalance()

    def _bring_back(self, host: Host) -> None:
        record = self._record_of(host)
        record.responses.errors_in_a_row = record.attempts.errors_in_a_row = (
            record.gateway_errors_in_a_row
        ) = 0
        host.ejected = False
        self._cluster.rebalance()
