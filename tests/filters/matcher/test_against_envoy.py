"""Seeded random matchers choose the same actions here, in `explain` and in real Envoy."""

from collections import Counter

import pytest

from filters.core.base.call import Connection
from filters.core.base.headers import Headers
from filters.core.chain.chain import Chain
from filters.core.chain.explanation import as_lines
from filters.core.chain.recording import RecordedCall
from tests.support import configs, plain_http2
from tests.support import matchers as m
from tests.support.fakes import build_filter, new_context
from tests.support.processes import run_envoy
from tests.support.random_matchers import RandomMatchers
from tests.support.waiting import free_port

MATCHERS = 40
REQUESTS = 120
NAMESPACE = "envoy.filters.http.rbac"


def composite(number):
    """Tells its action in a response header."""

    def act(name):
        return m.execute(m.mutation(response_mutations=[m.add_header(f"m{number}", name)]), name=name)

    return m.wrapped(m.COMPOSITE, RandomMatchers(number, act, m.checked_cel).matcher())


def shadow_rbac(number):
    """Tells its action in dynamic metadata."""
    matcher = RandomMatchers(number, cel=m.checked_cel, query=False).matcher()
    return configs.typed(m.RBAC, shadow_matcher=matcher, shadow_rules_stat_prefix=f"m{number}_")


@pytest.fixture(scope="module")
def filters():
    return [(shadow_rbac if number % 2 else composite)(number) for number in range(MATCHERS)]


@pytest.fixture(scope="module")
def envoy_port(filters):
    port = free_port()
    reports = [
        {
            "header": {
                "key": f"m{n}",
                "value": f"%DYNAMIC_METADATA({NAMESPACE}:m{n}_shadow_effective_policy_id)%",
            }
        }
        for n in range(1, MATCHERS, 2)
    ]
    route = {"match": {"prefix": "/"}, "direct_response": {"status": 200}, "response_headers_to_add": reports}
    named = [{"name": f"m{number}", "typed_config": config} for number, config in enumerate(filters)]
    with run_envoy(
        configs.bootstrap([configs.listener(port, named, [route])], []), "--component-log-level", "misc:error"
    ):
        yield port


def new_call(filter, fields):
    call = RecordedCall(Chain([("filter", filter)]), Headers.of(fields), True, Connection())
    forwarded_for = call.request_headers.get("x-forwarded-for")
    if forwarded_for not in (None, "nonsense"):
        call.remote_address = forwarded_for
    return call


def live_action(number, filter, fields):
    call = new_call(filter, fields)
    call.run_request_hooks()
    call.on_response_headers(Headers.of({":status": "200"}), True)
    policy = call.metadata.get(NAMESPACE, {}).get(f"m{number}_shadow_effective_policy_id")
    return call.client.headers.get(f"m{number}", policy)


def explained_action(filter, fields):
    steps = [step for _, step in as_lines(filter.explain(new_call(filter, fields)))]
    chosen = [step.facts["name"] for step in steps if step.kind == "action"]
    assert len(chosen) <= 1
    return chosen[0] if chosen else None


def story(filter, fields):
    return "\n".join([str(fields), *(line for line, _ in as_lines(filter.explain(new_call(filter, fields))))])


def test_random_matchers_agree_with_envoy_and_with_explain(filters, envoy_port):
    context = new_context()
    built = [build_filter(config, context.named(f"m{number}")) for number, config in enumerate(filters)]
    requests, seen = RandomMatchers("requests"), Counter()
    for _ in range(REQUESTS):
        path, host, headers = requests.request()
        fields = [(":method", "POST"), (":scheme", "http"), (":path", path), (":authority", host)]
        fields += [("te", "trailers"), *headers]
        answer = dict(plain_http2.request(envoy_port, fields).headers)
        assert answer[":status"] == "200"
        has_repeats = len(dict(headers)) < len(headers)
        for number, filter in enumerate(built):
            expected = answer.get(f"m{number}")
            if number % 2 and has_repeats:
                # Here RBAC is stricter than Envoy on purpose.
                expected = live_action(number, filter, fields)
            assert live_action(number, filter, fields) == expected, story(filter, fields)
            assert explained_action(filter, fields) == expected, story(filter, fields)
            seen[number, expected] += 1
    assert len(seen) > 3 * MATCHERS, "the requests should reach many different actions"
