"""Weights from the load that backends report with their responses (ORCA; gRFC A58)."""

import asyncio
import base64
import math
import statistics
from collections.abc import Callable, Iterable
from time import monotonic
from typing import NamedTuple

from google.protobuf import json_format
from google.protobuf.message import DecodeError
from xds.data.orca.v3.orca_load_report_pb2 import OrcaLoadReport

from config.resources.clusters.steering import LoadReports
from filters.core.base.headers import Headers
from proxy.upstream.host import Host

MAX_REPORT_BYTES = 8192
_NUMBERS = ("cpu_utilization", "mem_utilization", "application_utilization", "rps_fractional", "eps")
_MAPS = ("named_metrics", "utilization", "request_cost")


class _Reported(NamedTuple):
    weight: int
    since: float  # when this unbroken run of reports began
    at: float


class LoadWeights:
    def __init__(
        self, settings: LoadReports, hosts: Callable[[], Iterable[Host]], on_change: Callable[[], None]
    ) -> None:
        self._settings = settings
        self._hosts = hosts
        self._on_change = on_change
        self._reported: dict[Host, _Reported] = {}
        self._timer = asyncio.get_running_loop().call_later(settings.update_period, self._update)

    def close(self) -> None:
        self._timer.cancel()
        for host in self._hosts():
            host.reported_weight = 0

    def note(self, host: Host, headers: Headers) -> None:
        """A response's headers or trailers. A report that is missing or unusable changes nothing."""
        try:
            report = _read_report(headers)
        except (ValueError, DecodeError, json_format.ParseError, RecursionError):
            return
        if report is not None and (weight := self._weight_of(report)):
            now, last = monotonic(), self._reported.get(host)
            self._reported[host] = _Reported(weight, now if last is None else last.since, now)

    def _weight_of(self, report: OrcaLoadReport) -> int:
        named = max((_metric(report, name) for name in self._settings.metrics), default=0.0)
        utilization = report.application_utilization or named or report.cpu_utilization
        rate = report.rps_fractional
        if not (rate > 0 and utilization > 0 and report.eps >= 0):
            return 0
        weight = rate / (utilization + report.eps / rate * self._settings.error_penalty)
        return 0 if math.isnan(weight) else max(1, int(min(weight, 2**32 - 1)))

    def _update(self) -> None:
        settings, now, hosts = self._settings, monotonic(), list(self._hosts())
        self._timer = asyncio.get_running_loop().call_later(settings.update_period, self._update)
        self._reported = {
            host: last
            for host in hosts
            if (last := self._reported.get(host)) and now - last.at <= settings.expiry
        }
        weights = {
            h: last.weight for h, last in self._reported.items() if now - last.since >= settings.blackout
        }
        usual = int(statistics.median(weights.values())) if weights else 1
        changed = [host for host in hosts if host.reported_weight != weights.get(host, usual)]
        for host in changed:
            host.reported_weight = weights.get(host, usual)
        if changed:
            self._on_change()


def _read_report(headers: Headers) -> OrcaLoadReport | None:
    if (value := headers.index.get(b"endpoint-load-metrics-bin")) is not None:
        form = b"BIN"
    else:
        form, _, value = headers.index.get(b"endpoint-load-metrics", b"").partition(b" ")
    if not 0 < len(value) <= MAX_REPORT_BYTES:
        return None
    if form == b"BIN":
        return OrcaLoadReport.FromString(base64.b64decode(value + b"=="))
    if form == b"JSON":
        return json_format.Parse(value, OrcaLoadReport(), ignore_unknown_fields=True)
    return _read_text(value.decode()) if form == b"TEXT" else None


def _read_text(text: str) -> OrcaLoadReport:
    report = OrcaLoadReport()
    for entry in text.split(","):
        name, _, number = entry.strip().partition("=")
        table, _, key = name.partition(".")
        if name in _NUMBERS:
            setattr(report, name, float(number))
        elif table in _MAPS and key:
            getattr(report, table)[key] = float(number)
        else:
            raise ValueError(name)
    return report


def _metric(report: OrcaLoadReport, name: str) -> float:
    table, _, key = name.partition(".")
    if table in _MAPS:
        return float(getattr(report, table).get(key, 0.0))
    return float(getattr(report, name)) if name in _NUMBERS else 0.0
