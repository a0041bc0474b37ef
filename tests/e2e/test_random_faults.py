"""Many calls at once, against backends that fail at random. Each call ends, and none runs twice."""

import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from filters.core.base.framing import frame as grpc_message
from proxy.net.limits import ServeOptions
from tests.support import configs, scripted
from tests.support.in_process import InProcess
from tests.support.scripted import Scripted, digest

CALLS = 150
CUES = {None: 30, scripted.refuse: 8, scripted.reset: 1, scripted.hang_up: 1}
# What a reset and a hang-up cause. A refusal is sent again, so no client hears of it.
FAILURES = [
    ("UNAVAILABLE", f"upstream connect error or disconnect/reset before headers. reset reason: {reason}")
    for reason in ("remote reset", "connection termination")
]


@pytest.mark.parametrize("engine", ["fast", "h2"])
@pytest.mark.parametrize("seed", range(2))
def test_every_call_ends_and_runs_at_most_once(engine, seed):
    chance = random.Random(seed)
    messages = [b"%8d" % n * chance.choice([1, 1, 1, 20_000]) for n in range(CALLS)]
    deadlines = [chance.choice([30] * 9 + [0.003]) for _ in range(CALLS)]
    plans = [chance.choices(list(CUES), list(CUES.values()), k=20 * CALLS) for _ in range(2)]

    def cluster(version):
        limits = {"thresholds": [{"max_connections": 3}]}
        fields = {"connect_timeout": f"{20 + version}s", "max_requests_per_connection": 25}
        return configs.cluster("backend", first.port, second.port, circuit_breakers=limits, **fields)

    with (
        Scripted(plans[0], max_concurrent_streams=3) as first,
        Scripted(plans[1]) as second,
        InProcess(cluster(0), options=ServeOptions(engine=engine)) as proxy,
        ThreadPoolExecutor(16) as pool,
    ):
        calls = [
            pool.submit(proxy.call, message=m, timeout=t) for m, t in zip(messages, deadlines, strict=True)
        ]
        for number in range(10, CALLS, 30):
            calls[number].result()
            proxy.swap(cluster(number))
        outcomes = [call.result() for call in calls]

    runs = Counter(first.runs + second.runs)
    assert set(runs.values()) == {1}
    for message, deadline, outcome in zip(messages, deadlines, outcomes, strict=True):
        if outcome.status == "OK":
            assert outcome.reply == digest(grpc_message(message))
        elif deadline > 1:
            assert (outcome.status, outcome.details) in FAILURES
