import pytest

from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.reading.errors import ConfigError
from filters.rate_limit.quota import client
from tests.support.configs import typed
from tests.support.fakes import build_filter, grpc_headers, start_call
from tests.support.ratelimit import (
    ALLOW,
    DENY,
    NEVER,
    QUOTA,
    add_header,
    assignment,
    bucket_action,
    by_header,
    quota,
    quota_response,
    tokens,
    totals,
    usages,
)
from tests.support.ratelimit_rig import QuotaRig

ID = {"name": "all"}
BY_USER = {"user": "$user"}


def of(count):
    return {"token_bucket": tokens(count)}


def per_unit(count, unit="SECOND"):
    return {"requests_per_time_unit": {"requests_per_time_unit": count, "time_unit": unit}}


@pytest.mark.parametrize(
    ("strategy", "at_first", "a_second_later"),
    [
        (ALLOW, 10, 10),
        (DENY, 0, 0),
        (per_unit(0, "UNKNOWN"), 0, 0),
        (per_unit(4), 4, 4),
        (per_unit(4, "MINUTE"), 4, 0),
        ({"token_bucket": tokens(5, 2, per_fill=4)}, 5, 2),
    ],
)
@pytest.mark.parametrize("assigned", [False, True])
async def test_strategies(monkeypatch, strategy, at_first, a_second_later, assigned):
    rig = QuotaRig(monkeypatch, bucket_action(ID, DENY if assigned else strategy))
    if assigned:
        rig.passes(1)
        await rig.answer(assignment(ID, strategy))
    assert rig.passes() == at_first
    await rig.wait(1)
    assert rig.passes() == a_second_later


@pytest.mark.parametrize(
    ("behavior", "while_expired"),
    [({"fallback_rate_limit": ALLOW}, 10), ({"reuse_last_assignment": {}}, 3), (None, 0)],
)
async def test_an_assignment_expires_and_is_then_abandoned(monkeypatch, behavior, while_expired):
    behavior = behavior and {"expired_assignment_behavior_timeout": "10s", **behavior}
    rig = QuotaRig(monkeypatch, bucket_action(ID, DENY, expired_assignment_behavior=behavior))
    rig.passes(1)
    await rig.answer(assignment(ID, of(5), ttl=4))
    await rig.wait(3)
    await rig.answer(assignment(ID, of(5), ttl=4))
    await rig.wait(3)
    assert rig.passes(2) == 2
    await rig.wait(10)
    assert rig.passes() == while_expired
    await rig.wait(1)
    assert rig.passes() == 0
    await rig.answer(assignment(ID))
    assert rig.passes() == 10


async def test_a_time_to_live_of_zero_expires_at_once(monkeypatch):
    expired = {"expired_assignment_behavior_timeout": "10s", "fallback_rate_limit": DENY}
    rig = QuotaRig(monkeypatch, bucket_action(ID, expired_assignment_behavior=expired))
    rig.passes(1)
    await rig.answer(assignment(ID, ALLOW, ttl=0))
    assert rig.passes() == 0


async def test_no_new_assignment_refills_a_bucket(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action(ID, of(4)))
    assert rig.passes(2) == 2
    await rig.answer(assignment(ID, of(8)))
    assert rig.passes() == 4
    for strategy in (of(8), DENY, of(9)):
        await rig.answer(assignment(ID, strategy))
        assert rig.passes() == 0


async def test_an_abandoned_bucket_starts_over(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action(ID, reporting_interval="1s"))
    rig.passes(1)
    await rig.answer(assignment(ID, DENY))
    await rig.answer(quota_response(ID, abandon_action={}))
    before = len(rig.sent)
    await rig.wait(5)
    assert (len(rig.sent), rig.metric("buckets"), rig.timers) == (before, 0, [])
    assert rig.passes(1) == 1
    await rig.wait()
    assert usages(rig.sent[before:]) == [(ID, 1, 0)]


async def test_ids_from_headers(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action({"plan": "free", **BY_USER}, of(1)))
    long = "x" * 5000
    users = ["ann", "", b"\xff", long + "1", long + "2"]
    assert [rig.passes(user=user) for user in users] == [1] * 5
    assert (rig.passes(), rig.metric("calls_total", outcome="no_bucket")) == (10, 10)
    await rig.wait()
    reported = [id.get("user") for id, _, _ in usages(rig.sent)]
    assert (reported[:3], len(reported[3]), len(set(reported))) == (["ann", None, "\\xff"], 256, 5)


async def test_a_bucket_without_an_id_is_limited_but_never_reported(monkeypatch):
    action = bucket_action(None, of(2), reporting_interval=None)
    rig = QuotaRig(monkeypatch, action)
    assert rig.passes() == 2
    rig.swap(by_header("x", {"y": bucket_action(ID)}) | {"on_no_match": action})
    await rig.wait(2000)
    assert (rig.passes(), rig.streams) == (0, [])


async def test_unenforced_denials_are_marked_and_reported(monkeypatch):
    action = bucket_action(
        ID, DENY, deny_response_settings={"response_headers_to_add": [add_header("over", "1")]}
    )
    marks = [add_header("shadow", "1")]
    rig = QuotaRig(monkeypatch, action, filter_enforced=NEVER, request_headers_to_add_when_not_enforced=marks)
    call = start_call(rig.filter)
    call.on_response_headers(Headers.of({":status": "200"}), False)
    await rig.wait()
    assert (call.backend.headers["shadow"], call.client.headers["over"], totals(rig.sent)) == (
        "1",
        "1",
        (0, 1),
    )


async def test_only_the_enabled_fraction_is_counted(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action(ID, DENY), filter_enabled={"default_value": {"numerator": 25}})
    passed = rig.passes(1000)
    await rig.wait()
    assert 600 < passed < 900
    assert totals(rig.sent) == (0, 1000 - passed)


async def test_overrides_inherit_what_they_leave_out(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action(ID))
    overrides = [
        typed(QUOTA + "RateLimitQuotaOverride", bucket_matchers={"on_no_match": bucket_action(ID, of(2))}),
        typed(QUOTA + "RateLimitQuotaOverride", domain="other"),
    ]
    rig.swap(bucket_action(ID), overrides)
    assert (rig.passes(), rig.client.domain) == (2, "other")


async def test_a_swap_keeps_the_stream_the_assignment_and_the_tokens(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action(ID))
    rig.passes(1)
    await rig.answer(assignment(ID, of(3)))
    assert rig.passes(2) == 2
    rig.swap(by_header("x", {"y": bucket_action(ID, DENY, reporting_interval="1s")}))
    assert rig.passes(x="y") == 1
    await rig.wait(1)
    assert (len(rig.streams), totals(rig.sent)) == (1, (4, 9))


async def test_a_flood_of_ids_shares_one_reported_bucket_and_refills_nobody(monkeypatch):
    monkeypatch.setattr(client, "MAX_BUCKETS", 5)
    by_user = bucket_action(BY_USER, of(2), reporting_interval="1s")
    rig = QuotaRig(
        monkeypatch, by_header("fixed", {"yes": bucket_action(ID, of(3))}) | {"on_no_match": by_user}
    )
    assert rig.passes(user="spent") == 2
    assert sum(rig.passes(1, user=str(n)) for n in range(100)) == 4 + 2
    await rig.wait(100)
    assert (rig.passes(user="spent"), rig.passes(fixed="yes"), rig.metric("buckets")) == (0, 3, 7)
    assert totals(rig.sent, user="(overflow)") == (2, 94)
    await rig.answer(quota_response({"user": "0"}, abandon_action={}))
    for user in "123":
        await rig.answer(quota_response({"user": user}, abandon_action={}))
    assert rig.passes(user="4") == 0


async def test_a_crowded_table_drops_idle_buckets_but_not_a_denied_one(monkeypatch):
    monkeypatch.setattr(client, "MAX_BUCKETS", 3)
    rig = QuotaRig(monkeypatch, bucket_action(BY_USER, reporting_interval="1s"))
    for user, strategy in (("denied", DENY), ("idle", ALLOW)):
        rig.passes(1, user=user)
        await rig.answer(assignment({"user": user}, strategy))
    await rig.wait(5)
    assert rig.metric("buckets") == 2
    rig.passes(1, user="third")
    await rig.wait(2)
    assert (rig.metric("buckets"), rig.passes(user="denied")) == (1, 0)


async def test_an_unused_bucket_that_is_never_assigned_is_dropped(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action(ID, reporting_interval="10s"))
    rig.passes(1)
    await rig.wait(55)
    assert rig.metric("buckets") == 1
    await rig.wait(10)
    assert rig.metric("buckets") == 0


async def test_explain_spends_and_reports_nothing(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action(BY_USER, of(1)))
    call = Call(grpc_headers(headers={"user": "ann"}))
    assert rig.filter.explain(call)[-1].facts == {
        "id": {"user": "ann"},
        "state": "no assignment",
        "allowed": True,
    }
    await rig.wait()
    assert (rig.streams, rig.passes(user="ann")) == ([], 1)
    assert "denies the call" in rig.filter.explain(call)[-1].text


@pytest.mark.parametrize(
    ("action", "error"),
    [
        (bucket_action({}), "bucket_id_builder: a bucket id needs from 1 to 30 keys"),
        (bucket_action({"a": ""}), 'bucket_id_builder["a"]: a custom_value, or'),
        (bucket_action({"a": "$a b"}), "header_name: 'a b' is not a valid"),
        (bucket_action(ID, reporting_interval=None), "reporting_interval: a duration above 0.1s"),
        (bucket_action(ID, reporting_interval="0.1s"), "reporting_interval: a duration above 0.1s"),
        (bucket_action(ID, {}), "fallback_rate_limit: one of blanket_rule"),
        (bucket_action(ID, {"blanket_rule": 5}), "blanket_rule: 5 is not a known value"),
        (bucket_action(ID, per_unit(1, "UNKNOWN")), "time_unit: a unit such as SECOND"),
        (bucket_action(ID, expired_assignment_behavior={}), "expired_assignment_behavior: one of"),
        (
            bucket_action(ID, deny_response_settings={"grpc_status": {"code": 0}}),
            "code: a refusal needs a code",
        ),
        (
            bucket_action(ID, deny_response_settings={"grpc_status": {"code": 17}}),
            "code: a refusal needs a code",
        ),
    ],
)
def test_bad_bucket_settings(action, error):
    with pytest.raises(ConfigError) as raised:
        build_filter(quota(action))
    assert error in str(raised.value)


def test_all_missing_fields_are_reported_at_once():
    with pytest.raises(ConfigError) as raised:
        build_filter(typed(QUOTA + "RateLimitQuotaFilterConfig"))
    assert [p.path.removeprefix("typed_config.") for p in raised.value.problems] == [
        "rlqs_server",
        "domain",
        "bucket_matchers",
    ]


async def test_a_call_cannot_spend_the_overflow_bucket_by_naming_it(monkeypatch):
    rig = QuotaRig(monkeypatch, bucket_action(BY_USER, of(2)))
    assert rig.passes(user="(overflow)") == 2
    assert rig.passes(user="newcomer") == 2
