"""The exporter's bounds and counts, against a collector that the test plays."""

import asyncio

import pytest
from envoy.service.accesslog.v3.als_pb2 import StreamAccessLogsMessage

from filters.core.base.channel import GrpcTarget, HttpResponse
from filters.core.base.export import Destination, HttpTarget
from filters.core.base.headers import Headers
from filters.core.base.metrics import Metrics
from filters.core.base.status import Status
from proxy.telemetry import exporter as module
from proxy.telemetry import senders
from tests.support.fakes import FakeServices

GRPC = GrpcTarget("collector", b"collector")


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(module, "LONGEST_PAUSE_SECONDS", 0.002)
    monkeypatch.setattr(senders, "REFUSAL_SECONDS", 0.002)


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.001)


class Rig(FakeServices):
    def __init__(self, signal="spans", server=GRPC, interval=1000.0, batch_bytes=100, **fields):
        super().__init__()
        self.metrics, self.statuses = Metrics(), []
        destination = Destination(
            signal, server, b"\x12\x03log" * (signal == "tcp_logs"), interval, batch_bytes, **fields
        )
        self.queue = module.BatchExporter(destination, self, self.metrics)

    def http_client(self, cluster):
        return self

    async def request(self, *_):
        return HttpResponse(self.statuses.pop(0), Headers([]), b"")

    async def stream(self, number):
        await until(lambda: len(self.streams) > number)
        return self.streams[number]

    def counts(self):
        found = {dict(s.labels).get("cause", "exported"): s.value for s in self.metrics.samples()}
        return {name: count for name, count in found.items() if count}

    async def counted(self, **counts):
        await until(lambda: self.counts() == counts)


def succeed(stream, reply=b""):
    stream.handler.on_message(reply)
    stream.handler.on_close(Status.OK, "")


async def test_entries_wait_until_a_batch_is_full():
    rig = Rig()
    rig.queue.add(b"a" * 60)
    await asyncio.sleep(0)
    assert not rig.streams
    rig.queue.add(b"b" * 60)
    stream = await rig.stream(0)
    assert stream.sent[0].endswith(b"\x12<" + b"a" * 60 + b"\x12<" + b"b" * 60)
    succeed(stream)
    await rig.counted(exported=2)


async def test_a_lone_entry_goes_after_the_interval():
    rig = Rig(interval=0.001)
    rig.queue.add(b"a")
    succeed(await rig.stream(0))
    await rig.counted(exported=1)


async def test_a_silent_collector_fills_the_queue_and_no_batch_is_too_large():
    rig = Rig()
    for _ in range(40):
        rig.queue.add(bytes(module.MAX_QUEUED_BYTES // 32))
    assert rig.counts() == {"full": 8}
    for number in range(8):
        succeed(stream := await rig.stream(number))
        assert len(stream.sent[0]) < module.MAX_BATCH_BYTES + 100
    await rig.counted(full=8, exported=32)


async def test_max_cache_size_bounds_the_queue():
    rig = Rig(max_entries=4)
    for _ in range(7):
        rig.queue.add(b"a")
    succeed(await rig.stream(0))
    await rig.counted(full=3, exported=4)


async def test_a_batch_goes_again_only_if_the_collector_never_had_it():
    rig = Rig(batch_bytes=0)
    rig.queue.add(b"first")
    (await rig.stream(0)).handler.on_close(Status.UNAVAILABLE, "")
    again = await rig.stream(1)
    assert again.sent == rig.streams[0].sent
    again.handler.on_close(Status.DEADLINE_EXCEEDED, "")
    await rig.counted(error=1)


@pytest.mark.parametrize(
    ("reply", "counts"),
    [
        (b"\x0a\x02\x08\x02", {"exported": 1, "rejected": 2}),
        (b"\x0a\x02\x08\x7f", {"rejected": 3}),
        (b"\xff", {"exported": 3}),
    ],
)
async def test_a_partial_success_is_counted(reply, counts):
    rig = Rig()
    for _ in range(3):
        rig.queue.add(bytes(40))
    succeed(await rig.stream(0), reply)
    await rig.counted(**counts)


@pytest.mark.parametrize(("statuses", "fate"), [([429, 503, 200], "exported"), ([400], "error")])
async def test_http_statuses(statuses, fate):
    rig = Rig(server=HttpTarget("collector", "/v1/traces", (), None), batch_bytes=0)
    rig.statuses = statuses
    rig.queue.add(b"a")
    await rig.counted(**{fate: 1})
    assert not rig.statuses


async def test_the_flush_tries_once():
    rig = Rig()
    rig.queue.add(b"a")
    flush = asyncio.create_task(rig.queue.flush())
    (await rig.stream(0)).handler.on_close(Status.UNAVAILABLE, "")
    await flush
    assert (rig.counts(), len(rig.streams)) == ({"error": 1}, 1)


async def test_a_flush_that_is_cut_short_says_what_is_lost(caplog):
    rig = Rig()
    rig.queue.add(b"a")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(rig.queue.flush(), 0.01)
    assert "1 spans or log entries were not sent" in caplog.text
    assert rig.counts() == {"error": 1}


async def test_a_log_stream_keeps_its_entries_until_it_has_a_connection():
    rig = Rig("tcp_logs", batch_bytes=0)
    rig.queue.add(b"")
    (await rig.stream(0)).handler.on_close(Status.UNAVAILABLE, "")
    stream = await rig.stream(1)
    stream.has_left = True
    await rig.counted(exported=1)
    rig.queue.add(b"")
    await rig.counted(exported=2)
    stream.handler.on_close(Status.OK, "")
    rig.queue.add(b"")
    messages = map(StreamAccessLogsMessage.FromString, [*stream.sent, *(await rig.stream(2)).sent])
    found = [(each.identifier.log_name, len(each.tcp_logs.log_entry)) for each in messages]
    assert found == [("log", 1), ("", 1), ("log", 1)]


async def test_a_log_stream_that_is_not_read_is_given_up(monkeypatch):
    rig = Rig("tcp_logs", batch_bytes=0)
    rig.queue.add(b"")
    stream = await rig.stream(0)
    stream.has_left, stream.writable = True, False
    await rig.counted(exported=1)
    monkeypatch.setattr(senders, "TIMEOUT_SECONDS", 0.005)
    rig.queue.add(b"")
    await rig.counted(exported=1, error=1, unconfirmed=1)
    assert stream.cancelled


@pytest.mark.parametrize(("transit", "doubted"), [(1000.0, {"unconfirmed": 1}), (-1.0, {})])
async def test_what_was_in_transit_on_a_broken_log_stream_is_counted(monkeypatch, transit, doubted):
    monkeypatch.setattr(senders, "TRANSIT_SECONDS", transit)
    rig = Rig("tcp_logs", batch_bytes=0)
    rig.queue.add(b"")
    (stream := await rig.stream(0)).has_left = True
    await rig.counted(exported=1)
    stream.handler.on_close(Status.UNAVAILABLE, "")
    assert rig.counts() == {"exported": 1, **doubted}


async def test_a_retry_policy_adds_tries_even_at_the_exit():
    rig = Rig("tcp_logs", quick_retries=2)
    rig.queue.add(b"")
    flush = asyncio.create_task(rig.queue.flush())
    for number in range(3):
        (await rig.stream(number)).handler.on_close(Status.UNAVAILABLE, "")
    await flush
    assert (rig.counts(), len(rig.streams)) == ({"error": 1}, 3)
