"""The fields that xds-protos lacks, beside real Envoy and in every form that config takes."""

import json

import pytest
from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.route.v3.route_components_pb2 import RouteMatch
from envoy.config.route.v3.route_pb2 import RouteConfiguration

from config.loading.dump import message_to_json
from config.loading.kinds import Key, Kind, Resource
from config.loading.newer_fields import without_newer_fields
from filters.core.reading.errors import ConfigError, Where
from filters.routing import matching
from tests.support.configs import bootstrap, cluster, extension, listener, route, route_config
from tests.support.loading import mistakes, read
from tests.support.plain_http2 import request
from tests.support.processes import PROXIES
from tests.support.ratelimit import (
    RateLimitService,
    descriptor,
    from_header,
    global_limit,
    local_limit,
    rule,
    tokens,
    verdict,
)
from tests.support.small_filters import HTTP, ObedientBackend, replacing, small, when
from tests.support.waiting import free_port

COOKIES = [
    {"name": "plan", "string_match": {"prefix": "gold"}},
    {"name": "banned", "string_match": {"exact": "1"}, "invert_match": True},
]
BY_COOKIE = {"match": {"prefix": "/", "cookies": COOKIES}, "direct_response": {"status": 201}}
DRAFT = "DRAFT_VERSION_03"


def in_range(prefix, invert=False, **fields):
    matcher = {"ranges": [{"address_prefix": prefix, "prefix_len": 8}], "invert_match": invert}
    return rule({"remote_address_match": {"address_matcher": matcher, "descriptor_value": "v", **fields}})


def limiting(config):
    return [{"name": "limit", "typed_config": config}]


def local(**fields):
    descriptors = [
        {**descriptor(tokens(1, 8192), shadow=""), "shadow_mode": True},
        descriptor(tokens(1), real=""),
    ]
    return limiting(local_limit(tokens(1000), descriptors=descriptors, **fields))


AUTHZ = {"server_uri": {"uri": "http://a", "cluster": "backend", "timeout": "30s"}, "path_override": "/check"}
LISTENERS = {
    "cookies": ([], [BY_COOKIE, route()]),
    "authz": ([extension("authz", HTTP + "ext_authz.v3.ExtAuthz", http_service=AUTHZ)], None),
    "ranges": (
        limiting(
            global_limit(
                rate_limits=[
                    in_range("127.0.0.0"),
                    in_range("10.0.0.0", descriptor_key="other"),
                    in_range("127.0.0.0", True, descriptor_key="not_here"),
                    in_range("10.0.0.0", True, descriptor_key="not_other"),
                    in_range(
                        "127.0.0.0", descriptor_key="who", descriptor_value="%REQ(who)%", default_value="?"
                    ),
                ]
            )
        ),
        None,
    ),
    "global": (
        limiting(
            global_limit(
                rate_limits=[rule(from_header("quiet")), rule(from_header("told"), x_ratelimit_option=DRAFT)]
            )
        ),
        None,
    ),
    "local": (
        local(
            enable_x_ratelimit_headers=DRAFT,
            rate_limits=[rule(from_header("shadow")), rule(from_header("real"), x_ratelimit_option="OFF")],
        ),
        None,
    ),
    "custom": (
        [small("custom_response", **replacing(when("LocalReply", "true", status_code=299)))],
        [BY_COOKIE, route()],
    ),
}


@pytest.fixture(scope="module")
def backend():
    with ObedientBackend() as server:
        yield server


@pytest.fixture(scope="module")
def service():
    with RateLimitService() as server:
        yield server


@pytest.fixture(scope="module", params=PROXIES)
def ask(request, backend, service):
    ports = {name: free_port() for name in LISTENERS}
    listeners = [listener(ports[name], *each, name=name) for name, each in LISTENERS.items()]
    clusters = [cluster("backend", backend.port), cluster("ratelimit", service.port)]
    with PROXIES[request.param](bootstrap(listeners, clusters)):
        yield lambda name, **headers: get(ports[name], headers)


def get(port, headers):
    start = {":method": "GET", ":scheme": "http", ":path": "/page?a=1", ":authority": "a.test"}
    return dict(request(port, list((start | headers).items())).headers)


@pytest.mark.parametrize(
    ("cookie", "status"),
    [
        ("a=b; plan=golden", 201),
        ('plan="gold"; banned=0', 201),
        ("plan=gold; banned=1", 200),
        ("a=gold", 200),
    ],
)
def test_a_route_matches_cookies(ask, cookie, status):
    assert ask("cookies", cookie=cookie)[":status"] == str(status)


def test_an_authorization_server_gets_a_fixed_path(ask, backend):
    backend.requests.clear()
    assert ask("authz")[":status"] == "200"
    assert [dict(each.headers)[":path"] for each in backend.requests] == ["/check", "/page?a=1"]


@pytest.mark.parametrize(("headers", "who"), [({"who": "ann"}, "ann"), ({}, "?")])
def test_an_address_range_gives_a_descriptor(ask, service, headers, who):
    service.answer = lambda context: verdict()
    ask("ranges", **headers)
    entries = [tuple(each["entries"][0].values()) for each in service.requests[-1]["descriptors"]]
    assert entries == [("remote_address_match", "v"), ("not_other", "v"), ("who", who)]


@pytest.mark.parametrize(
    ("headers", "limit"),
    [
        ({"quiet": "5"}, None),
        ({"told": "5"}, "5, 5;w=1"),
        ({"quiet": "5", "told": "9"}, None),
        ({"quiet": "9", "told": "5"}, "5, 5;w=1"),
    ],
)
def test_a_rule_decides_on_the_global_limits_headers(ask, service, headers, limit):
    statuses = [
        {"code": "OK", "current_limit": {"requests_per_unit": n, "unit": "SECOND"}, "limit_remaining": n}
        for n in map(int, headers.values())
    ]
    service.answer = lambda context: verdict(statuses=statuses)
    assert ask("global", **headers).get("x-ratelimit-limit") == limit


@pytest.mark.parametrize(
    ("headers", "statuses", "limit"),
    [
        ({"shadow": "a"}, ["200", "200", "200"], "1"),
        ({"real": "a"}, ["200", "429", "429"], None),
        ({"shadow": "b", "real": "b"}, ["200", "429", "429"], None),
    ],
)
def test_a_local_descriptor_can_be_a_shadow_or_silent(ask, headers, statuses, limit):
    answers = [ask("local", **headers) for _ in statuses]
    assert [each[":status"] for each in answers] == statuses
    assert answers[-1].get("x-ratelimit-limit") == limit


def test_a_matcher_tells_a_local_reply(ask):
    assert (ask("custom", cookie="plan=gold")[":status"], ask("custom")[":status"]) == ("299", "200")


def test_they_survive_binary_files_and_dumps():
    config = bootstrap([listener(1, *each) for each in LISTENERS.values()], [])
    binary = read(json.dumps(config), name="c.json").SerializeToString()
    dump = json.dumps(message_to_json(read(binary, Bootstrap, "c.pb")))
    assert read(dump, name="c.json").SerializeToString() == binary
    for name in ("cookies", "path_override", "shadow_mode", "x_ratelimit_option", "invert_match"):
        assert f'"{name}"' in dump


def test_they_stay_when_newer_fields_are_dropped():
    routes = read(json.dumps(route_config([BY_COOKIE])), RouteConfiguration, "c.json")
    before = routes.SerializeToString(deterministic=True)
    routes.virtual_hosts[0].routes[0].match.MergeFromString(b"\xf8\x07\x01")
    data, dropped = without_newer_fields(
        Resource(Key(Kind.ROUTES, "routes"), routes.SerializeToString(), "r")
    )
    assert (data, ["number 127" in each.cause for each in dropped]) == (before, [True])


def test_mistakes_in_them_are_placed():
    assert mistakes("cookies: [{nam: a}]", RouteMatch)[0].startswith(
        "c.yaml:1: cookies[0].nam: unknown field"
    )
    for data in (b"\x8a\x01\x01\xff", b"\x88\x01\x01"):
        with pytest.raises(ConfigError, match="field number 17"):
            matching.FIELDS.check(RouteMatch.FromString(data), Where())
