from filters.core.base.backoff import Backoff


def test_delays_double_up_to_the_cap_and_start_over():
    backoff = Backoff(1, 5)
    for ceiling in (1, 2, 4, 5, 5):
        assert ceiling / 2 <= backoff.next_delay() <= ceiling
    backoff.reset()
    assert backoff.next_delay() <= 1


def test_delays_are_jittered():
    assert len({Backoff().next_delay() for _ in range(10)}) > 1
