"""Routing beside real Envoy: the client and the backend have to see the same from both."""

import re
from collections import Counter

import pytest

from tests.support.configs import bootstrap, cluster, listener
from tests.support.plain_http2 import PlainBackend, request
from tests.support.processes import PROXIES
from tests.support.routing_scenarios import SCENARIOS
from tests.support.waiting import free_port

UUID = re.compile(r"[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}")


def serve(name, backend):
    ports = {scenario: free_port() for scenario in SCENARIOS}
    listeners = [listener(ports[key], name=key, **settings) for key, (settings, _) in SCENARIOS.items()]
    for each in listeners:
        *others, router = (manager := each["filter_chains"][0]["filters"][0]["typed_config"])["http_filters"]
        quiet = {**router, "typed_config": {**router["typed_config"], "suppress_envoy_headers": True}}
        manager["http_filters"] = [*others, quiet]
    with PROXIES[name](bootstrap(listeners, [cluster("backend", backend.port)])):
        yield ports


@pytest.fixture(scope="module")
def backend():
    with PlainBackend() as server:
        yield server


@pytest.fixture(scope="module")
def ours(backend):
    yield from serve("matchgate", backend)


@pytest.fixture(scope="module")
def envoys(backend):
    yield from serve("envoy", backend)


def comparable(headers, port):
    """Each name's values in order, without what differs from call to call or names the proxy."""
    found = {}
    for name, value in headers or ():
        if name != "date" and (name, value) != ("server", "envoy"):
            value = "PORT" if value == str(port) else UUID.sub("UUID", value)
            found.setdefault(name, []).append(value)
    return found


def observe(port, headers, backend):
    backend.requests.clear()
    # In place of 127.0.0.1, Envoy writes an address of its own machine into x-forwarded-for.
    response = request(port, headers, source="127.0.0.2")
    forwarded = [comparable(message.headers, port) for message in backend.requests]
    return {"client": comparable(response.headers, port), "body": response.body, "backend": forwarded}


@pytest.mark.parametrize("name", SCENARIOS)
def test_both_proxies_do_the_same(name, ours, envoys, backend):
    differences = []
    for headers in SCENARIOS[name][1]:
        seen, expected = (observe(ports[name], headers, backend) for ports in (ours, envoys))
        assert expected["client"], f"Envoy gave no response to {headers}"
        if seen != expected:
            differences.append(f"{headers[2:]}\n  matchgate {seen}\n  envoy     {expected}")
    assert not differences, "\n".join(differences)


def test_only_the_listeners_own_port_is_stripped(ours, envoys, backend):
    for port in ours["other_port"], envoys["other_port"]:
        headers = [(":method", "GET"), (":scheme", "http"), (":authority", f"a.com:{port}"), (":path", "/")]
        assert observe(port, headers, backend)["backend"][0][":authority"] == ["a.com"]


def test_each_call_gets_a_request_id_of_its_own(ours, backend):
    responses = [request(ours["origin_id_in_response"], SCENARIOS["via"][1][0]) for _ in range(5)]
    ids = Counter(dict(response.headers)["x-request-id"] for response in responses)
    assert len(ids) == 5
    assert all(map(UUID.fullmatch, ids))
