"""Listeners, and requests to send to each, on which Matchgate and Envoy have to agree."""

from tests.support.configs import extension, route, typed

GRPC = ("content-type", "application/grpc")


def ask(path="/a.B/C", *headers, host="example.com", method="POST"):
    return [(":method", method), (":scheme", "http"), (":authority", host), (":path", path), *headers]


def add(key, value, action="APPEND_IF_EXISTS_OR_ADD", **fields):
    return {"header": {"key": key, "value": value}, "append_action": action, **fields}


def says(text, status=200, **match):
    reply = {"status": status, "body": {"inline_string": text}}
    return {"match": match or {"prefix": "/"}, "direct_response": reply}


def hosts(*domains, **fields):
    found = [{"name": domain, "domains": [domain], "routes": [says(domain)]} for domain in domains]
    return {"route_config": {"virtual_hosts": found, **fields}}


def regex(pattern, substitution):
    return {"regex_rewrite": {"pattern": {"regex": pattern}, "substitution": substitution}}


def level(name):
    changes = [add("x-trail", name), add("x-winner", name, "OVERWRITE_IF_EXISTS_OR_ADD")]
    return {
        "request_headers_to_add": changes,
        "response_headers_to_add": changes,
        "request_headers_to_remove": [f"x-not-{name}"],
    }


def levels(**fields):
    choices = [{"name": "backend", "weight": 1, **level("choice")}, {"name": "absent", "weight": 0}]
    weighted = {"match": {"prefix": "/a"}, "route": {"weighted_clusters": {"clusters": choices}}}
    direct = {**says("direct"), **level("route")}
    host = {
        "name": "all",
        "domains": ["*"],
        "routes": [{**weighted, **level("route")}, direct],
        **level("host"),
    }
    config = {"virtual_hosts": [host], "validate_clusters": False, **level("top"), **fields}
    return {"route_config": config}, [ask("/a.B/C", ("x-not-host", "1"), ("x-trail", "client")), ask("/b")]


def only_internal(**fields):
    host = {"name": "all", "domains": ["*"], "routes": [route()]}
    return {"route_config": {"virtual_hosts": [host], "internal_only_headers": ["X-Admin"]}, **fields}


def switch(**fields):
    return {"typed_per_filter_config": {"deny": typed("envoy.config.route.v3.FilterConfig", **fields)}}


def switched(disabled, **host_fields):
    deny = {**extension("deny", "envoy.extensions.filters.http.rbac.v3.RBAC", rules={}), "disabled": disabled}
    routes = [route("/off", **switch(disabled=True)), route("/on", **switch(config={})), route()]
    host = {"name": "all", "domains": ["*"], "routes": routes, **host_fields}
    settings = {"filters": [deny], "route_config": {"virtual_hosts": [host]}}
    return settings, [ask(path, GRPC) for path in ("/off/x", "/on/x", "/other/x")]


_HEADER_MATCHERS = [
    {"string_match": {"exact": "Yes", "ignore_case": True}},
    {"string_match": {"exact": "a,b"}},
    {"string_match": {"exact": ""}},
    {"string_match": {"prefix": "a"}, "invert_match": True},
    {"string_match": {"prefix": "a"}, "invert_match": True, "treat_missing_header_as_empty": True},
    {"string_match": {"safe_regex": {"regex": "a.*"}}},
    {"string_match": {"safe_regex": {"regex": "a."}}},
    {"string_match": {"safe_regex": {"regex": "a\u00e9"}}},
    {"string_match": {"exact": "b"}},
    {"range_match": {"start": -5, "end": 10}},
    {"present_match": False},
    {"present_match": True, "invert_match": True},
    {"present_match": True, "treat_missing_header_as_empty": True},
    {"exact_match": ""},
    {},
]
_HEADER_VALUES = [
    [],
    [""],
    ["yes"],
    ["a", "b"],
    ["a,b"],
    ["b", "1"],
    ["-5"],
    ["+9"],
    ["10"],
    ["1x"],
    [b"a\xff"],
    ["a\u00e9"],
]
_QUERY_MATCHERS = [{"string_match": {"exact": "a b"}}, {"string_match": {"exact": ""}}, {}]
_QUERY_MATCHERS += [{"present_match": True}, {"present_match": False}]
_REDIRECTS = [
    {"https_redirect": True},
    {"scheme_redirect": "ftp", "port_redirect": 21, "response_code": "FOUND"},
    {"host_redirect": "other.com", "strip_query": True, "response_code": "PERMANENT_REDIRECT"},
    {"path_redirect": "new"},
    {"path_redirect": "/new?b=2", "strip_query": True},
    {"prefix_rewrite": "/new/"},
    regex("x", "y"),
]
_OPERATORS = (
    "REQ(:path) REQ(x-none?:authority):4 REQ(x-none) PROTOCOL ROUTE_NAME START_TIME(%Y) HOSTNAME "
    "DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT DOWNSTREAM_DIRECT_REMOTE_ADDRESS_WITHOUT_PORT "
    "DOWNSTREAM_LOCAL_ADDRESS_WITHOUT_PORT DOWNSTREAM_PEER_SUBJECT REQUESTED_SERVER_NAME "
    "DOWNSTREAM_REMOTE_ADDRESS DOWNSTREAM_REMOTE_PORT"
)
_ODD_PATHS = [
    ask(path, method="GET")
    for path in [
        "//a///b?c=//d",
        "/a/./b/../c",
        "/a/%2e%2E/b",
        "/../a",
        "/a/..",
        "/%61%7e%20b",
        "/a%2Fb%5cc",
        "/a\\b",
        "/a#b",
        "/a%00b",
        "/a;b/.",
    ]
]
_CLAIMS = [
    ask(),
    ask("/a.B/C", ("x-admin", "1")),
    ask("/a.B/C", ("x-request-id", "mine"), ("x-forwarded-proto", "https"), ("x-forwarded-port", "1")),
    ask("/a.B/C", ("x-envoy-internal", "true"), ("x-envoy-external-address", "10.9.9.9")),
    ask("/a.B/C", ("x-forwarded-client-cert", "Hash=1"), ("x-envoy-original-path", "/x")),
    *(
        ask("/a.B/C", ("x-forwarded-for", hops), ("x-admin", "1"))
        for hops in ("10.0.0.1", "192.0.2.1, 10.0.0.2", "10.0.0.1,192.0.2.2,2001:DB8::0:1", "x", "::1%x")
    ),
]
_INTERNAL = {"cidr_ranges": [{"address_prefix": p, "prefix_len": 8} for p in ("10.0.0.0", "127.0.0.0")]}
_SHOWS_ADDRESS = [add("x-client", "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%")]
_ORIGINS = {
    "default": {},
    "hops": {"xff_num_trusted_hops": 1, "append_x_forwarded_port": True},
    "edge": {"use_remote_address": True, "append_x_forwarded_port": True},
    "edge_hops": {"use_remote_address": True, "xff_num_trusted_hops": 2, "append_x_forwarded_port": True},
    "edge_keeps": {"use_remote_address": True, "skip_xff_append": True, "preserve_external_request_id": True},
    "edge_internal": {"use_remote_address": True, "internal_address_config": _INTERNAL},
    "internal": {"internal_address_config": _INTERNAL},
    "no_id": {"generate_request_id": False, "always_set_request_id_in_response": True},
    "id_in_response": {"always_set_request_id_in_response": True},
    "forward_cert": {"forward_client_cert_details": "FORWARD_ONLY"},
    "always_forward_cert": {"forward_client_cert_details": "ALWAYS_FORWARD_ONLY"},
}
_AUTHORITIES = [
    ask(host=h) for h in ("a.com:80", "a.com.:80", "a.com.", "[::1]:80", "[::1]", "a.com:x", "A.com")
]


def _origin(fields):
    settings = only_internal(**fields)
    settings["route_config"]["request_headers_to_add"] = _SHOWS_ADDRESS
    return settings, _CLAIMS


def _each(matchers, field, name):
    found = [says("yes", prefix=f"/{at}/", **{field: [{"name": name, **m}]}) for at, m in enumerate(matchers)]
    return {"routes": [*found, says("no")]}


SCENARIOS = {
    "domains": (
        hosts("a.com", "*.a.com", "*-x.a.com", "a.*", "a.b.*", "B.com:80", "*"),
        [
            ask(host=h)
            for h in [
                "a.com",
                "A.COM",
                "b.a.com",
                ".a.com",
                "b-x.a.com",
                "a.org",
                "a.b.c",
                "a.b.a.com",
                "a.",
                "b.com:80",
                "a.com:1",
            ]
        ],
    ),
    "ignored_port": (hosts("a.com", "[::1]", ignore_port_in_host_matching=True), _AUTHORITIES),
    "stripped_port": ({"strip_any_host_port": True, "strip_trailing_host_dot": True}, _AUTHORITIES),
    "other_port": ({"strip_matching_host_port": True}, _AUTHORITIES),
    "paths": (
        {
            "routes": [
                says("exact", path="/e/x"),
                says("any case", prefix="/Case/", case_sensitive=False),
                says("separated", path_separated_prefix="/s/x"),
                says("regex", safe_regex={"regex": "/r/[0-9]+"}),
                says("query in prefix", prefix="/q?a"),
                says("grpc", prefix="/g/", grpc={}),
                says("never", prefix="/", runtime_fraction={"default_value": {"numerator": 0}}),
            ]
        },
        [
            ask(p)
            for p in [
                "/e/x",
                "/e/x?a",
                "/e/xy",
                "/E/x",
                "/cASE/a",
                "/s/x",
                "/s/x/y",
                "/s/x?a",
                "/s/xy",
                "/r/1?a",
                "/r/1a",
                "/q?a",
                "/g/x",
            ]
        ]
        + [ask("/g/x", ("content-type", f"application/grpc{end}")) for end in ("", "+proto", "-web")]
        + [ask("/none/x", GRPC)],
    ),
    "headers": (
        _each(_HEADER_MATCHERS, "headers", "X-Test"),
        [
            ask(f"/{at}/x", *(("x-test", value) for value in values))
            for at in range(len(_HEADER_MATCHERS))
            for values in _HEADER_VALUES
        ],
    ),
    "queries": (
        _each(_QUERY_MATCHERS, "query_parameters", "k"),
        [
            ask(f"/{at}/x{query}")
            for at in range(len(_QUERY_MATCHERS))
            for query in ("", "?k", "?k=", "?j=1&k=a%20b", "?k=1&k=", "?%6b=1", "?K=1")
        ],
    ),
    "cluster_header": (
        {"routes": [{"match": {"prefix": "/"}, "route": {"cluster_header": "x-to"}}]},
        [
            ask("/a.B/C", GRPC, *(("x-to", to) for to in names))
            for names in ([], ["backend"], ["x", "backend"])
        ],
    ),
    "rewrites": (
        {
            "routes": [
                route("/p/", action={"prefix_rewrite": "/new/"}),
                {**route(action={"prefix_rewrite": "/new"}), "match": {"path": "/e"}},
                {**route(action={"prefix_rewrite": "/new"}), "match": {"safe_regex": {"regex": "/x.*"}}},
                route("/r/", action=regex("^/r/([^/]+)/(.*)$", "/\\2/\\1")),
                route("/all", action=regex("l*", "L")),
                route("/h/", action={"host_rewrite_literal": "new.com", "append_x_forwarded_host": True}),
                route("/f/", action={"host_rewrite_header": "x-host"}),
                route(
                    "/order/",
                    action={"prefix_rewrite": "/new/", "host_rewrite_literal": "new.com"},
                    request_headers_to_add=[add("x-was", "%REQ(:authority)%%REQ(:path)%")],
                ),
            ]
        },
        [ask(path) for path in ["/p/a?b", "/e?b", "/xyz?b", "/r/a/b?c/d", "/h/a", "/f/a", "/order/a"]]
        + [ask("/h/a", ("x-forwarded-host", host)) for host in ("first.com", "example.com")]
        + [ask("/f/a", ("x-host", "one.com"), ("x-host", "two.com"))],
    ),
    "levels": levels(),
    "levels_reversed": levels(most_specific_header_mutations_wins=True),
    "additions": (
        {
            "routes": [
                route(
                    name="named",
                    request_headers_to_add=[
                        *(add(f"x-{at}", f"%{text}%") for at, text in enumerate(_OPERATORS.split())),
                        add("x-percent", "100%%"),
                        add("x-empty", "", keep_empty_value=True),
                        add("x-a", "%REQ(x-b)%", "OVERWRITE_IF_EXISTS_OR_ADD"),
                        add("x-b", "%REQ(x-a)%", "OVERWRITE_IF_EXISTS_OR_ADD"),
                        add("x-c", "appended"),
                        add("x-c", "overwritten", "OVERWRITE_IF_EXISTS"),
                        add("x-c", "was absent", "ADD_IF_ABSENT"),
                    ],
                    response_headers_to_add=[
                        add("x-got", "%RESPONSE_CODE% %RESP(x-from)% %UPSTREAM_CLUSTER%")
                    ],
                )
            ]
        },
        [
            ask("/a.B/C", ("x-forwarded-for", "10.0.0.1"), *more)
            for more in ([], [("x-a", "1"), ("x-b", "2"), ("x-c", "3")])
        ],
    ),
    "direct": (
        {
            "routes": [
                says("50% \u00e9", status, prefix=f"/{status}/")
                for status in (200, 400, 401, 403, 429, 500, 503)
            ]
        },
        [ask(f"/{status}/x", GRPC) for status in (200, 400, 401, 403, 404, 429, 500, 503)]
        + [ask("/200/x", method=method) for method in ("GET", "HEAD")],
    ),
    "redirects": (
        {"routes": [{"match": {"prefix": f"/{at}/"}, "redirect": r} for at, r in enumerate(_REDIRECTS)]},
        [ask(f"/{at}/x?a=1", host=h) for at in range(len(_REDIRECTS)) for h in ("a.com:80", "a.com:81")]
        + [ask("/0/x", GRPC), ask("/2/x", ("x-forwarded-proto", "https"))],
    ),
    **{f"origin_{name}": _origin(fields) for name, fields in _ORIGINS.items()},
    "via": ({"via": "1.1 gate", "server_name": "gate"}, [ask(), ask("/a.B/C", ("via", "1.0 first"))]),
    "server_passed": ({"server_name": "gate", "server_header_transformation": "PASS_THROUGH"}, [ask()]),
    "server_kept": (
        {
            "server_name": "gate",
            "server_header_transformation": "APPEND_IF_ABSENT",
            "routes": [route("/own", response_headers_to_add=[add("server", "own")]), route()],
        },
        [ask(), ask("/own")],
    ),
    "underscores": (
        {"common_http_protocol_options": {"headers_with_underscores_action": "DROP_HEADER"}},
        [ask("/a.B/C", ("x_user", "1"), ("x-user", "2"))],
    ),
    "paths_kept": ({}, _ODD_PATHS),
    "paths_merged": ({"merge_slashes": True}, _ODD_PATHS),
    **{
        f"paths_{action.lower()}": (
            {"normalize_path": True, "path_with_escaped_slashes_action": action},
            _ODD_PATHS,
        )
        for action in ("KEEP_UNCHANGED", "REJECT_REQUEST", "UNESCAPE_AND_REDIRECT", "UNESCAPE_AND_FORWARD")
    },
    "filter_on": switched(False),
    "filter_off": switched(True),
    "filter_off_for_host": switched(False, **switch(disabled=True)),
}
