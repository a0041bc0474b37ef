from types import SimpleNamespace

from config.resources.process.overload import SHRINK_HEAP, STOP_REQUESTS, ListenerLimits, Overload
from filters.core.base.metrics import Metrics
from proxy.process import overload
from tests.support.waiting import until


async def test_heap_actions_follow_the_heap_up_and_down(monkeypatch):
    heap, shrinks, shrink = [overload.heap_bytes()], [], overload.shrink_heap
    level = heap[0] + 1
    monkeypatch.setattr(overload, "heap_bytes", lambda: heap[0])
    monkeypatch.setattr(overload, "shrink_heap", lambda: shrinks.append(shrink()))
    metrics, service = Metrics(), SimpleNamespace()
    listener = SimpleNamespace(name="main", limits=ListenerLimits())
    port = SimpleNamespace(state=SimpleNamespace(listener=listener, service=service))
    manager = overload.OverloadManager(SimpleNamespace(), 1, metrics)
    manager.apply(Overload(0.001, heap_levels={SHRINK_HEAP: level, STOP_REQUESTS: 2 * level}), [port])
    assert level > 1 << 20 and not (shrinks or service.is_overloaded)
    heap[0] = level
    await until(lambda: shrinks)
    assert not service.is_overloaded
    heap[0] = 2 * level
    await until(lambda: service.is_overloaded)
    assert (len(shrinks), metrics.total("matchgate_overload_active")) == (1, 2)
    heap[0] = 0
    await until(lambda: not service.is_overloaded)
    assert metrics.total("matchgate_overload_active") == 0
    manager.close()
