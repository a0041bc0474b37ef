import random
import tempfile
from dataclasses import replace

import pytest

from filters.core.base.call import Call, Connection
from filters.core.chain.api import RouteSettings
from filters.core.chain.context import Needs
from filters.core.reading.errors import ConfigError, Where
from filters.rate_limit.local import shared_table
from tests.support.fakes import FakeServices, build_filter, grpc_headers, new_context, pack, start_call
from tests.support.ratelimit import (
    NEVER,
    add_header,
    descriptor,
    from_header,
    generic,
    local_limit,
    rule,
    tokens,
)

BY_USER = [rule(from_header("user"))]


def passes(filter, times=10, connection=None, **headers):
    calls = [start_call(filter, headers=headers, connection=connection) for _ in range(times)]
    return sum(call.local_reply is None for call in calls)


def per_user(*descriptors, **fields):
    return local_limit(descriptors=list(descriptors), rate_limits=BY_USER, **fields)


def test_outcomes_are_counted():
    context = new_context()
    enforced = build_filter(local_limit(tokens(3)), context)
    unenforced = build_filter(local_limit(tokens(1), filter_enforced=NEVER), context)
    assert (passes(enforced), passes(unenforced)) == (3, 10)
    counts = [
        context.metrics.total("matchgate_local_ratelimit_calls_total", outcome=outcome, listener="main")
        for outcome in ("allowed", "refused", "not_enforced")
    ]
    assert counts == [4, 7, 9]


@pytest.mark.parametrize("field", ["filter_enabled", "filter_enforced"])
def test_fractions(field):
    limit = build_filter(local_limit(tokens(0), **{field: {"default_value": {"numerator": 25}}}))
    assert 600 < passes(limit, 1000) < 900


def test_the_default_of_zero_percent_is_warned_of():
    config, where = local_limit(tokens(1)), Where()
    del config["filter_enabled"]
    context = new_context()
    assert context.build_filter(pack(config), where)[1].for_route(RouteSettings(), context) is None
    assert [w.cause for w in where.warnings] == [
        "filter_enabled defaults to 0%, so this limit refuses no call"
    ]


def test_a_swap_keeps_the_buckets_that_it_leaves_unchanged():
    context = new_context()
    before = build_filter(
        per_user(descriptor(tokens(2), user=""), descriptor(tokens(3), user="vip")), context
    )
    assert (passes(before, user="ann"), passes(before, user="vip")) == (2, 3)
    changed = per_user(
        descriptor(tokens(1), user="new"),
        descriptor(tokens(5), user="vip"),
        descriptor(tokens(2), user=""),
        response_headers_to_add=[add_header("a", "b")],
    )
    after = build_filter(changed, replace(context, needs=Needs()))
    assert [passes(after, user=user) for user in ("ann", "vip", "new")] == [0, 5, 1]


@pytest.mark.parametrize("workers", [False, True])
def test_distinct_filters_share_nothing(workers):
    with tempfile.TemporaryFile() as file:
        services = FakeServices()
        services.shared_memory_fd = file.fileno() if workers else None
        context, config = new_context(services), local_limit(tokens(2))
        filters = [
            build_filter(config, context),
            build_filter(config, context),
            build_filter(config, context.named("other")),
            build_filter(config, replace(context, listener="other")),
            build_filter({**config, "stat_prefix": "other"}, context),
            build_filter(config, context, [config]),
            build_filter(config, context, [config, config]),
        ]
        assert [passes(filter) for filter in filters] == [2] * 7
        assert passes(build_filter(config, new_context(services))) == (0 if workers else 2)


def test_routes_under_one_override_share_its_buckets():
    context, override = new_context(), local_limit(tokens(2))
    assert [passes(build_filter(local_limit(), context, [override])) for _ in range(2)] == [2, 0]


def test_one_process_takes_no_lock(monkeypatch):
    monkeypatch.setattr(shared_table, "fcntl", None)
    assert passes(build_filter(per_user(descriptor(tokens(2), user=""), bucket=tokens(5))), user="a") == 2


def test_max_dynamic_descriptors_never_refills_a_spent_client():
    limit = build_filter(per_user(descriptor(tokens(2), user=""), max_dynamic_descriptors=2))
    assert [passes(limit, user=user) for user in "abcdea"] == [2, 2, 2, 0, 0, 0]


def test_a_second_copy_of_the_header_gives_no_new_bucket():
    limit = build_filter(per_user(descriptor(tokens(1), user="")))
    calls = [start_call(limit, headers=[("user", "ann"), ("user", other)]) for other in "xy"]
    assert [call.local_reply is None for call in calls] == [True, False]


@pytest.mark.parametrize("seed", range(20))
def test_the_shortcut_decides_as_the_general_path_does(seed):
    chance = random.Random(seed)
    choices = [{"user": ""}, {"user": "ann"}, {"other": "bob"}, {"user": "bob", "other": ""}]
    config = per_user(
        *(descriptor(tokens(chance.randrange(4)), **entries) for entries in chance.sample(choices, 3)),
        bucket=chance.choice([None, tokens(4)]),
        always_consume_default_token_bucket=chance.random() < 0.5,
    )
    quick, general = build_filter(config), build_filter({**config, "enable_x_ratelimit_headers": 1})
    for _ in range(20):
        headers = chance.choice([{}, {"user": ""}, {"user": "ann"}, {"user": "bob"}])
        assert passes(quick, 1, **headers) == passes(general, 1, **headers)


def test_a_limit_for_each_connection():
    limit = build_filter(
        per_user(
            descriptor(tokens(1), user=""), bucket=tokens(3), local_rate_limit_per_downstream_connection=True
        )
    )
    for id in (1, 2):
        assert [passes(limit, connection=Connection(id=id), user=user) for user in "abcd"] == [1, 1, 1, 0]


def test_a_call_of_no_cost_passes():
    rules = [rule(generic("all"), hits_addend={"number": 0})]
    assert (
        passes(
            build_filter(
                local_limit(descriptors=[descriptor(tokens(1), generic_key="all")], rate_limits=rules)
            )
        )
        == 10
    )


def test_explain_spends_nothing():
    limit = build_filter(per_user(descriptor(tokens(2), user=""), bucket=tokens(5)))
    passes(limit, 1, user="ann")
    for _ in range(2):
        assert [step.text for step in limit.explain(Call(grpc_headers(headers={"user": "ann"})))] == [
            "user='ann': needs 1, has 1 of 2 tokens",
            "the default bucket: needs 1, has 4 of 5 tokens",
        ]
    assert limit.describe()[0].text.startswith("user='': 2 tokens")


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"stat_prefix": ""}, "stat_prefix: this field is required"),
        ({"token_bucket": {"max_tokens": 1}}, "token_bucket.fill_interval: a duration above zero"),
        ({"token_bucket": tokens(1, 0.01)}, "token_bucket.fill_interval: this must be at least 0.05s"),
        ({"token_bucket": tokens(1, per_fill=0)}, "token_bucket.tokens_per_fill: this must be from 1"),
        ({"descriptors": [descriptor(tokens(1))]}, "descriptors[0].entries: at least one"),
        ({"descriptors": [descriptor(None, a="b")]}, "descriptors[0].token_bucket: this field is required"),
        (
            {"descriptors": [descriptor(tokens(1), a="b")] * 2},
            "descriptors[1]: the descriptor a='b' is listed",
        ),
        ({"max_dynamic_descriptors": 0}, "max_dynamic_descriptors: this must be from 1"),
        ({"stage": 11}, "stage: this must be at most 10"),
        ({"status": {"code": 499}}, "status.code: 499 is not a known HTTP status"),
        ({"vh_rate_limits": 9}, "vh_rate_limits: 9 is not a known value"),
        ({"local_cluster_rate_limit": {}}, "local_cluster_rate_limit: Matchgate does not support"),
        ({"response_headers_to_add": [add_header("a", "b")] * 11}, "response_headers_to_add: at most 10"),
        ({"rate_limits": [rule(generic("a"), apply_on_stream_done=True)]}, "rate_limits[0]: apply_on_stream"),
    ],
)
def test_bad_config(fields, error):
    with pytest.raises(ConfigError) as raised:
        build_filter(local_limit(**fields))
    assert f"typed_config.{error}" in str(raised.value)


def test_an_override_needs_a_bucket():
    with pytest.raises(ConfigError, match=r"override\[0\].token_bucket: a per-route limit needs"):
        build_filter(local_limit(), overrides=[local_limit()])
