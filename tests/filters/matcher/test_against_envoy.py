"""Seeded random matchers choose the same actions in Matchgate, in `explain` and in real Envoy.

With MATCHGATE_FULL_SWEEP=1 that is ten seeds of 30,000 verdicts each.
"""

import os
from collections import Counter

import pytest

from filters.core.base.call import Connection
from filters.core.base.headers import Headers
from filters.core.base.inline_headers import IN_REQUESTS
from filters.core.chain.chain import Chain
from filters.core.chain.explanation import as_lines
from filters.core.chain.recording import RecordedCall
from filters.routing.origin import OriginOptions
from tests.support import configs, plain_http2
from tests.support import matchers as m
from tests.support.fakes import build_filter, new_context
from tests.support.processes import run_envoy, run_matchgate
from tests.support.random_matchers import RandomMatchers
from tests.support.waiting import free_port

SEEDS, MATCHERS, REQUESTS = (10, 100, 300) if os.environ.get("MATCHGATE_FULL_SWEEP") else (1, 40, 80)
EXPLAINED_REQUESTS = 25
NAMESPACE = "envoy.filters.http.rbac"


def composite(seed, number):
    """Tells its action in a response header."""

    def act(name):
        return m.execute(m.mutation(response_mutations=[m.add_header(f"m{number}", name)]), name=name)

    return m.wrapped(m.COMPOSITE, RandomMatchers(f"{seed}/{number}", act, m.checked_cel).matcher())


def shadow_rbac(seed, number):
    """Tells its action in dynamic metadata."""
    matcher = RandomMatchers(f"{seed}/{number}", cel=m.checked_cel, query=False).matcher()
    return configs.typed(m.RBAC, shadow_matcher=matcher, shadow_rules_stat_prefix=f"m{number}_")


def bootstrap(port, filters):
    reports = [
        m.add_header(f"m{n}", f"%DYNAMIC_METADATA({NAMESPACE}:m{n}_shadow_effective_policy_id)%")["append"]
        for n in range(1, MATCHERS, 2)
    ]
    route = {"match": {"prefix": "/"}, "direct_response": {"status": 200}, "response_headers_to_add": reports}
    named = [{"name": f"m{number}", "typed_config": config} for number, config in enumerate(filters)]
    return configs.bootstrap([configs.listener(port, named, [route])], [])


def actions(port, fields):
    answer = dict(plain_http2.request(port, fields).headers)
    assert answer[":status"] == "200"
    return [answer.get(f"m{number}") for number in range(MATCHERS)]


def without_copies(fields):
    """The same values, with nothing left for RBAC's rule on copies to act on."""
    kept, joined = [], {}
    for name, value in fields:
        if name.encode() in IN_REQUESTS or name == "cookie":
            kept.append((name, value))
        else:
            joined[name] = f"{joined[name]},{value}" if name in joined else value
    return [*joined.items(), *kept]


def new_call(filter, fields):
    call = RecordedCall(Chain([("filter", filter)]), Headers.of(fields), True, Connection())
    OriginOptions().review(call, ())
    return call


def explained_action(filter, fields):
    steps = [step for _, step in as_lines(filter.explain(new_call(filter, fields)))]
    chosen = [step.facts["name"] for step in steps if step.kind == "action"]
    assert len(chosen) <= 1
    return chosen[0] if chosen else None


def story(filter, fields):
    return "\n".join([str(fields), *(line for line, _ in as_lines(filter.explain(new_call(filter, fields))))])


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_matchers_agree_with_envoy_and_with_explain(seed):
    filters = [(shadow_rbac if number % 2 else composite)(seed, number) for number in range(MATCHERS)]
    context, ours, envoys = new_context(), free_port(), free_port()
    built = [build_filter(config, context.named(f"m{number}")) for number, config in enumerate(filters)]
    requests, seen = RandomMatchers(f"{seed}/requests"), Counter()
    with (
        run_envoy(bootstrap(envoys, filters), "--component-log-level", "misc:error"),
        run_matchgate(bootstrap(ours, filters)),
    ):
        for turn in range(REQUESTS):
            path, host, headers = requests.request()
            fields = [(":method", "POST"), (":scheme", "http"), (":path", path), (":authority", host)]
            fields += [("te", "trailers"), *headers]
            expected, live = actions(envoys, fields), actions(ours, fields)
            found = live.copy()
            if len(joined := without_copies(fields)) < len(fields):
                # On copies RBAC is stricter than Envoy on purpose. On their joined value it must agree.
                found[1::2] = actions(ours, joined)[1::2]
            for number, filter in enumerate(built):
                assert found[number] == expected[number], story(filter, fields)
                if turn < EXPLAINED_REQUESTS:
                    assert explained_action(filter, fields) == live[number], story(filter, fields)
            seen.update(enumerate(expected))
    assert len(seen) > 3 * MATCHERS, "the requests should reach many different actions"


def test_only_envoy_fails_a_whole_rule_for_matches_on_an_absent_header():
    """Which is why the random expressions guard each `matches`."""
    tests = ["startsWith('a')", "matches('a.*')"]
    rules = [m.checked_cel(f"request.headers['x-b'].{test} || request.path == '/a'") for test in tests]
    filters = [
        configs.typed(m.RBAC, shadow_matcher=m.rules((rule, "hit")), shadow_rules_stat_prefix=f"m{number}_")
        for number, rule in zip((1, 3), rules, strict=True)
    ]
    fields = [(":method", "POST"), (":scheme", "http"), (":path", "/a"), (":authority", "a")]
    ours, envoys = free_port(), free_port()
    with run_envoy(bootstrap(envoys, filters)), run_matchgate(bootstrap(ours, filters)):
        assert actions(envoys, fields)[1:4:2] == ["hit", None]
        assert actions(ours, fields)[1:4:2] == ["hit", "hit"]
