"""What a side call's sender and handler are told."""

import queue
from types import SimpleNamespace

import pytest
from envoy.config.core.v3.grpc_service_pb2 import GrpcService

from filters.core.base.channel import GrpcTarget
from filters.core.base.status import Status
from filters.core.chain.grpc_service import read_grpc_service
from filters.core.reading.errors import Where
from proxy.upstream.side_call import ClusterChannel
from tests.support import scripted
from tests.support.configs import cluster
from tests.support.in_process import InProcess
from tests.support.scripted import Scripted


def open_stream(proxy, target, endings):
    handler = SimpleNamespace(on_close=lambda status, message: endings.put(status), on_writable=lambda: None)
    return ClusterChannel(target, lambda name: proxy.runtime.clusters["backend"]).open(b"/a.B/C", handler)


@pytest.mark.parametrize("is_connected", [False, True])
@pytest.mark.parametrize(("limit", "taken"), [(None, 0), (3500, 3)])
def test_a_stream_queues_up_to_its_limit(limit, taken, is_connected):
    google = {"target_uri": "127.0.0.1:1", "per_stream_buffer_limit_bytes": limit and {"value": limit}}
    target, _ = read_grpc_service(GrpcService(google_grpc=google), Where())

    def send():
        stream = open_stream(proxy, target, queue.SimpleQueue())
        results = [stream.send(bytes(1000)) for _ in range(5)]
        stream.cancel()
        return results

    with (
        Scripted([scripted.answer(0)], initial_window_size=0) as backend,
        InProcess(cluster("backend", backend.port)) as proxy,
    ):
        if is_connected:
            assert proxy.call().status != "UNAVAILABLE"
        assert proxy.run(send) == [True] * taken + [False] * (5 - taken)


def test_headers_that_a_server_finds_too_large_are_no_outage():
    endings = queue.SimpleQueue()
    with (
        Scripted([scripted.answer(13, 431)]) as backend,
        InProcess(cluster("backend", backend.port)) as proxy,
    ):
        proxy.run(lambda: open_stream(proxy, GrpcTarget("backend", b"a"), endings).send(b"", True))
        assert endings.get(timeout=30) is Status.RESOURCE_EXHAUSTED
