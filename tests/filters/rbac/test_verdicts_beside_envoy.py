"""Single verdicts that random rules seldom reach, in Matchgate and in real Envoy."""

import pytest

from tests.support import configs, plain_http2
from tests.support import matchers as m
from tests.support.processes import PROXIES
from tests.support.waiting import free_port


def allow(principal):
    return {"rules": {"policies": {"p": {"permissions": [{"any": True}], "principals": [principal]}}}}


def allow_header(name, **test):
    return allow({"header": {"name": name, "string_match": test}})


def allow_if(predicate):
    return {"matcher": m.rules((predicate, "ok"))}


def cel(text):
    return allow_if(m.checked_cel(text))


def copies(name, *values):
    return [(name, value) for value in values]


LAST, FIRST = "timestamp('9999-12-31T00:00:00Z')", "timestamp('0001-01-01T00:00:00Z')"
FORWARDED = copies("x-forwarded-for", "192.0.2.1")
PORT_ZERO = allow_if(m.value(m.network_input("SourcePort"), exact="0"))
SIZED = {"regex": "a", "google_re2": {"max_program_size": 50}}
# By name: the config, the request's headers, and whether it is allowed.
CASES = {
    "regex_over_copies": (allow_header("x", safe_regex={"regex": "a.*z"}), copies("x", "a", "z"), False),
    "exact_over_copies": (allow_header("x", exact="a,b"), copies("x", "a", "b"), False),
    "prefix_of_a_copy": (allow_header("x", prefix="a"), copies("x", "a", "b"), True),
    "inline_joined": (allow_header("user-agent", exact="a,b"), copies("user-agent", "a", "", "b"), True),
    "inline_copy": (allow_header("user-agent", exact="a"), copies("user-agent", "a", "b"), False),
    "cookies": (allow_header("cookie", exact="a; b"), copies("cookie", "a", "b"), True),
    "forwarded_port": (PORT_ZERO, FORWARDED, True),
    "own_port": (PORT_ZERO, [], False),
    "long_prefix": (allow({"remote_ip": m.cidr("192.0.2.1/64")}), FORWARDED, True),
    "long_prefix_other": (allow({"remote_ip": m.cidr("192.0.2.0/64")}), FORWARDED, False),
    "program_size": (allow_header("x", safe_regex=SIZED), copies("x", "a"), True),
    "far_future": (cel(f"{LAST} - request.time > duration('1h')"), [], True),
    "far_past": (cel(f"{FIRST} - request.time < duration('-1h')"), [], True),
    "whole_range": (cel(f"({LAST} - {FIRST}).getHours() == 87649392"), [], True),
    "there_and_back": (cel(f"request.time + ({LAST} - request.time) == {LAST}"), [], True),
    "long_duration": (cel("duration('3000000h') + duration('1h') == duration('3000001h')"), [], True),
    "too_long": (cel("duration('320000000000s') > duration('1h')"), [], False),
}


@pytest.fixture(scope="module", params=PROXIES)
def port(request):
    port = free_port()
    routes = [
        {
            "match": {"path": f"/{name}"},
            "direct_response": {"status": 200},
            "typed_per_filter_config": {"rbac": configs.typed(m.RBAC + "PerRoute", rbac=config)},
        }
        for name, (config, _, _) in CASES.items()
    ]
    listener = configs.listener(port, [configs.extension("rbac", m.RBAC)], routes)
    with PROXIES[request.param](configs.bootstrap([listener], [])):
        yield port


@pytest.mark.parametrize("name", CASES)
def test_verdict(port, name):
    _, headers, is_allowed = CASES[name]
    fields = [(":method", "POST"), (":scheme", "http"), (":path", f"/{name}"), (":authority", "a"), *headers]
    assert dict(plain_http2.request(port, fields).headers)[":status"] == ("200" if is_allowed else "403")
