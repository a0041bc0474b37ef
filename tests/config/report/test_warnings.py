"""Policies that load and can never work, each beside its sound twin where a false alarm is likely."""

import random
import re

import pytest
from click.testing import CliRunner

from config.report.warnings import conditions, shadows
from config.report.warnings.conditions import Test as Check
from proxy.cli.main import main
from tests.support import tokens
from tests.support.configs import address, bootstrap, cluster, extension, listener, route, route_config, typed
from tests.support.examples import EXAMPLES
from tests.support.loading import as_yaml

HTTP = "envoy.extensions.filters.http."
JWT = "envoy.filters.http.jwt_authn"
ON = {"default_value": {"numerator": 100}}
SERVICE = {"envoy_grpc": {"cluster_name": "backend"}}


def config(*filters, routes=None, **fields):
    return bootstrap([listener(10000, filters, routes, **fields)], [cluster("backend", 50051)])


def matching(*matches):
    return config(routes=[route() | {"match": match} for match in matches])


def header(name, **test):
    return {"name": name, **test}


def exact(name, value, **fields):
    return header(name, string_match={"exact": value}, **fields)


def with_headers(*headers):
    return matching({"prefix": "/", "headers": list(headers)})


def hosts(*domains, **fields):
    return config(route_config=route_config(domains=list(domains)), **fields)


def policies(action="DENY", name="rbac", **by_name):
    return extension(name, HTTP + "rbac.v3.RBAC", rules={"action": action, "policies": by_name})


def policy(principal=None, permission=None):
    return {"permissions": [permission or {"any": True}], "principals": [principal or {"any": True}]}


def deny(principal=None, permission=None):
    return policies(p=policy(principal, permission))


def action(kind):
    return {"action": extension(kind, "envoy.config.rbac.v3.Action", name=kind, action=kind)}


def rules(*predicates, verdict="DENY", otherwise="ALLOW", **on_match):
    listed = [{"predicate": each, "on_match": action(verdict) | on_match} for each in predicates]
    matcher = {"matcher_list": {"matchers": listed}}
    default = {"on_no_match": action(otherwise)} if otherwise else {}
    return extension("rbac", HTTP + "rbac.v3.RBAC", matcher=matcher | default)


def header_input(name):
    return extension("in", "envoy.type.matcher.v3.HttpRequestHeaderMatchInput", header_name=name)


def value(source, **test):
    source = header_input(source) if isinstance(source, str) else source
    return {"single_predicate": {"input": source, "value_match": test}}


def cel(text):
    matcher = extension("cel", "xds.type.matcher.v3.CelMatcher", expr_match={"cel_expr_string": text})
    attributes = extension("in", "xds.type.matcher.v3.HttpAttributesCelMatchInput")
    return {"single_predicate": {"input": attributes, "custom_match": matcher}}


def tree(name, *keys):
    table = {"input": header_input(name), "exact_match_map": {"map": {key: action("ALLOW") for key in keys}}}
    return extension("rbac", HTTP + "rbac.v3.RBAC", matcher={"matcher_tree": table})


def claim(namespace=JWT, key="claims"):
    path = [{"key": key}, {"key": "role"}]
    return {"metadata": {"filter": namespace, "path": path, "value": {"string_match": {"exact": "guest"}}}}


def jwt(*prefixes, more=(), **provider):
    one = {"issuer": "i", "local_jwks": {"inline_string": tokens.key_set("ES256")}, **provider}
    listed = [{"match": {"prefix": each}, "requires": {"provider_name": "a"}} for each in prefixes]
    providers = dict.fromkeys(("a", *more), one)
    return extension(JWT, HTTP + "jwt_authn.v3.JwtAuthentication", providers=providers, rules=listed)


def bucket(size, seconds=1):
    return {"max_tokens": size, "tokens_per_fill": size, "fill_interval": f"{seconds}s"}


def descriptor(size=5, **entries):
    return {"entries": [{"key": k, "value": v} for k, v in entries.items()], "token_bucket": bucket(size)}


def by_header(*names, **fields):
    return {
        "actions": [{"request_headers": {"header_name": n, "descriptor_key": n, **fields}} for n in names]
    }


def limit(*descriptors, size=10, name="limit", **fields):
    usual = {"stat_prefix": "s", "token_bucket": bucket(size), "filter_enabled": ON, "filter_enforced": ON}
    kind = HTTP + "local_ratelimit.v3.LocalRateLimit"
    return extension(name, kind, **usual | fields, descriptors=list(descriptors))


def cors(origin):
    policy = typed(HTTP + "cors.v3.CorsPolicy", allow_origin_string_match=[{"exact": origin}])
    routes = [route(typed_per_filter_config={"cors": policy})]
    return config(extension("cors", HTTP + "cors.v3.Cors"), routes=routes)


def two_listeners(first, second, port=10000):
    both = [
        listener(0, name="one") | {"address": address(10000, first)},
        listener(0, name="two") | {"address": address(port, second)},
    ]
    return bootstrap(both, [cluster("backend", 50051)])


def chain_for_port(port):
    whole = config()
    whole["static_resources"]["listeners"][0]["filter_chains"][0]["filter_chain_match"] = {
        "destination_port": port
    }
    return whole


SOURCE_IP = extension("in", "envoy.extensions.matching.common_inputs.network.v3.SourceIPInput")
FIXED = {"actions": [{"generic_key": {"descriptor_value": "gold"}}]}
TO_HEADER = {"claim_to_headers": [{"header_name": "x-user", "claim_name": "sub"}]}
AUTHZ = {"grpc_service": SERVICE, "transport_api_version": "V3"}
GLOBAL = {"domain": "d", "rate_limit_service": AUTHZ}
NO_UNDERSCORES = {"common_http_protocol_options": {"headers_with_underscores_action": "DROP_HEADER"}}
SLOW_TRIES = {"timeout": "1s", "retry_policy": {"retry_on": "unavailable", "per_try_timeout": "2s"}}
NOT_A, NOT_B = ({"not_matcher": value("x", exact=each)} for each in "ab")

# The config, something on the line that is blamed, and words of the warning.
BROKEN = [
    (matching({"prefix": "/"}, {"prefix": "/shop."}), "/shop.", "earlier route '/' takes"),
    (matching({"prefix": "/a.B/"}, {"path": "/a.B/C"}), "/a.B/C", "never reached"),
    (matching({"safe_regex": {"regex": "/a.(B|D)/C"}}, {"path": "/a.B/C"}), "path:", "never reached"),
    (matching({"safe_regex": {"regex": ".*"}}, {"prefix": "/a"}), "prefix:", "never reached"),
    (matching({"prefix": "/a", "case_sensitive": False}, {"prefix": "/A/b"}), "/A/b", "never reached"),
    (matching({"path_separated_prefix": "/a"}, {"prefix": "/a/b"}), "/a/b", "never reached"),
    (matching({"prefix": "/a"}, {"prefix": "/ab", "headers": [exact("x", "1")]}), "/ab", "never reached"),
    (matching({"prefix": "shop.Orders/"}), "shop.Orders/", "write '/shop.Orders/'"),
    (matching({"prefix": "/shop.Orders/*"}), "*", "stands for itself"),
    (matching({"path": "/shop.Orders"}), "/shop.Orders", "match the prefix '/shop.Orders/'"),
    (matching({"path": "/shop.Orders.Delete"}), "Delete", "write '/shop.Orders/Delete'"),
    (matching({"path": "/a?b=c"}), "?", "the query is not part"),
    (matching({"path": "/a.B/C "}), "/a.B/C", "no spaces"),
    (matching({"safe_regex": {"regex": "shop\\.Orders/.*"}}), "regex:", "begin it with / or .*"),
    (matching({"safe_regex": {"regex": "Delete"}}), "regex:", "whole path"),
    (matching({"safe_regex": {"regex": "^/shop\\."}}), "regex:", "not only its start"),
    (matching({"safe_regex": {"regex": "/shop.Orders/*"}}), "regex:", "write '/shop.Orders/.*'"),
    (with_headers(exact(":host", "a")), "exact", "write :authority"),
    (with_headers(exact("path", "/a")), "exact", "write :path"),
    (with_headers(exact(":method", "post")), "post", "write 'POST'"),
    (with_headers(exact(":method", "Delete")), "Delete", "test the path"),
    (with_headers(exact(":scheme", "grpc")), "grpc", "http or https"),
    (with_headers(exact(":authority", "https://a.example")), "https", "write 'a.example'"),
    (with_headers(exact("grpc-status", "0")), "exact", "only a response"),
    (with_headers(exact("x", "acme-*")), "acme", "stands for itself"),
    (with_headers(exact("x", "acme\n")), "acme", "trim it"),
    (with_headers(exact("x", "a"), exact("x", "b")), "match:", "exclude each other"),
    (with_headers(header("x", range_match={"start": 5, "end": 5})), "range_match", "at least 6"),
    (with_headers(header("x", present_match=False, treat_missing_header_as_empty=True)), "x", "drop that"),
    (config(deny({"header": exact("x_id", "1")}), **NO_UNDERSCORES), "exact", "write x-id"),
    (hosts("https://a.example"), "https", "write 'a.example'"),
    (hosts("a.example:10000", strip_matching_host_port=True), "a.example", "the port is dropped"),
    (hosts("a.*.example"), "a.*", "a single *"),
    (hosts("a.example:443", strip_any_host_port=True), "443", "write 'a.example'"),
    (config(routes=[route(action={"hash_policy": [{"header": {"header_name": "x"}}]})]), "hash", "RING_HASH"),
    (config(routes=[route(action=SLOW_TRIES)]), "per_try", "ends first"),
    (config(routes=[route(action={"cors": {"allow_methods": "GET"}})]), "cors", "no filter applies"),
    (cors("https://a.example/"), "a.example", "write 'https://a.example'"),
    (cors("a.example"), "a.example", "its scheme"),
    (cors("https://*.example"), "*.example", "stands for itself"),
    (
        config(routes=[route(typed_per_filter_config={"rbac": typed(HTTP + "rbac.v3.RBACPerRoute")})]),
        "rbac",
        "no filter has",
    ),
    (config(rules(value(":path", prefix="/"), value("x", exact="a"))), "predicate", "never reached"),
    (config(rules(value("x", prefix="a"), value("x", exact="ab"))), "predicate", "never reached"),
    (
        config(rules(cel("request.path.startsWith('/a')"), cel("request.path in ['/a1', '/a2']"))),
        "predicate",
        "never reached",
    ),
    (config(rules(cel("true"), value("x", exact="a"))), "predicate", "never reached"),
    (config(rules(cel("request.path == 'a.B/C'"))), "a.B/C", "write '/a.B/C'"),
    (config(rules(cel("request.method == 'Delete'"))), "Delete", "test the path"),
    (config(rules(cel("request.path.matches('^shop')"))), "shop", "put / after ^"),
    (config(rules(cel("request.path == '/a' && request.path == '/b'"))), "&&", "exclude each other"),
    (config(rules(cel("request.path != '/a' || request.path != '/b'"))), "||", "excepts neither"),
    (config(rules({"or_matcher": {"predicate": [NOT_A, NOT_B]}})), "or_matcher", "excepts neither"),
    (config(rules(cel("request.headers['x'] != 'a'"))), "request", "guard it"),
    (config(rules(cel("source.address == '10.0.0.1'"))), "10.0", "startsWith('10.0.0.1:')"),
    (config(rules(cel("connection.mtls"))), "mtls", "CA for clients"),
    (config(rules(cel("metadata.filter_metadata['jwt']['sub'] == 'a'"))), "sub", "no filter sets"),
    (config(rules(value(SOURCE_IP, exact="10.0.0.0/8"))), "10.0", "use an IP matcher"),
    (config(rules(value("x", exact="a"), otherwise=None)), "matcher", "add an on_no_match"),
    (config(rules(value("x", exact="a"), verdict="ALLOW")), "matcher", "set action: DENY"),
    (config(tree(":path", "/a.B/C", "a.B/D")), "a.B/D", "write '/a.B/D'"),
    (config(deny({"header": exact("x", "admin", invert_match=True)})), "invert", "treat_missing_header"),
    (config(deny({"authenticated": {"principal_name": {"exact": "a"}}})), "exact", "CA for clients"),
    (config(deny(None, {"requested_server_name": {"exact": "a"}})), "exact", "plaintext"),
    (config(deny(None, {"destination_port": 50051})), "destination_port", "write 10000"),
    (config(deny(None, {"url_path": {"path": {"exact": "a.B/C"}}})), "a.B/C", "begins with a slash"),
    (config(deny({"remote_ip": {"address_prefix": "10.1.2.3"}})), "remote_ip", "set it to 32"),
    (config(policies("ALLOW", a=policy({"header": exact("x", "1")}), z=policy())), "a:", "policy 'z'"),
    (config(policies("ALLOW", deny_x=policy({"header": exact("x", "1")}))), "rules", "set action: DENY"),
    (config(extension("rbac", HTTP + "rbac.v3.RBAC")), "rbac", "allows every call"),
    (config(deny() | {"disabled": True}), "rbac", "no route turns it on"),
    (config(deny(), limit()), "limit", "earlier filter 'rbac'"),
    (config(deny(claim()), jwt("/", payload_in_metadata="claims")), "metadata", "only later"),
    (config(jwt("/"), deny(claim())), "metadata", "set payload_in_metadata"),
    (config(jwt("/", payload_in_metadata="payload"), deny(claim())), "metadata", "use 'payload'"),
    (config(jwt("/", payload_in_metadata="claims"), deny(claim(JWT[:-1]))), "metadata", f"mean '{JWT}'"),
    (config(deny({"header": exact("x-user", "a")}), jwt("/", **TO_HEADER)), "exact", "what the client sent"),
    (config(jwt()), "typed_config", "every call passes"),
    (config(jwt("/", "/grpc.health.")), "match", "never reached"),
    (config(jwt("/", more=["b"])), "b:", "no rule accepts"),
    (
        config(
            extension("authz", HTTP + "ext_authz.v3.ExtAuthz", **AUTHZ, filter_enabled={"default_value": {}})
        ),
        "authz",
        "never asked",
    ),
    (config(limit(descriptor(tenant="a"))), "entries", "add rate_limits"),
    (config(limit(descriptor(tennant="a"), rate_limits=[by_header("tenant")])), "entries", "mean 'tenant'"),
    (config(limit(descriptor(b="1", a="1"), rate_limits=[by_header("a", "b")])), "entries", "'a, b'"),
    (config(limit(descriptor(generic_key="silver"), rate_limits=[FIXED])), "entries", "values differ"),
    (config(limit(descriptor(100, a="1"), rate_limits=[by_header("a")])), "token_bucket", "caps them at 10"),
    (config(limit(descriptor(a="*"), rate_limits=[by_header("a")])), "entries", "leave the value out"),
    (
        config(limit(descriptor(a="", b=""), descriptor(a="1", b=""), rate_limits=[by_header("a", "b")])),
        "entries",
        "put this before",
    ),
    (config(limit(filter_enabled={"default_value": {}})), "filter_enabled", "refuses no call"),
    (config(limit(filter_enforced={"default_value": {}})), "filter_enforced", "refuses no call"),
    (config(limit(), limit(size=100, name="more")), "more", "lets no more through"),
    (
        config(extension("l", HTTP + "local_ratelimit.v3.LocalRateLimit", stat_prefix="s")),
        "name: l",
        "limits nothing",
    ),
    (config(routes=[route(action={"rate_limits": [FIXED]})]), "actions", "add a rate limit filter"),
    (config(extension("g", HTTP + "ratelimit.v3.RateLimit", **GLOBAL)), "typed_config", "never asks"),
    (two_listeners("0.0.0.0", "127.0.0.1"), "address", "0.0.0.0:10000 is listened on too"),
    (
        two_listeners("0.0.0.0", "127.0.0.1", 1) | {"admin": {"address": address(10000)}},
        "address",
        "another port",
    ),
    (chain_for_port(443), "443", "write 10000"),
    (bootstrap([listener(10000)], [cluster("backend", 10000)]), "cluster", "in a circle"),
]

SOUND = [
    matching({"prefix": "/shop."}, {"prefix": "/"}),
    matching({"prefix": "/", "headers": [exact("x", "1")]}, {"prefix": "/", "grpc": {}}, {"prefix": ""}),
    matching({"prefix": "/", "runtime_fraction": {"default_value": {"numerator": 5}}}, {"prefix": "/"}),
    matching({"prefix": "/a"}, {"prefix": "/A", "case_sensitive": False}),
    matching({"path_separated_prefix": "/a"}, {"prefix": "/ab"}),
    matching({"safe_regex": {"regex": ".*Delete"}}, {"safe_regex": {"regex": "(?i)/a|b"}}, {"path": "/a.js"}),
    with_headers(exact("X-Tenant", "a"), exact("accept", "*/*"), exact("Host", "a:1")),
    hosts("*.example", "example.*", "a:1", "[::1]:2"),
    cors("*"),
    config(rules(value("x", exact="ab"), value("x", prefix="a"))),
    config(rules(value("x", prefix="a"), value("x", exact="ab"), keep_matching=True)),
    config(rules(cel("'x' in request.headers && request.headers['x'] != 'a'"), NOT_A)),
    config(deny({"header": exact("x", "admin", invert_match=True, treat_missing_header_as_empty=True)})),
    config(deny({"not_id": {"header": exact("x", "admin")}})),
    config(deny({"remote_ip": {"address_prefix": "0.0.0.0"}})),
    config(jwt("/a", "/", payload_in_metadata="claims"), deny(claim())),
    config(deny({"header": header("x-user", present_match=True)}), jwt("/", **TO_HEADER)),
    config(limit(descriptor(a="1")), routes=[route(action={"rate_limits": [by_header("a")]})]),
    config(limit(descriptor(b="1"), rate_limits=[by_header("a", "b", skip_if_absent=True)])),
    config(
        limit(descriptor(99, a=""), rate_limits=[by_header("a")], always_consume_default_token_bucket=False)
    ),
    config(limit(filter_enforced={"default_value": {}, "runtime_key": "trial"})),
    config(limit(), limit(name="hourly", token_bucket=bucket(100, 3600))),
    two_listeners("127.0.0.2", "127.0.0.1"),
    two_listeners("::", "127.0.0.1"),
]

START = "matchgate: 1\nlisten: 0.0.0.0:8443\nbackends: {a: '127.0.0.1:50051'}\n"
# The last line of each is blamed.
BROKEN_SHORT = [
    ("admin: 127.0.0.1:8443", "another port"),
    ("routes:\n- {to: a}\n- {method: /a.B/C, to: a}", "never reached"),
    ("routes:\n- {method: /a.*, to: a}\n- {method: /a.B/C, headers: {x: y}, to: a}", "never reached"),
    ("filters:\n- deny: No.\n- limit: 5/second", "never reached"),
    ("filters:\n- {deny: No., method: /a.*}\n- {deny: Nor., method: /a.B/C, unless: 1 < 0}", "never reached"),
    ("filters:\n- {deny: No., method: /a.*}\n- {limit: 5/second, method: /a.B/C}", "never reached"),
    ("filters:\n- {limit: 5/second}\n- {limit: 50/second, method: /a.B/C}", "lets no more through"),
    ("filters:\n- deny: No.\n  method: /shop.Orders.Delete", "write '/shop.Orders/Delete'"),
    ("filters:\n- deny: No.\n  method: /shop.Orders/", "/shop.Orders/"),
    ("filters:\n- deny: No.\n  when: request.path.startsWith('a.B')", "write '/a.B'"),
    ("filters:\n- deny: No.\n  when: request.method == 'Delete'", "test the path"),
    (
        "filters:\n- deny: No.\n  when: request.headers.x != 'a' || request.headers.x != 'b'",
        "excepts neither",
    ),
    ("filters:\n- deny: No.\n  unless: request.headers.x == 'a' && request.headers.x == 'b'", "exclude each"),
    ("filters:\n- deny: No.\n  unless: connection.subject_peer_certificate == 'CN=a'", "CA for clients"),
]

SOUND_SHORT = [
    "routes:\n- {method: [/a.*, /a.B/C], to: a}\n- {host: b, to: a}\n- {to: a}",
    "filters:\n- {deny: No., method: /a.B/C}\n- {deny: Nor., method: /a.*}",
    "filters:\n- {deny: No., method: /a.*, unless: request.headers.x == 'a'}\n- {deny: Nor., method: /a.B/C}",
    "filters:\n- {limit: 5/second, per: request.headers.x}\n- {limit: 50/second}",
    "filters:\n- {limit: 50/second}\n- {limit: 5/second, method: /a.B/C}",
]


def check(tmp_path, text, *flags):
    path = tmp_path / "proxy.yaml"
    path.write_text(text)
    return CliRunner().invoke(main, ["check", "-c", str(path), *flags], catch_exceptions=False)


def only_warning(tmp_path, text):
    """The line that it blames, and what it says."""
    result = check(tmp_path, text)
    assert result.exit_code == 0, result.output
    ((line, words),) = re.findall(r"^warning: \S+:(\d+): (.*)", result.stderr, re.MULTILINE)
    return text.splitlines()[int(line) - 1], words


@pytest.mark.parametrize(("whole", "blamed", "words"), BROKEN, ids=[words for _, _, words in BROKEN])
def test_policy_that_cannot_work_is_named_with_its_line(tmp_path, whole, blamed, words):
    line, warning = only_warning(tmp_path, as_yaml(whole))
    assert words in warning
    assert blamed in line


@pytest.mark.parametrize(("text", "words"), BROKEN_SHORT)
def test_so_it_is_in_a_short_file(tmp_path, text, words):
    line, warning = only_warning(tmp_path, START + text)
    assert (line, words in warning, "static_resources" in warning) == (text.splitlines()[-1], True, False)


@pytest.mark.parametrize("text", [*map(as_yaml, SOUND), *(START + each for each in SOUND_SHORT)])
def test_a_sound_config_gets_no_warning(tmp_path, text):
    result = check(tmp_path, text, "--strict")
    assert (result.exit_code, result.stderr) == (0, "")


def test_what_envoy_would_lose_in_silence_is_an_error(tmp_path):
    twice = as_yaml(config(tree("x", "first", "second"))).replace("second:", "first:")
    of_response = extension("in", "envoy.type.matcher.v3.HttpResponseHeaderMatchInput", header_name="x")
    too_early = as_yaml(config(rules(value(of_response, exact="a"))))
    for text, words in (twice, "duplicate"), (too_early, "not supported here"):
        result = check(tmp_path, text)
        assert (result.exit_code, words in result.stderr) == (1, True), result.stderr


def test_strict_makes_a_warning_fatal(tmp_path):
    result = check(tmp_path, as_yaml(BROKEN[0][0]), "--strict")
    assert (result.exit_code, "OK" in result.stdout, "never reached" in result.stderr) == (1, False, True)


def test_the_examples_are_sound():
    from config.build.bootstrap import load_bootstrap
    from config.report.warnings.survey import policy_warnings

    paths = sorted(EXAMPLES.glob("*.yaml"))
    assert len(paths) > 10
    assert [warning for path in paths for warning in policy_warnings(load_bootstrap(path).message)] == []


def holds(condition, call):
    def passes(test):
        if (found := call[test.input]) is None:
            return test.negated
        found, text = found.lower() if test.any_case else found, test.value
        results = {"exact": found == text, "prefix": found.startswith(text), "suffix": found.endswith(text)}
        results |= {"contains": text in found, "present": True, "regex": bool(re.fullmatch(text, found))}
        return results[test.kind] != test.negated

    return any(all(map(passes, case)) for case in condition)


def test_a_rule_that_is_called_shadowed_is_never_the_first_to_match():
    rng, values = random.Random(0), [None, "", "a", "b", "A", "ab", "ba", "Ab", "aba"]
    calls = [{"x": x, "y": y} for x in values for y in values]
    kinds = ["exact", "prefix", "suffix", "contains", "present", "regex"]

    def some_test():
        kind = rng.choice(kinds)
        text = "" if kind == "present" else rng.choice(["a", "b", "ab"])
        any_case = kind in kinds[:4] and rng.random() < 0.2
        return Check(rng.choice("xy"), kind, text, any_case, rng.random() < 0.25)

    shadowed = 0
    for _ in range(400):
        earlier, before = shadows.Earlier(), []
        for at in range(5):
            rule = [tuple(some_test() for _ in range(rng.randint(1, 2))) for _ in range(rng.randint(1, 2))]
            assert all(holds(conditions.negation(rule), call) != holds(rule, call) for call in calls[::7])
            if earlier.covering(rule):
                shadowed += 1
                assert all(holds(before, call) for call in calls if holds(rule, call)), (before, rule)
            earlier.add(rule, at)
            before += rule
    assert shadowed > 100


def test_each_rule_is_compared_with_few_others(monkeypatch):
    compared = []
    monkeypatch.setattr(shadows, "implies", lambda *pair: compared.append(1) or conditions.implies(*pair))
    earlier = shadows.Earlier()
    for at in range(5000):
        rule = [(Check(":path", "prefix", "/shop."), Check("x-tenant", "exact", str(at)))]
        assert not earlier.covering(rule)
        earlier.add(rule, at)
    assert len(compared) < 5000 * 10
