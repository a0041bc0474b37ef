"""A mirror that is slow, silent or broken must cost its call nothing, and must end."""

import pytest

from proxy.call import mirror
from tests.support import configs, frames, scripted
from tests.support.frames import RawClient
from tests.support.in_process import InProcess
from tests.support.scripted import Scripted, ignore
from tests.support.waiting import wait_until


def start(backend, shadow, **action):
    routes = [configs.route(action={"request_mirror_policies": [{"cluster": "shadow"}], **action})]
    return InProcess(
        configs.cluster("backend", backend.port), configs.cluster("shadow", shadow.port), routes=routes
    )


@pytest.mark.parametrize("settings", [{"initial_window_size": 0}, {"max_concurrent_streams": 0}])
def test_a_mirror_that_takes_nothing_is_dropped_and_slows_no_call(backend, settings):
    with Scripted(scripted.always(ignore), **settings) as shadow, start(backend, shadow) as proxy:
        call = proxy.channel.stream_stream("/test.Echo/Say")
        messages = [bytes(1 << 20)] * 8
        assert list(call(iter(messages), timeout=60)) == messages
        assert proxy.metric("upstream_failures_total", cluster="shadow", cause="dropped") == 1


@pytest.mark.parametrize("action", [{"timeout": "0.5s"}, {}])
def test_a_silent_mirror_ends_soon_after_its_call(backend, monkeypatch, action):
    monkeypatch.setattr(mirror, "MAX_SECONDS_ALONE", 60.0 if action else 0.2)
    with Scripted([ignore]) as shadow, start(backend, shadow, **action) as proxy:
        assert proxy.call().reply == b"hello"
        proxy.wait_for_metric("upstream_failures_total", 1, cluster="shadow", cause="timeout")
        wait_until(lambda: shadow.resets)


@pytest.mark.parametrize("cue", [scripted.reset, scripted.hang_up, scripted.answer(13)])
def test_a_mirrors_failure_is_not_its_calls(backend, cue):
    with Scripted([cue]) as shadow, start(backend, shadow) as proxy:
        assert proxy.call().reply == b"hello"
        wait_until(lambda: shadow.requests)


def test_a_mirror_of_half_a_request_is_cancelled_with_its_call(backend):
    with Scripted() as shadow, start(backend, shadow) as proxy:
        with RawClient(proxy.port) as client:
            client.send(frames.headers(1, frames.grpc_request()))
            wait_until(lambda: shadow.requests)
        wait_until(lambda: shadow.resets)
        assert not shadow.runs
