"""Copies of a header reach the other side as they do through real Envoy: joined if it is an inline one."""

import re

import pytest

from filters.core.base import inline_headers
from filters.core.base.headers import CONNECTION_HEADERS
from tests.support import configs, plain_http2
from tests.support import matchers as m
from tests.support.processes import PROXIES, run_envoy
from tests.support.waiting import free_port, wait_until

START = [(":method", "POST"), (":scheme", "http"), (":authority", "a")]
COPIES = ["", "a", "", "b", ""]
NAMES = ["referer", "authorization", "etag", "vary", "via", "grpc-message", "x-plain"]
APPENDED = [m.add_header(name, "n") for name in ("authorization", "cache-control", "etag", "cookie")]


class Mirror(plain_http2.PlainBackend):
    """Sends every name in `NAMES` several times, in headers and in trailers."""

    def _answer(self, peer, stream_id):
        self.requests.append(peer.received[stream_id])
        repeats = [(name, value) for name in NAMES for value in COPIES]
        headers = [(":status", "200"), ("cache-control", "c"), *repeats]
        peer.send(stream_id, headers, [b"."], [("grpc-status", "0"), *repeats])


@pytest.fixture(scope="module", params=PROXIES)
def ask(request):
    port = free_port()
    network = {"remote_ip": m.cidr("192.0.2.0/24")}
    deny = {"action": "DENY", "policies": {"p": {"permissions": [{"any": True}], "principals": [network]}}}
    route = {"match": {"prefix": "/"}, "route": {"cluster": "backend"}}
    appending = {**route, "match": {"path": "/append"}}
    appending["request_headers_to_add"] = appending["response_headers_to_add"] = [
        each["append"] for each in APPENDED
    ]
    listener = configs.listener(port, [configs.extension("rbac", m.RBAC, rules=deny)], [appending, route])
    with Mirror() as backend:

        def ask(*headers, path="/"):
            answer = plain_http2.request(port, [*START, (":path", path), *headers])
            return backend.requests.pop().headers if backend.requests else None, answer

        config = configs.bootstrap([listener], [configs.cluster("backend", backend.port)])
        with PROXIES[request.param](config):
            yield ask


def values(headers, name):
    return [value for key, value in headers if key == name]


def test_the_lists_are_envoys():
    with run_envoy({}, "--component-log-level", "main:info") as envoy:
        wait_until(lambda: re.search("response trailer map.*\n", envoy.log), "Envoy's lists")
        lists = re.findall(r"(?:header|trailer) map: \d+ bytes: (.*)", envoy.log)
    found = [{name.encode() for name in re.findall(r"(?:^|,)([\w-]+)", text)} for text in lists]
    assert found == [
        inline_headers.IN_REQUESTS,
        set(),
        inline_headers.IN_RESPONSES,
        inline_headers.IN_TRAILERS,
    ]
    assert found[0] > CONNECTION_HEADERS


def test_each_kind_of_block_joins_its_own_inline_headers(ask):
    seen, answer = ask(*((name, value) for name in NAMES for value in COPIES))
    for block, joined in (
        (seen, {"referer", "authorization", "via"}),
        (answer.headers, {"etag", "vary", "via", "grpc-message"}),
        (answer.trailers, {"grpc-message"}),
    ):
        expected = {name: ["a,b"] if name in joined else COPIES for name in NAMES}
        assert {name: values(block, name) for name in NAMES} == expected


@pytest.mark.parametrize(
    ("name", "sent", "expected"),
    [
        ("cookie", ["a=1", "b=2"], ["a=1; b=2"]),
        ("cookie", ["", "a=1", "", "b=2"], ["a=1; ; b=2"]),
        ("cookie", ["", ""], []),
        ("cookie", [""], []),
        ("referer", ["", ""], [""]),
        ("te", ["trailers", "trailers"], ["trailers"]),
    ],
)
def test_special_cases(ask, name, sent, expected):
    for _ in range(2):  # the second time, caches are warm
        seen, _ = ask(*((name, value) for value in sent))
        assert values(seen, name) == expected


@pytest.mark.parametrize("sent", [["192.0.2.7", ""], ["", "192.0.2.7"], ["10.0.0.1", "192.0.2.7", "", ""]])
def test_an_empty_copy_hides_no_address_from_a_deny(ask, sent):
    _, answer = ask(*(("x-forwarded-for", value) for value in sent))
    assert values(answer.headers, ":status") == ["403"]


def test_appending_extends_an_inline_header(ask):
    seen, answer = ask(("authorization", "c"), ("cache-control", ""), ("etag", "c"), path="/append")
    assert [values(seen, name) for name in ("authorization", "cache-control", "etag")] == [
        ["c,n"],
        ["n"],
        ["c", "n"],
    ]
    assert [values(answer.headers, name) for name in ("authorization", "cache-control", "etag")] == [
        [*COPIES, "n"],
        ["c,n"],
        ["a,b,n"],
    ]
