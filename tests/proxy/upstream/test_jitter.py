"""Jitter, seen in ways that a busy machine cannot upset."""

import random
import time

import pytest

from proxy.upstream.pacing import Pacer
from tests.support import configs, frames
from tests.support.in_process import InProcess
from tests.support.waiting import wait_until


@pytest.mark.parametrize(("percent", "longest"), [(0, 100), (50, 150)])
def test_health_checks_wait_up_to_a_share_longer(backend, monkeypatch, percent, longest):
    pauses, later = [], Pacer.later

    def hurried(pacer, delay, work):
        pauses.append(delay)
        return later(pacer, 0 if len(pauses) < 30 else delay, work)

    monkeypatch.setattr(Pacer, "later", hurried)
    check = {"timeout": "30s", "healthy_threshold": 1, "unhealthy_threshold": 1, "tcp_health_check": {}}
    check |= {"interval": "100s", "no_traffic_interval": "100s", "interval_jitter_percent": percent}
    with InProcess(configs.cluster("backend", backend.port, health_checks=[check])):
        wait_until(lambda: len(pauses) == 30, "the checks")
    assert 100 <= min(pauses) <= (100 + longest) / 2 <= max(pauses) <= longest


def test_a_keepalive_ping_waits_up_to_a_share_longer(monkeypatch):
    monkeypatch.setattr(random, "random", lambda: 0.999)
    keepalive = {"interval": "0.1s", "timeout": "30s", "interval_jitter": {"value": 100}}
    with InProcess(
        configs.cluster("backend", 1), http2_protocol_options={"connection_keepalive": keepalive}
    ) as proxy:
        began = time.monotonic()
        with frames.RawClient(proxy.port) as client:
            client.expect(frames.PING)
        assert time.monotonic() - began > 0.19
