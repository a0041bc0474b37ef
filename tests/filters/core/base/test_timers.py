from time import monotonic

from filters.core.base import timers
from filters.core.base.timers import Timer
from tests.support.waiting import until


async def test_a_timer_fires_once_and_never_early():
    fired, start, delays = [], monotonic(), [0, 0.01, 0.039, 0.041, 0.08]
    for delay in delays:
        Timer(delay, lambda delay=delay: fired.append((delay, monotonic() - start)))
    await until(lambda: len(fired) >= len(delays))
    assert sorted(delay for delay, _ in fired) == delays
    assert all(elapsed >= delay for delay, elapsed in fired)


async def test_a_timer_can_be_cancelled_at_any_age():
    fired = []
    Timer(0.001, lambda: fired.append("short")).cancel()
    Timer(0.05, lambda: fired.append("young")).cancel()
    old = Timer(0.12, lambda: fired.append("old"))
    Timer(0.06, old.cancel)
    Timer(0.15, lambda: fired.append("last"))
    assert await until(lambda: fired) == ["last"]


async def test_far_timers_fire_from_their_shelf_unless_cancelled(monkeypatch):
    monkeypatch.setattr(timers, "_SHELF_SECONDS", 0.05)
    fired, start, delays = [], monotonic(), [0.3, 0.301, 0.4]
    for delay in delays:
        Timer(delay, lambda delay=delay: fired.append((delay, monotonic() - start)))
    for age in (0.1, 0.28):  # on the shelf, and after it
        Timer(age, Timer(0.3, lambda: fired.append((0, 0))).cancel)
    await until(lambda: len(fired) >= len(delays))
    assert sorted(delay for delay, _ in fired) == delays
    assert all(elapsed >= delay for delay, elapsed in fired)


async def test_a_shelf_goes_with_its_last_timer():
    far = [Timer(300, print) for _ in range(3)]
    await until(lambda: all(timer._shelf for timer in far))
    by_period = far[0]._shelf._shelves.by_period
    for timer in far:
        assert by_period
        timer.cancel()
        timer.cancel()
    assert not by_period
