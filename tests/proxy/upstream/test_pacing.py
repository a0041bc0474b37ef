import asyncio
from functools import partial

from proxy.upstream.pacing import JOBS_PER_TICK, Pacer
from tests.support.waiting import until


async def test_jobs_run_in_order_and_a_few_at_a_time():
    pacer, ran = Pacer(), []
    for number in range(1, 20):
        pacer.soon(partial(ran.append, number))
    pacer.first(partial(ran.append, 0))
    await asyncio.sleep(0)
    assert len(ran) == JOBS_PER_TICK
    await until(lambda: len(ran) == 20)
    assert ran == list(range(20))


async def test_a_timed_job_runs_unless_it_is_cancelled():
    pacer, ran = Pacer(), []
    pacer.later(1000, partial(ran.append, "late"))
    tickets = [pacer.later(0.01, partial(ran.append, number)) for number in range(200)]
    for ticket in tickets[:-2]:
        pacer.cancel(ticket)
    await until(lambda: 199 in ran)
    assert ran == [198, 199]
