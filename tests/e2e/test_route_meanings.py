"""Fields of routes and connection managers that are easy to misread. Each test runs on real Envoy too."""

from collections import Counter

import pytest

from proxy.upstream.grpc_timeout import parse_timeout
from tests.support.configs import cluster, extension, route, route_config
from tests.support.processes import PROXIES
from tests.support.puppet import Puppet, ask, serving


def caps(**fields):
    return {"max_stream_duration": fields}


def share(percent, denominator="HUNDRED"):
    fraction = {"default_value": {"numerator": percent, "denominator": denominator}}
    return {"runtime_fraction": fraction}


def drawn(path, name, **match):
    reply = {"status": 403, "body": {"inline_string": name}}
    return {"match": {"prefix": path, **match}, "direct_response": reply}


def choice(name, weight):
    return {"name": "backend", "weight": weight, "response_headers_to_add": [added("grpc-message", name)]}


def added(key, value):
    return {"header": {"key": key, "value": value}}


RETRY = {"retry_policy": {"retry_on": "unavailable", "retry_back_off": {"base_interval": "0.001s"}}}
ONLY_MARKED = {
    "retry_on": "reset",
    "per_try_timeout": "0.1s",
    "retriable_request_headers": [{"name": "x-mark"}],
}
ACTIONS = {
    "old": {"max_grpc_timeout": "50s", "grpc_timeout_offset": "40s"},
    "old_open": {"max_grpc_timeout": "0s"},
    "old_short": {"max_grpc_timeout": "0.4s"},
    "old_try": {"max_grpc_timeout": "50s", "retry_policy": {"per_try_timeout": "20s"}},
    "new": caps(grpc_timeout_header_max="50s", grpc_timeout_header_offset="20s"),
    "new_duration": caps(grpc_timeout_header_max="50s", max_stream_duration="30s"),
    "duration": caps(max_stream_duration="30s"),
    "new_old_offset": {"grpc_timeout_offset": "20s", **caps(grpc_timeout_header_max="50s")},
    "old_new_offset": {"max_grpc_timeout": "50s", **caps(grpc_timeout_header_offset="20s")},
    "both": {"max_grpc_timeout": "50s", **caps(grpc_timeout_header_max="30s", max_stream_duration="0.1s")},
    "marked": {"retry_policy": ONLY_MARKED},
    "retry": RETRY,
    "limited": {"retry_policy": {"retry_on": "envoy-ratelimited,http3-post-connect-failure,no-such-word"}},
    "empty": {"regex_rewrite": {"pattern": {"regex": ".*"}, "substitution": ""}},
    "unnamed": {"auto_host_rewrite": True, "append_x_forwarded_host": True},
    "named": {"cluster": "named", "auto_host_rewrite": True, "append_x_forwarded_host": True, **RETRY},
}
HALVES = {"weighted_clusters": {"clusters": [choice("a", 50), choice("b", 50)]}}
ROUTES = [
    *(route(f"/{name}/", action=action) for name, action in ACTIONS.items()),
    route("/small/", action=RETRY, per_request_buffer_limit_bytes=100),
    route("/large/", action=RETRY, request_body_buffer_limit=5000),
    route("/hop/", request_headers_to_add=[added("connection", "keep-alive"), added("x-kept", "1")]),
    *({"match": {"prefix": f"/{code}/"}, "direct_response": {"status": code}} for code in (200, 201, 302)),
    *(drawn("/same/", name, **share(50)) for name in ("first", "second")),
    drawn("/same/", "rest"),
    {"match": {"prefix": "/weighted/", **share(50)}, "route": HALVES},
    drawn("/weighted/", "rest"),
    route(),
]
DENY_NETWORK = extension(
    "rbac",
    "envoy.extensions.filters.http.rbac.v3.RBAC",
    rules={
        "action": "DENY",
        "policies": {
            "network": {
                "permissions": [{"any": True}],
                "principals": [{"remote_ip": {"address_prefix": "192.0.2.0", "prefix_len": 24}}],
            }
        },
    },
)
MANAGERS = {
    "main": {"route_config": route_config(ROUTES, per_request_buffer_limit_bytes=1000)},
    "https": {"scheme_header_transformation": {"scheme_to_overwrite": "https", "match_upstream": True}},
    "upstream": {"scheme_header_transformation": {"match_upstream": True}},
    "deny": {"filters": [DENY_NETWORK]},
    "deny_at_edge": {"filters": [DENY_NETWORK], "use_remote_address": True, "xff_num_trusted_hops": 1},
    "append_server": {"server_header_transformation": "APPEND_IF_ABSENT"},
}


@pytest.fixture(scope="module")
def backend():
    with Puppet() as server:
        yield server


@pytest.fixture(scope="module", params=PROXIES)
def ports(request, backend):
    named = cluster("named", backend.port)
    named["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["endpoint"]["hostname"] = "inner"
    with serving(request.param, MANAGERS, [cluster("backend", backend.port), named]) as found:
        yield found


@pytest.fixture
def call(ports, backend):
    def call(route_name="any", *extra, on="main", **options):
        response = ask(ports[on], f"/{route_name}/Call", *extra, **options)
        response.attempts = [seen.headers for seen in backend.seen[response.call_id]]
        return response

    return call


@pytest.mark.parametrize(
    ("name", "asked", "told"),
    [
        ("old", "100S", 50),
        ("old", "70S", 30),
        ("old", "30S", 30),
        ("old", "0S", 50),
        ("old", None, 50),
        ("old_open", "70S", 70),
        ("old_open", None, None),
        ("old_try", "40S", 20),
        ("old_try", "10S", 10),
        ("new", "100S", 30),
        ("new", "40S", 20),
        ("new", None, None),
        ("new_duration", None, 30),
        ("new_duration", "40S", 40),
        ("duration", None, 30),
        ("duration", "40S", 30),
        ("new_old_offset", "40S", 40),
        ("old_new_offset", "70S", 70),
        ("both", "100S", 30),
    ],
)
def test_the_time_that_a_backend_is_given(call, name, asked, told):
    response = call(name, *([("grpc-timeout", asked)] if asked else []))
    assert response.grpc_status == 0
    header = response.attempts[0].get("grpc-timeout")
    assert header is None if told is None else told - 5 < parse_timeout(header.encode()) <= told


@pytest.mark.parametrize("asked", ["10S", "20S", "0S"])
def test_a_header_offset_that_leaves_no_time_fails_the_call_at_once(call, asked):
    assert call("new", grpc_timeout=asked, x_wait="5").grpc_status == 4


def test_max_grpc_timeout_runs_from_the_end_of_the_request(call):
    assert call("old_short", pause=0.5, grpc_timeout="50S").grpc_status == 0
    assert call("old_short", x_wait="5", grpc_timeout="50S").grpc_status in (4, 14)


def test_a_duration_holds_beside_both_caps_and_for_any_request(call):
    assert call("both", x_wait="5").grpc_status == 4
    for extra in [], [("grpc-timeout", "50m")]:
        response = call("both", *extra, x_wait="5", grpc=False)
        assert (response.headers[":status"], response.body) == ("504", b"downstream duration timeout")


def test_a_call_that_may_not_be_retried_still_has_its_try_timed(call):
    response = call("marked", x_wait="5")
    assert (response.grpc_status, len(response.attempts)) == (14, 1)
    assert len(call("marked", x_wait="5", x_mark="1").attempts) == 2


@pytest.mark.parametrize(("name", "limit"), [("retry", 1000), ("small", 100), ("large", 5000)])
def test_a_request_over_the_buffer_limit_is_not_retried(call, name, limit):
    assert call(name, body=bytes(limit), x_status="14").grpc_status == 0
    assert call(name, body=bytes(limit + 1), x_status="14").grpc_status == 14


def test_what_a_response_must_say_to_be_retried(call):
    limited = {"x_status": "14", "x_back": "x-envoy-ratelimited=true"}
    assert call("retry", x_status="014").grpc_status == 0
    assert call("retry", **limited).grpc_status == 14
    assert call("limited", **limited).grpc_status == 0
    assert call("limited", x_status="14").grpc_status == 14


@pytest.mark.parametrize(("name", "takers"), [("same", {"first", "rest"}), ("weighted", {"a", "rest"})])
def test_a_call_has_one_random_number(call, name, takers):
    counts = Counter(call(name).headers["grpc-message"] for _ in range(40))
    assert counts.keys() == takers


@pytest.mark.parametrize(
    ("on", "sent", "scheme", "proto"),
    [
        ("main", "https", "https", "http"),
        ("main", "HTTP", "http", "http"),
        ("main", "HTTPS", "https", "http"),
        ("main", "ftp", "http", "http"),
        ("https", "http", "https", "https"),
        ("upstream", "https", "http", "http"),
    ],
)
def test_the_scheme_that_a_backend_sees(call, on, sent, scheme, proto):
    seen = call(on=on, _scheme=sent).attempts[0]
    assert (seen[":scheme"], seen["x-forwarded-proto"]) == (scheme, proto)


@pytest.mark.parametrize("on", ["deny", "deny_at_edge"])
def test_an_empty_copy_of_x_forwarded_for_hides_no_address(call, on):
    for copies in ["192.0.2.7", ""], ["", "192.0.2.7"], ["10.0.0.1", "", "192.0.2.7", "", ""]:
        assert call("any", *[("x-forwarded-for", copy) for copy in copies], on=on).grpc_status == 7
    assert call("any", ("x-forwarded-for", "10.0.0.1"), ("x-forwarded-for", ""), on=on).grpc_status == 0


def test_what_a_client_cannot_pass_to_a_backend(call):
    seen = call(x_request_id="", x_envoy_upstream_stream_duration_ms="1").attempts[0]
    assert len(seen["x-request-id"]) == 36
    assert "x-envoy-upstream-stream-duration-ms" not in seen


def test_the_backends_server_header_is_hidden_unless_config_keeps_it(call):
    assert call(x_back="server=mine").headers["server"] in PROXIES
    assert call(on="append_server", x_back="server=mine").headers["server"] == "mine"
    assert call(on="append_server").headers["server"] in PROXIES


def test_the_clients_host_is_kept_once_and_only_if_it_is_rewritten(call):
    assert "x-forwarded-host" not in call("unnamed").attempts[0]
    first, second = call("named", x_status="14").attempts
    assert (first[":authority"], first["x-forwarded-host"]) == ("inner", "shop:80")
    assert (second[":authority"], second["x-forwarded-host"].split(",")[0]) == ("inner", "shop:80")


def test_a_rewrite_to_nothing_leaves_the_path(call):
    assert call("empty").attempts[0][":path"] == "/empty/Call"


@pytest.mark.parametrize(("status", "has_location"), [(200, False), (201, True), (302, True)])
def test_the_location_of_a_direct_response(call, status, has_location):
    location = call(str(status), grpc=False).headers.get("location")
    assert location == (f"http://shop:80/{status}/Call" if has_location else None)


def test_a_connection_header_in_config_loads_and_harms_no_other(call):
    assert call("hop").attempts[0]["x-kept"] == "1"
