"""Mirrors, the proxy's own replies, and what else control planes ask of routes, beside real Envoy."""

import json
import re

import pytest

from tests.support.configs import cluster, extension, http2_options, route, route_config
from tests.support.processes import PROXIES
from tests.support.puppet import Puppet, ask, serving
from tests.support.waiting import free_port, wait_until


def added(key, value, **fields):
    return {"header": {"key": key, "value": value}, **fields}


def mirrored(*policies, **action):
    return {"request_mirror_policies": list(policies), **action}


def percent(numerator):
    return {"runtime_fraction": {"default_value": {"numerator": numerator}}}


def split(path, *choices, action=None, **fields):
    clusters = [{"weight": 1, **choice} for choice in choices or ({"name": "backend"}, {"name": "other"})]
    return {
        "match": {"prefix": path},
        "route": {"weighted_clusters": {"clusters": clusters, **fields}, **(action or {})},
    }


def direct(path, status, text, **fields):
    body = {"body": {"inline_string": text}} if text else {}
    return {"match": {"prefix": path}, "direct_response": {"status": status, **body, **fields}}


def text_format(text, **fields):
    return {"text_format_source": {"inline_string": text}, **fields}


def on_status(code):
    return {"status_code_filter": {"comparison": {"value": {"default_value": code, "runtime_key": "k"}}}}


def detecting(*extensions):
    shown = [added("x-client", "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%")]
    return {
        "original_ip_detection_extensions": list(extensions),
        "internal_address_config": {"cidr_ranges": [{"address_prefix": "10.0.0.0", "prefix_len": 8}]},
        "routes": [route(request_headers_to_add=shown)],
    }


def by_xff(*networks, **fields):
    if networks:
        fields["xff_trusted_cidrs"] = {"cidrs": [{"address_prefix": n, "prefix_len": 8} for n in networks]}
    return extension("xff", "envoy.extensions.http.original_ip_detection.xff.v3.XffConfig", **fields)


def by_header(**fields):
    kind = "envoy.extensions.http.original_ip_detection.custom_header.v3.CustomHeaderConfig"
    return extension("header", kind, header_name="x-real-ip", **fields)


def retrying(**fields):
    policy = {"retry_on": "unavailable", "num_retries": 4, "retry_back_off": {"base_interval": "0.001s"}}
    return {"retry_policy": policy | fields}


def by_priority(frequency):
    kind = "envoy.extensions.retry.priority.previous_priorities.v3.PreviousPrioritiesConfig"
    return {"cluster": "tiers", **retrying(retry_priority=extension("p", kind, update_frequency=frequency))}


def passing_over(kind, **fields):
    predicate = extension("h", f"envoy.extensions.retry.host.{kind}", **fields)
    return {
        "cluster": "labelled",
        **retrying(retry_host_predicate=[predicate], host_selection_retry_max_attempts=9),
    }


LABELS = {"filter_metadata": {"envoy.lb": {"canary": True, "zone": "b"}}}
COOKIE = {"name": "home", "ttl": "60s", "path": "/", "attributes": [{"name": "SameSite", "value": "Lax"}]}
CHANGED = {
    "cluster": "other",
    "host_rewrite_literal": "copy:1",
    "request_headers_mutations": [{"append": added("x-copy", "yes")}, {"remove": "x-secret"}],
}
ACTIONS = {
    "mirror": mirrored({"cluster": "other"}, prefix_rewrite="/new/", **retrying()),
    "plain_host": mirrored({"cluster": "other", "disable_shadow_host_suffix_append": True}),
    "changed": mirrored(CHANGED),
    "named": mirrored({"cluster_header": "x-copy-to"}),
    "down": mirrored({"cluster": "down"}, {"cluster": "other"}),
    "cookie": {"cluster": "ring", "hash_policy": [{"cookie": COOKIE}]},
    "passive": {"cluster": "ring", "hash_policy": [{"cookie": {"name": "home"}}]},
    "from_path": {"host_rewrite_path_regex": {"pattern": {"regex": "^/.*/(.*)$"}, "substitution": "\\1.svc"}},
    "templates": {"host_rewrite": "%REQ(x-host)%", "path_rewrite": "/v2/%REQ(x-method)%"},
    "canary": passing_over("omit_canary_hosts.v3.OmitCanaryHostsPredicate"),
    "labels": passing_over("omit_host_metadata.v3.OmitHostMetadataConfig", metadata_match=LABELS),
    "own_hash": {"cluster": "own_hash", "hash_policy": [{"header": {"header_name": "x-call"}}]},
    "own_retry": {"cluster": "own_retry", **mirrored({"cluster": "down"}, **retrying())},
    "every": by_priority(1),
    "second": by_priority(2),
    "asked": retrying(
        retry_back_off={"base_interval": "1000000s"},
        rate_limited_retry_back_off={"reset_headers": [{"name": "retry-after"}]},
    ),
}
NOT_IN_METADATA = {"filter": "f", "path": [{"key": "k"}], "value": {"present_match": True}}
ROUTES = [
    *(route(f"/{name}/", action=action) for name, action in ACTIONS.items()),
    route(
        "/half/",
        action=mirrored({"cluster": "other", **percent(50)}),
        match={"prefix": "/half/", **percent(50)},
    ),
    route(
        "/half/",
        action=mirrored({"cluster": "other", **percent(50)}),
        request_headers_to_add=[added("x-rest", "1")],
    ),
    split("/by_header/", header_name="x-number"),
    split("/by_hash/", use_hash_policy=True, action={"hash_policy": [{"header": {"header_name": "x-user"}}]}),
    split("/choice/", {"cluster_header": "x-to"}),
    direct("/format/", 403, "no", body_format=text_format("%LOCAL_REPLY_BODY% to %REQ(x-user)%")),
    route(cluster="down", match={"prefix": "/metadata/", "dynamic_metadata": [NOT_IN_METADATA]}),
    route(
        cluster="other",
        match={"prefix": "/metadata/", "dynamic_metadata": [NOT_IN_METADATA | {"invert": True}]},
    ),
    route(),
]
REPLIES = {
    "mappers": [
        {
            "filter": on_status(404),
            "status_code": 403,
            "body": {"inline_string": "closed"},
            "headers_to_add": [added("x-was", "%RESPONSE_CODE%")],
        },
        {"filter": on_status(404), "status_code": 500},
        {
            "filter": {"response_flag_filter": {"flags": ["UF"]}},
            "body_format_override": text_format("<b>%RESPONSE_FLAGS%</b>", content_type="text/html"),
        },
        {
            "filter": {"grpc_status_filter": {"statuses": ["UNAUTHENTICATED"]}},
            "body": {"inline_string": "log in"},
        },
    ],
    "body_format": {"json_format": {"code": "%RESPONSE_CODE%", "text": "%LOCAL_REPLY_BODY%"}},
}
EARLY = extension(
    "early",
    "envoy.extensions.http.early_header_mutation.header_mutation.v3.HeaderMutation",
    mutations=[{"remove": "x-to"}, {"append": added("x-to", "other")}, {"remove": "x-request-id"}],
)
MANAGERS = {
    "main": {"routes": ROUTES},
    "host": {
        "route_config": route_config(
            [route(action=retrying())],
            include_request_attempt_count=True,
            include_attempt_count_in_response=True,
            **mirrored({"cluster": "other"}),
        )
    },
    "tls": {"route_config": route_config(require_tls="ALL")},
    "replies": {
        "local_reply_config": REPLIES,
        "routes": [
            route("/down/", "down"),
            route("/up/"),
            direct("/tea/", 418, 'a "pot"'),
            direct("/who/", 401, ""),
        ],
    },
    "early": {
        "early_header_mutation_extensions": [EARLY],
        "routes": [{"match": {"prefix": "/"}, "route": {"cluster_header": "x-to"}}],
    },
    "own_name": {"add_user_agent": True},
    "hops": detecting(by_xff(xff_num_trusted_hops=1)),
    "networks": detecting(by_xff("127.0.0.0", "10.0.0.0", skip_xff_append=False)),
    "strangers": detecting(by_xff("10.0.0.0", skip_xff_append=False)),
    "header": detecting(by_header(), by_xff()),
    "strict": detecting(
        by_header(allow_extension_to_set_address_as_trusted=True, reject_with_status={"code": 401})
    ),
}


@pytest.fixture(scope="module")
def backend():
    with Puppet() as server:
        yield server


@pytest.fixture(scope="module")
def other():
    with Puppet("other") as server:
        yield server


@pytest.fixture(scope="module", params=PROXIES)
def ports(request, backend, other):
    tiers = cluster("tiers", backend.port)
    tiers["load_assignment"]["endpoints"] += [
        {**cluster("", other.port)["load_assignment"]["endpoints"][0], "priority": 1}
    ]
    labelled = cluster("labelled", backend.port, other.port)
    labelled["load_assignment"]["endpoints"][0]["lb_endpoints"][1]["metadata"] = LABELS

    def with_policies(name, *hosts, **policies):
        options = {key: value | policies for key, value in http2_options().items()}
        return cluster(name, *hosts, lb_policy="RING_HASH", typed_extension_protocol_options=options)

    clusters = [
        labelled,
        with_policies("own_hash", backend.port, other.port, hash_policy=[{"cookie": COOKIE}]),
        with_policies("own_retry", backend.port, **mirrored({"cluster": "other"}, **retrying(num_retries=1))),
        cluster("backend", backend.port),
        cluster("other", other.port),
        cluster("down", free_port()),
        cluster("ring", backend.port, other.port, lb_policy="RING_HASH"),
        tiers,
    ]
    with serving(request.param, MANAGERS, clusters) as found:
        yield found


@pytest.fixture
def call(ports, backend):
    def call(route_name="any", *extra, on="main", **options):
        response = ask(ports[on], f"/{route_name}/Call", *extra, **options)
        response.attempts = [seen.headers for seen in backend.seen[response.call_id]]
        return response

    return call


@pytest.fixture
def copy_of(other):
    def copy_of(response):
        copies = other.seen[response.call_id]
        wait_until(lambda: copies and copies[0].ending, "the mirror's request")
        (copy,) = copies
        return copy

    return copy_of


def test_a_mirror_gets_the_whole_rewritten_request_once(call, copy_of):
    response = call("mirror", body=bytes(range(250)) * 200, x_status="14")
    assert (response.grpc_status, response.headers["x-from"], len(response.attempts)) == (0, "backend", 2)
    copy = copy_of(response)
    assert (copy.headers[":authority"], copy.headers[":path"]) == ("shop-shadow:80", "/new/Call")
    assert (copy.body, copy.ending) == (bytes(range(250)) * 200, "end")
    assert copy_of(call("mirror", body=b"x", trailers=[("x-last", "1")])).trailers == {"x-last": "1"}


def test_a_mirrors_headers_are_its_own(call, copy_of):
    assert copy_of(call("plain_host")).headers[":authority"] == "shop:80"
    response = call("changed", x_secret="1")
    for headers, expected in (
        (copy_of(response).headers, ["copy:1", "yes", None]),
        (response.attempts[0], ["shop:80", None, "1"]),
    ):
        assert [headers.get(name) for name in (":authority", "x-copy", "x-secret")] == expected


def test_where_mirrors_go(call, copy_of):
    for response in call("named", x_copy_to="other"), call("down"), call(on="host"):
        assert (response.grpc_status, copy_of(response).ending) == (0, "end")
    assert call("named", x_copy_to="absent").grpc_status == call("named").grpc_status == 0


def test_a_mirrors_share_follows_from_the_calls_one_number(call, copy_of, other):
    responses = [call("half") for _ in range(30)]
    rest = [response for response in responses if "x-rest" in response.attempts[0]]
    assert 0 < len(rest) < 30
    assert all(
        copy_of(response) for response in responses if response.call_id not in {r.call_id for r in rest}
    )
    assert not any(other.seen[response.call_id] for response in rest)


def test_a_cookie_is_made_once_and_keeps_its_host(call):
    for _ in range(4):
        first = call("cookie")
        made = re.fullmatch(
            r'(home="[0-9a-f]{16}"); Max-Age=60; Path=/; SameSite=Lax; HttpOnly', first.headers["set-cookie"]
        )
        for name, cookie in ("cookie", f"a=b; {made[1]}"), ("passive", made[1].replace('"', "")):
            again = call(name, cookie=cookie)
            assert (again.headers["x-from"], again.headers.get("set-cookie")) == (
                first.headers["x-from"],
                None,
            )
    assert "set-cookie" not in call("passive").headers


def test_what_picks_a_weighted_cluster(call):
    assert [call("by_header", x_number=n).headers["x-from"][0] for n in "0123"] == list("bobo")
    assert "".join(call("by_hash", x_user=user).headers["x-from"][0] for user in "abcdefgh") == "ooobbobo"
    assert call("choice", x_to="other").headers["x-from"] == "other"
    assert call("by_header", x_number="-1").grpc_status == 0


def test_a_route_can_ask_for_metadata(call):
    assert call("metadata").headers["x-from"] == "other"


def test_rewrites_from_the_path_and_from_templates(call):
    assert call("from_path").attempts[0][":authority"] == "Call.svc"
    seen = call("templates", x_host="inner", x_method="Get", grpc=False, _path="/templates/x?a=1").attempts[0]
    assert (seen[":authority"], seen[":path"]) == ("inner", "/v2/Get?a=1")
    assert call("templates", x_host="", x_method="Get").attempts[0][":authority"] == "shop:80"
    assert call("templates", x_host="inner", grpc=False).attempts[0][":path"] == "/v2/"


@pytest.mark.parametrize(("name", "ends_at"), [("every", "other"), ("second", "backend")])
def test_retries_leave_the_priorities_that_were_tried(call, other, name, ends_at):
    response = call(name, x_status="14 14 14 14 14")
    assert (len(response.attempts), len(other.seen[response.call_id])) == (3, 2)
    assert call(name, x_status="14", x_statuses_of="backend").headers["x-from"] == ends_at


@pytest.mark.parametrize("name", ["canary", "labels"])
def test_retries_pass_over_hosts_by_their_metadata(call, other, name):
    for _ in range(3):
        response = call(name, x_status="14 14 14 14 14")
        assert len(response.attempts) in (4, 5)
        assert len(response.attempts) + len(other.seen[response.call_id]) == 5


def test_a_clusters_policies_replace_the_routes(call, copy_of):
    first = call("own_hash")
    cookie = first.headers["set-cookie"].partition(";")[0]
    assert {call("own_hash", cookie=cookie).headers["x-from"] for _ in range(10)} == {first.headers["x-from"]}
    response = call("own_retry", x_status="14 14")
    assert (response.grpc_status, len(response.attempts), copy_of(response).ending) == (14, 2, "end")


def test_a_response_can_say_how_long_to_wait_before_its_retry(call):
    assert call("asked", x_status="14", x_back="retry-after=1", grpc_timeout="20S").grpc_status == 0


def test_attempts_are_counted_for_both_peers(call):
    response = call(on="host", x_status="14 14", x_envoy_attempt_count="9")
    assert [seen["x-envoy-attempt-count"] for seen in response.attempts] == ["1", "2", "3"]
    assert response.headers["x-envoy-attempt-count"] == "3"


def test_a_host_that_requires_tls_redirects(call):
    headers = call(on="tls", grpc=False).headers
    assert (headers[":status"], headers["location"]) == ("301", "https://shop:80/any/Call")
    assert call(on="tls", x_forwarded_proto="https").grpc_status == 0


def test_a_direct_response_has_a_format(call):
    assert call("format", x_user="ann", grpc=False).body == b"no to ann"
    assert call("format").headers["grpc-message"] == "no to -"


def test_own_replies_are_mapped_by_the_first_mapper_that_fits(call):
    response = call("absent", on="replies", grpc=False)
    assert [response.headers[name] for name in (":status", "x-was", "content-type")] == [
        "403",
        "404",
        "application/json",
    ]
    assert response.body == b'{"code":403,"text":"closed"}\n'
    response = call("down", on="replies", grpc=False)
    assert (response.headers["content-type"], response.body) == ("text/html", b"<b>UF</b>")
    assert json.loads(call("tea", on="replies", grpc=False).body) == {"code": 418, "text": 'a "pot"'}


def test_a_grpc_client_gets_a_mapped_reply_as_a_status(call):
    response = call("absent", on="replies")
    assert (response.grpc_status, response.headers["x-was"]) == (7, "404")
    assert response.headers["grpc-message"] == '{"code":403,"text":"closed"}'
    assert "log in" in call("who", on="replies").headers["grpc-message"]
    assert "grpc-message" not in call("up", on="replies", x_status="16").headers


def test_early_mutations_come_before_the_route_and_the_request_id(call, other):
    response = call(on="early", x_to="backend", x_request_id="mine")
    assert len(other.seen[response.call_id][0].headers["x-request-id"]) == 36


def test_the_proxy_can_name_itself_to_a_backend(call):
    seen = call(on="own_name").attempts[0]
    names = "user-agent", "x-envoy-downstream-service-cluster", "x-envoy-downstream-service-node"
    assert [seen[name] for name in names] == ["test"] * 3
    assert call(on="own_name", user_agent="mine").attempts[0]["user-agent"] == "mine"


@pytest.mark.parametrize(
    ("on", "forwarded", "real", "client", "is_internal", "is_appended"),
    [
        ("hops", "192.0.2.1, 192.0.2.2, 192.0.2.3", None, "192.0.2.2", False, False),
        ("hops", "10.0.0.1", None, "127.0.0.1", False, False),
        ("networks", "192.0.2.1, 192.0.2.2, 10.0.0.1", None, "192.0.2.2", False, True),
        ("networks", "10.0.0.2,10.0.0.1", None, "10.0.0.2", False, True),
        ("networks", "10.0.0.2", None, "10.0.0.2", True, True),
        ("networks", "192.0.2.1,junk,10.0.0.1", None, "127.0.0.1", False, True),
        ("networks", "192.0.2.1,,10.0.0.1", None, "127.0.0.1", False, True),
        ("networks", "192.0.2.1" + ",10.0.0.1" * 30, None, "127.0.0.1", False, True),
        ("strangers", "192.0.2.1", None, "127.0.0.1", False, True),
        ("header", "192.0.2.1", "10.0.0.9", "10.0.0.9", False, False),
        ("header", "10.0.0.1", "junk", "10.0.0.1", True, False),
        ("strict", "192.0.2.1", "10.0.0.9", "10.0.0.9", True, False),
    ],
)
def test_detecting_a_clients_address(call, on, forwarded, real, client, is_internal, is_appended):
    extra = [("x-real-ip", real)] if real else []
    seen = call("any", *extra, on=on, x_forwarded_for=forwarded).attempts[0]
    found = seen["x-client"], "x-envoy-internal" in seen, seen["x-forwarded-for"] != forwarded
    assert found == (client, is_internal, is_appended)


def test_a_detector_can_refuse_a_call_that_has_no_address(call):
    assert call(on="strict").grpc_status == call(on="strict", x_real_ip="junk").grpc_status == 16
