import asyncio
import random

import pytest
from envoy.service.rate_limit_quota.v3.rlqs_pb2 import RateLimitQuotaUsageReports

from filters.core.base.status import Status
from tests.support.ratelimit import (
    ALLOW,
    DENY,
    assignment,
    bucket_action,
    by_header,
    quota_response,
    tokens,
    totals,
    usages,
)
from tests.support.ratelimit_rig import QuotaRig

ID = {"name": "all"}
EACH_SECOND = bucket_action(ID, reporting_interval="1s")


async def test_a_bucket_reports_on_first_use_and_then_at_its_own_interval(monkeypatch):
    actions = {name: bucket_action({"name": name}, reporting_interval=name) for name in ("1s", "4s")}
    rig = QuotaRig(monkeypatch, by_header("every", actions))
    for name in actions:
        rig.passes(1, every=name)
    await rig.wait()
    assert usages(rig.sent) == [({"name": "1s"}, 1, 0), ({"name": "4s"}, 1, 0)]
    rig.passes(500, every="4s")
    assert (len(rig.timers), len(asyncio.all_tasks())) == (2, 1)
    await rig.wait(4)
    reports = [RateLimitQuotaUsageReports.FromString(message) for message in rig.sent]
    assert {report.domain for report in reports} == {"shop"}
    seen = [
        (usage.bucket_id.bucket["name"], usage.num_requests_allowed, usage.time_elapsed.ToNanoseconds())
        for report in reports
        for usage in report.bucket_quota_usages
    ]
    assert sorted(seen[2:]) == [("1s", 0, 10**9)] * 4 + [("4s", 500, 4 * 10**9)]
    assert seen[0][2] > 0


async def test_a_new_assignment_causes_a_report_but_never_a_storm(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action(ID))
    rig.passes(1)
    counts = []
    for pause, strategy in ((1, ALLOW), (1, ALLOW), (1, DENY), (0, ALLOW), (0, DENY)):
        await rig.wait(pause)
        await rig.answer(assignment(ID, strategy))
        counts.append(len(rig.sent))
    assert counts == [2, 2, 3, 3, 3]


async def test_a_refused_stream_is_retried_with_backoff_and_loses_no_count(monkeypatch, caplog):
    rig = QuotaRig(monkeypatch, bucket_action(ID))
    rig.passes(1)
    await rig.wait()
    for attempt, ceiling in enumerate([0.5, 1, 2, 4, 8, 15, 15], 1):
        rig.streams[-1].close(Status.UNAVAILABLE)
        assert rig.passes(1) == 1
        delay = min(when for when, _, _ in rig.timers) - rig.clock.now
        assert ceiling / 2 <= delay <= ceiling
        await rig.wait(delay - 0.01)
        assert len(rig.streams) == attempt
        await rig.wait(0.02)
    assert totals(rig.streams[-1].sent) == (8, 0)
    assert (len(caplog.records), rig.metric("errors_total", kind="stream_closed")) == (1, 7)


async def test_a_new_stream_subscribes_again_and_repeats_nothing(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action(ID))
    rig.passes(3)
    await rig.answer(assignment(ID, DENY))
    rig.streams[0].close(Status.UNAVAILABLE)
    await rig.wait(0.5)
    assert (usages(rig.streams[1].sent), rig.passes()) == ([(ID, 0, 0)], 0)


async def test_a_server_that_does_not_read_gets_no_more_until_it_does(monkeypatch):
    rig = QuotaRig(monkeypatch, EACH_SECOND)
    rig.passes(1)
    await rig.wait()
    stream = rig.streams[0]
    stream.writable = False
    for _ in range(20):
        rig.passes(1)
        await rig.wait(1)
    assert len(stream.sent) == 2
    stream.writable = True
    stream.handler.on_writable()
    await rig.wait()
    assert (len(stream.sent), totals(stream.sent)) == (3, (21, 0))


async def test_a_report_that_never_left_is_sent_again(monkeypatch):
    rig = QuotaRig(monkeypatch, EACH_SECOND)
    rig.passes(1)
    await rig.wait(5)
    rig.streams[0].writable = False
    rig.passes(7)
    await rig.wait(1)
    await rig.answer(quota_response(ID, abandon_action={}))
    rig.streams[0].close(Status.UNAVAILABLE)
    await rig.wait(0.5)
    assert totals(rig.streams[1].sent) == (7, 0)


@pytest.mark.parametrize(
    ("rubbish", "errors"),
    [
        (b"\xff\xff", 1),
        (quota_response(ID), 1),
        (assignment(ID, {"token_bucket": {"max_tokens": 9}}), 1),
        (assignment(ID, {"blanket_rule": 7}), 1),
        (assignment(ID, ALLOW, ttl=-1), 1),
        (assignment({"name": "never reported"}, ALLOW), 0),
        (assignment({}, ALLOW), 0),
    ],
    ids=range(7),
)
async def test_rubbish_changes_nothing(monkeypatch, rubbish, errors):
    rig = QuotaRig(monkeypatch, bucket_action(ID))
    rig.passes(1)
    await rig.answer(assignment(ID, DENY))
    await rig.answer(rubbish)
    assert (rig.passes(), rig.metric("buckets"), rig.metric("errors_total")) == (0, 1, errors)


async def test_flush_reports_every_bucket_and_waits_for_the_server(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action({"user": "$user"}))
    for _ in range(2):
        await rig.wait()
        for user in range(450):
            rig.passes(1, user=str(user))
    flushing = asyncio.create_task(rig.client.flush())
    await rig.wait()
    assert (totals(rig.sent), rig.streams[0].half_closed, flushing.done()) == ((900, 0), True, False)
    assert max(len(usages([message])) for message in rig.sent) == 200
    rig.streams[0].close()
    await flushing


async def test_closing_gives_up_on_a_silent_server_and_leaves_no_timer(monkeypatch):
    rig = QuotaRig(monkeypatch, EACH_SECOND)
    rig.passes(2)
    rig.client.close()
    await rig.wait(5)
    assert (totals(rig.sent), rig.streams[0].cancelled, rig.timers) == ((2, 0), True, [])


async def test_a_client_that_was_closed_can_be_started_again(monkeypatch):
    rig = QuotaRig(monkeypatch, EACH_SECOND)
    rig.passes(2)
    rig.client.close()
    rig.client.start()
    rig.passes(3)
    await rig.wait(2)
    rig.streams[0].close()
    await rig.wait(1)
    assert [totals(stream.sent) for stream in rig.streams] == [(2, 0), (3, 0)]


@pytest.mark.parametrize("seed", range(8))
async def test_counts_add_up_whatever_happens(monkeypatch, seed):
    def action():
        return bucket_action({"user": "$user"}, reporting_interval=chance.choice(["0.5s", "2s"]))

    chance = random.Random(seed)
    rig = QuotaRig(monkeypatch, action())
    allowed = made = 0
    refused = []
    for _ in range(300):
        user = {"user": chance.choice("abc")}
        strategy = chance.choice([ALLOW, DENY, {"token_bucket": tokens(2, 1)}])
        made += 3
        allowed += rig.passes(3, **user)
        await rig.wait(chance.choice([0, 0, 0.3]))
        stream = rig.streams[-1]
        match chance.randrange(8):
            case 0 | 1:
                stream.answer(assignment(user, strategy, ttl=chance.choice([0, 1, None])))
            case 2:
                stream.answer(quota_response(user, abandon_action={}))
            case 3:
                rig.swap(action())
            case 4 if not stream.closed:
                if not stream.handler.was_answered and rig.clock.now - stream.handler.opened_at < 1:
                    refused.append(stream)
                stream.close(Status.UNAVAILABLE)
    rig.client.close()
    await rig.wait()
    received = [message for stream in rig.streams if stream not in refused for message in stream.sent]
    assert totals(received) == (allowed, made - allowed)
