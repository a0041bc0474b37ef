"""Failures of a side call that a client can bring about, none of which `failure_mode_allow` may excuse."""

import contextlib

import pytest

from proxy.net.limits import ServeOptions
from proxy.upstream import side_call
from tests.support import authz, configs, frames, processor
from tests.support.backend import OpenStream
from tests.support.in_process import InProcess
from tests.support.waiting import wait_until

WITH_BODY = {"with_request_body": {"max_request_bytes": 4 << 20, "pack_as_bytes": True}}
BUFFERED = {"processing_mode": processor.mode("BUFFERED", headers="SKIP")}
STREAMED = {"processing_mode": processor.mode("STREAMED")}
FAILING_OPEN = {
    "authz": authz.ext_authz(failure_mode_allow=True, **WITH_BODY),
    "processor": processor.ext_proc(failure_mode_allow=True, **BUFFERED),
}


@contextlib.contextmanager
def proxy_with(backend, name, script, config=None, options=None, **cluster):
    filters = [{"name": "side", "typed_config": config or FAILING_OPEN[name]}]
    with frames.RawServer(script) as server:
        clusters = configs.cluster("backend", backend.port), configs.cluster(name, server.port, **cluster)
        with InProcess(*clusters, filters=filters, options=options) as proxy:
            yield proxy


def never_answer(peer):
    peer.grant = False


@pytest.mark.parametrize("name", FAILING_OPEN)
def test_a_full_circuit_breaker(backend, name):
    breakers = {"thresholds": [{"max_requests": 1}]}
    with proxy_with(backend, name, never_answer, circuit_breakers=breakers) as proxy:
        waiting = proxy.channel.unary_unary("/test.Echo/Say").future(b"a")
        proxy.wait_for_metric("upstream_active_calls", 1, cluster=name)
        assert proxy.call().status in ("PERMISSION_DENIED", "UNKNOWN")
        waiting.cancel()
    assert not any(call.messages for call in backend.calls)


@pytest.mark.parametrize("name", FAILING_OPEN)
def test_the_limit_on_buffered_bytes(backend, name):
    with proxy_with(backend, name, never_answer, options=ServeOptions(max_buffered_mib=8)) as proxy:
        calls = []
        while not proxy.metric("buffer_overflows_total"):
            started = proxy.metric("upstream_calls_total", cluster=name)
            calls.append(proxy.channel.unary_unary("/test.Echo/Say").future(bytes(1 << 20)))
            wait_until(
                lambda n=started: calls[-1].done() or proxy.metric("upstream_calls_total", cluster=name) > n
            )
        wait_until(lambda: any(call.done() for call in calls), "a call to be shed")
        for call in calls:
            call.cancel()
    assert not any(call.messages for call in backend.calls)


@pytest.mark.parametrize("after_headers", [False, True])
@pytest.mark.parametrize(("size", "status"), [(10, "OK"), (30_000, "PERMISSION_DENIED")])
def test_a_server_that_resets_a_large_check(backend, size, status, after_headers):
    def reset(peer):
        stream = peer.expect(frames.HEADERS).stream_id
        peer.send(frames.headers(stream, frames.GRPC_RESPONSE) * after_headers, frames.reset(stream, 2))

    with proxy_with(backend, "authz", reset) as proxy:
        assert proxy.call(message=bytes(size)).status == status


def test_what_an_observer_was_sent_is_not_kept_for_the_life_of_the_stream(backend):
    """An observer sends no response headers, which are what usually ends the keeping of a request."""
    config = processor.ext_proc(observability_mode=True, deferred_close_timeout="0s", **STREAMED)
    with proxy_with(backend, "processor", lambda peer: None, config) as proxy:
        stream = OpenStream(proxy.channel)
        for _ in range(20):
            assert stream.echoes(bytes(side_call.MAX_STREAM_REPLAY_BYTES // 4))
        connections = proxy.run(lambda: list(proxy.runtime.network.connections))
        handlers = [each.handler for c in connections for each in c.engine.streams.values()]
        assert [handler.kept_bytes for handler in handlers if hasattr(handler, "kept_bytes")] == [0]
        assert stream.finish() == "OK"
