"""Seeded random `rules` pick the same policy here and in real Envoy."""

import random

from filters.core.base.call import Call, Connection
from filters.core.base.headers import Headers
from tests.support import configs, plain_http2
from tests.support import matchers as m
from tests.support.fakes import build_filter, new_context
from tests.support.processes import run_envoy
from tests.support.waiting import free_port

NAMESPACE = "envoy.filters.http.rbac"
VALUES = ["a", "ab", "B", "7", "-3", ""]


def header_matcher(pick):
    text = pick.choice(VALUES[:-1])
    test = pick.choice(
        [
            {
                "string_match": {
                    pick.choice(["exact", "prefix", "suffix", "contains"]): text,
                    "ignore_case": True,
                }
            },
            {"string_match": {"exact": pick.choice(VALUES)}},
            {pick.choice(["exact_match", "prefix_match", "suffix_match", "contains_match"]): text},
            {"safe_regex_match": {"regex": "a.*"}},
            {"range_match": {"start": -3, "end": 7}},
            {"present_match": pick.random() < 0.5},
            {},
        ]
    )
    flags = {"invert_match": pick.random() < 0.3, "treat_missing_header_as_empty": pick.random() < 0.2}
    return {"header": {"name": pick.choice(["x-a", "x-b"]), **test, **flags}}


def member(pick, noun, port, depth=0):
    """A permission if `noun` is "rule", and a principal if it is "id"."""
    kind = pick.choice(["header", "header", "other"] + (["and", "or", "not"] if depth < 2 else []))
    if kind == "not":
        return {f"not_{noun}": member(pick, noun, port, depth + 1)}
    if kind in ("and", "or"):
        return {f"{kind}_{noun}s": {f"{noun}s": [member(pick, noun, port, depth + 1) for _ in range(2)]}}
    if kind == "header":
        return header_matcher(pick)
    network = m.cidr(pick.choice(["127.0.0.0/8", "10.0.0.0/8", "::/0"]))
    shared = [{"any": True}, {"url_path": {"path": {pick.choice(["exact", "prefix"]): "/t.S/Get"}}}]
    principals = [
        {pick.choice(["source_ip", "remote_ip", "direct_remote_ip"]): network},
        {"authenticated": {}},
    ]
    permissions = [
        {"destination_ip": network},
        {"destination_port": port + pick.randrange(2)},
        {"destination_port_range": {"start": port - 1, "end": port + pick.randrange(2)}},
        {"requested_server_name": {"exact": pick.choice(["", "a"])}},
    ]
    return pick.choice(shared + (principals * 2 if noun == "id" else permissions))


def policy(pick, port):
    return {
        field: [member(pick, noun, port) for _ in range(pick.choice([1, 1, 2]))]
        for field, noun in (("permissions", "rule"), ("principals", "id"))
    }


def test_random_policies_agree_with_envoy():
    pick, port, context = random.Random(1), free_port(), new_context()
    filters, reports = [], []
    for n in range(60):
        policies = {name: policy(pick, port) for name in pick.sample("aBcDe", 3)}
        rules = {"action": pick.choice(["ALLOW", "DENY"]), "policies": policies}
        filters.append(
            configs.extension(f"m{n}", m.RBAC, shadow_rules=rules, shadow_rules_stat_prefix=f"m{n}_")
        )
        keys = (f"m{n}_shadow_engine_result", f"m{n}_shadow_effective_policy_id")
        reports += [
            {"header": {"key": key, "value": f"%DYNAMIC_METADATA({NAMESPACE}:{key})%"}} for key in keys
        ]
    route = {"match": {"prefix": "/"}, "direct_response": {"status": 200}, "response_headers_to_add": reports}
    built = [build_filter(each["typed_config"], context.named(each["name"])) for each in filters]
    with run_envoy(configs.bootstrap([configs.listener(port, filters, [route])], [])):
        for _ in range(80):
            path = pick.choice(["/t.S/Get", "/t.S/Get?q", "/t.S/GetAll", "/t.T/Put"])
            fields = [(":method", "POST"), (":scheme", "http"), (":path", path), (":authority", "a")]
            fields += [(name, pick.choice(VALUES)) for name in ("x-a", "x-b") if pick.random() < 0.7]
            call = Call(Headers.of(fields), Connection(destination_port=port))
            if pick.random() < 0.5:
                call.remote_address = "10.0.0.1"
                fields.append(("x-forwarded-for", "10.0.0.1"))
            for filter in built:
                filter.on_request_headers(call)
            answer = plain_http2.request(port, fields).headers
            assert call.metadata[NAMESPACE] == {key: value for key, value in answer if "_shadow_" in key}, (
                fields
            )
