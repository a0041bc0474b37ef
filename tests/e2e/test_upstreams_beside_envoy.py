"""Ring hash and retry policies: the same config and calls through Matchgate and through real Envoy."""

import contextlib

import pytest

from tests.support import configs, scripted
from tests.support.backend import channel_to, unary
from tests.support.in_process import InProcess
from tests.support.processes import run_envoy
from tests.support.scripted import Scripted, answer, named_backends
from tests.support.waiting import free_port

_MARKED = [{"name": "again", "present_match": True}]
# A policy, what the backend does before it answers well, and the status and number of attempts that follow.
RETRIES = {
    "once": ({"retry_on": "unavailable"}, [answer(14)], "OK", 2),
    "used-up": ({"retry_on": "unavailable", "num_retries": 2}, [answer(14)] * 3, "UNAVAILABLE", 3),
    "none": ({"retry_on": "unavailable", "num_retries": 0}, [answer(14)], "UNAVAILABLE", 1),
    "other-status": ({"retry_on": "unavailable"}, [answer(13)], "INTERNAL", 1),
    "each-status": (
        {"retry_on": "cancelled,deadline-exceeded, internal,resource-exhausted", "num_retries": 4},
        [answer(1), answer(4), answer(13), answer(8)],
        "OK",
        5,
    ),
    "status-is-not-5xx": ({"retry_on": "5xx"}, [answer(14)], "UNAVAILABLE", 1),
    "5xx": ({"retry_on": "5xx"}, [answer(http_status=500)], "OK", 2),
    "gateway": (
        {"retry_on": "gateway-error", "num_retries": 3},
        [answer(None, 502), answer(None, 500)],
        "UNKNOWN",
        2,
    ),
    "4xx": ({"retry_on": "retriable-4xx"}, [answer(http_status=409)], "OK", 2),
    "codes": (
        {"retry_on": "retriable-status-codes", "retriable_status_codes": [418]},
        [answer(None, 418)],
        "OK",
        2,
    ),
    "headers": (
        {"retry_on": "retriable-headers", "retriable_headers": _MARKED},
        [answer(5, extra=[("again", "1")])],
        "OK",
        2,
    ),
    "request-headers": (
        {"retry_on": "unavailable", "retriable_request_headers": _MARKED},
        [answer(14)],
        "UNAVAILABLE",
        1,
    ),
    "rate-limited": (
        {"retry_on": "unavailable"},
        [answer(14, extra=[("x-envoy-ratelimited", "true")])],
        "UNAVAILABLE",
        1,
    ),
    "reset": ({"retry_on": "reset"}, [scripted.reset], "OK", 2),
    "reset-is-5xx": ({"retry_on": "5xx"}, [scripted.hang_up], "OK", 2),
    "reset-is-no-status": ({"retry_on": "unavailable,connect-failure"}, [scripted.reset], "UNAVAILABLE", 1),
    "after-request": ({"retry_on": "reset-before-request"}, [scripted.reset], "UNAVAILABLE", 1),
}
RINGS = {
    "even": ([1, 1, 1, 1], {}),
    "weighted": ([1, 7, 3, 2], {}),
    "small": ([5, 1, 1, 3], {"minimum_ring_size": 7, "maximum_ring_size": 9}),
}


@pytest.fixture(scope="module")
def setup():
    clusters, routes, backends = [], [], {}
    with contextlib.ExitStack() as stack:
        for name, (policy, cues, _, _) in RETRIES.items():
            backends[name] = stack.enter_context(Scripted(([*cues, None][: RETRIES[name][3]]) * 2))
            clusters.append(configs.cluster(name, backends[name].port))
            routes.append(configs.route(f"/{name}/", name, {"retry_policy": policy}))
        ports = [each.port for each in stack.enter_context(named_backends("abcd"))]
        for name, (weights, sizes) in RINGS.items():
            clusters.append(configs.cluster(name, *ports, lb_policy="RING_HASH", ring_hash_lb_config=sizes))
            for entry, weight in zip(
                clusters[-1]["load_assignment"]["endpoints"][0]["lb_endpoints"], weights, strict=True
            ):
                entry["load_balancing_weight"] = weight
            policies = [{"header": {"header_name": header}} for header in ("user", "region")]
            routes.append(configs.route(f"/{name}/", name, {"hash_policy": policies}))
        port = free_port()
        stack.enter_context(run_envoy(configs.bootstrap([configs.listener(port, routes=routes)], clusters)))
        ours = stack.enter_context(InProcess(*clusters, routes=routes)).channel
        yield (ours, stack.enter_context(channel_to(port))), backends


@pytest.mark.parametrize("name", RETRIES)
def test_a_retry_policy_makes_the_same_attempts(setup, name):
    channels, backends = setup
    for channel in channels:
        backends[name].requests.clear()
        assert (unary(channel, f"/{name}/Call").status, len(backends[name].requests)) == RETRIES[name][2:]


@pytest.mark.parametrize("name", RINGS)
def test_a_key_finds_the_same_host(setup, name):
    keys = [
        [("user", f"u{n}"), *[("region", "eu")] * (n % 2), *[("user", "again")] * (n % 5 == 0)]
        for n in range(100)
    ]
    ours, envoys = (
        [unary(channel, f"/{name}/Call", metadata=key).reply for key in keys] for channel in setup[0]
    )
    assert ours == envoys
    assert None not in ours and len(set(ours)) > 1
