from proxy.stream.stream import Stream
from proxy.upstream.cancellations import CANCELS_PER_TICK, MAX_CANCEL_BURST, MAX_EARLY_CANCELS, Cancellations


class FakeStream(Stream):
    def __init__(self, number, streams):
        self.number, self.streams = number, streams

    @property
    def is_open(self):
        return self.number in self.streams

    def reset(self, cause):
        self.streams.pop(self.number, None)

    def pause_reading(self):
        pass


class FakeEngine:
    def __init__(self, count):
        self.streams = {}
        self.streams.update({n: FakeStream(n, self.streams) for n in range(count)})


def resets_by_tick(count, is_early, ticks):
    engine, cancellations = FakeEngine(count), Cancellations()
    for stream in list(engine.streams.values()):
        cancellations.cancel(stream, is_early)
    assert cancellations.are_too_many
    sent = []
    for _ in range(ticks):
        sent.append(count - len(engine.streams))
        cancellations.tick(0)
    return sent


def test_early_cancellations_past_the_limit_wait_over_two_seconds():
    assert resets_by_tick(400, True, 4) == [MAX_EARLY_CANCELS] * 3 + [400]


def test_cancellations_of_any_kind_are_paced_after_a_burst():
    sent = resets_by_tick(1024, False, 6)
    assert sent[0] == MAX_CANCEL_BURST and sent[-1] == 1024
    assert all(total <= MAX_CANCEL_BURST + CANCELS_PER_TICK * tick for tick, total in enumerate(sent))


def test_a_trickle_is_forgotten_only_among_many_other_calls():
    for calls_per_cancel, is_too_many in ((1, True), (10, False)):
        engine, cancellations = FakeEngine(200), Cancellations()
        for number, stream in enumerate(list(engine.streams.values()), 1):
            cancellations.cancel(stream, True)
            cancellations.tick(number * calls_per_cancel)
        assert cancellations.are_too_many == is_too_many
