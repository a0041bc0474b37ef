"""Each mistake in a short file is reported once, at its own line and key."""

import importlib.util

import pytest

from tests.support.short_files import HEAD, command, write

JWT = "- jwt: {issuer: i, jwks: keys.json}\n"
RBAC = "envoy.extensions.filters.http.rbac.v3.RBAC"
SCHEMA = "schema: shop.proto\n"
# What follows the two lines of HEAD, and the start of the one error.
MISTAKES = {
    "filter: []": "3: filter: unknown key 'filter'; did you mean 'filters'?",
    "listen: localhost:80": "3: listen: 'localhost' is not an IP address",
    "listen: 8080": "3: listen: expected HOST:PORT",
    "listen: 127.0.0.1:50051": "2: backends.shop: the proxy would call itself",
    "admin: 127.0.0.1:${NO_SUCH_NAME}": "3: admin: the environment variable NO_SUCH_NAME is not set",
    "tls:": "3: tls: expected a mapping, found nothing",
    "tls: {cert: a}": "3: tls: 'key' is missing",
    "tls:\n  key: keys.json\n  cert: gone.crt": "5: tls.cert: cannot read",
    "web: {origins: shop.example}": "3: web.origins: expected '*' or an origin",
    "web: {json: true}": "3: web.json: transcoding JSON needs a schema",
    "log: a\nlog: b": "4: log: duplicate key 'log'; it is also set on line 3",
    "schema: keys.json": "3: schema: this is neither a descriptor set",
    "routes:\n- to: shpo": "4: routes[0].to: there is no backend named 'shpo'; did you mean 'shop'?",
    "routes:\n- to: {shop: 0}": "4: routes[0].to: at least one weight",
    "routes:\n- to: shop\n  host: a.test:443": "5: routes[0].host: expected a host without a port",
    "routes:\n- to: shop\n  timeout: soon": "5: routes[0].timeout: expected a time",
    "routes:\n- to: shop\n  headers: {a b: c}": "5: routes[0].headers[\"a b\"]: 'a b' is not the name",
    "filters:\n- denny: a": "4: filters[0].denny: unknown key 'denny'; did you mean 'deny'?",
    "filters:\n- method: /a/b": "4: filters[0]: an entry needs one of jwt, deny",
    "filters:\n- deny: a\n  limit: 1/day": "5: filters[0].limit: this entry is already a 'deny'",
    "filters:\n- deny: a\n  per: request.path": "5: filters[0].per: this goes with limit or quota",
    "filters:\n- deny: a\n  method: []": "5: filters[0].method: the list is empty",
    "filters:\n- deny: a\n  method: a.B/C": "5: filters[0].method: this must start with a slash",
    "filters:\n- deny: a\n  when:": "5: filters[0].when: expected a CEL expression, found nothing",
    "filters:\n- deny: a\n  when: ! true": "5: filters[0].when: the tag '!' is not supported; quote",
    "filters:\n- deny: a\n  when: false) || (true": "5: filters[0].when: expected an operator, found ')'",
    "filters:\n- deny: a\n  when: request.path": "5: filters[0].when: ",
    "filters:\n- deny: a\n  when: request.pth == ''": "5: filters[0].when: request has no attribute 'pth'",
    "filters:\n- deny: a\n  when: '[1].all(metadata, true)'": "5: filters[0].when: 'metadata' has a meaning",
    f"filters:\n- deny: a\n  when: jwt.a\n{JWT}": "5: filters[0].when: this reads jwt, but there is no jwt",
    f"filters:\n{JWT}  unless: jwt.a": "5: filters[0].unless: this reads jwt",
    "filters:\n- jwt: {issuer: i,\n    jwks: shop.proto}": "5: filters[0].jwt.jwks: ",
    "filters:\n- limit: 1/huor": "4: filters[0].limit: the unit is second, minute, hour or day, not 'huor'",
    "filters:\n- limit: 1/day\n  per: '[request.path]'": "5: filters[0].per: all lists and maps would share",
    "filters:\n- limit: 0/day": "4: filters[0].limit: a limit is from 1",
    "filters:\n- {name: a b, deny: a}\n- {name: a_b, deny: a}": "5: filters[1].name: the entry on line 4",
    "filters:\n- python: a.B": "4: filters[0].python: ",
    "filters:\n- deny: a\n  when: message.a": "5: filters[0].when: reading message needs a schema",
    "filters:\n- limit: 1/day\n  per: message.a": "5: filters[0].per: only a deny can read message",
    f"{SCHEMA}filters:\n- deny: a\n  when: message.a": "6: filters[0].when: reading message needs a method",
    f"{SCHEMA}filters:\n- deny: a\n  method: /shop.*/Create\n  when: message.quantty > 1": (
        "7: filters[0].when: for /shop.Orders/Create: shop.Order has no field 'quantty'; did you mean"
    ),
    f"{SCHEMA}filters:\n- deny: a\n  method:\n  - /shop.*\n  - /shop.Orders/Delte*": (
        "8: filters[0].method[1]: the service shop.Orders has no method that is '/shop.Orders/Delte*'; did"
    ),
    f"filters:\n- envoy:\n    '@type': {RBAC}\n    rules:\n      actoin: 1": (
        "7: filters[0].envoy.rules.actoin: unknown field"
    ),
    "filters:\n- method: /a\n  envoy:\n    '@type': envoy.extensions.filters.http.rbac.v3.RBAC\n    rules:\n"
    "      action: 9": "8: filters[0].envoy.rules.action: ",
}


def errors(path, *arguments):
    result = command(*arguments or ["check"], "-c", path)
    assert result.exit_code == 1
    assert not result.stdout
    start = f"error: {path}:"
    return [line.removeprefix(start) for line in result.stderr.splitlines() if line.startswith("error")]


@pytest.mark.parametrize("text", MISTAKES)
def test_a_mistake_has_one_error(tmp_path, text):
    (found,) = errors(write(tmp_path, HEAD + text))
    assert found.startswith(MISTAKES[text])
    assert "typed_config" not in found


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("backends: {a: 127.0.0.1:1}", "1: 'matchgate' is missing. A short file starts with `matchgate: 1`"),
        ("matchgate: 2\nbackends: {a: 127.0.0.1:1}", "1: matchgate: this Matchgate reads version 1"),
        ("matchgate: 1", "1: 'backends' is missing"),
        ("matchgate: 1\nbackends: {a: b:1, c: d:1}", "2: backends: with several backends, add routes"),
        (
            "matchgate: 1\nbackends: {a: 'http://b:1'}\nroutes: {to: a}",
            "2: backends.a: expected HOST:PORT without",
        ),
        ("matchgate: 1\nbackends:\n\ta: b:1", "3: "),
    ],
)
def test_a_mistake_in_the_head(tmp_path, text, start):
    (found,) = errors(write(tmp_path, text))
    assert found.startswith(start)


def test_one_run_reports_all(tmp_path):
    text = "lisen: a\ntls: {cert: gone, key: keys.json}\nfilters:\n- limit: 3\n- deny: a\n  when: 1 +"
    assert sorted(int(each.split(":")[0]) for each in errors(write(tmp_path, HEAD + text))) == [3, 4, 6, 8]


def test_what_envoy_cannot_do_names_its_line(tmp_path):
    text = f"""{HEAD}{SCHEMA}filters:
- {{deny: a, method: /shop.Orders/Create, when: message.quantity > 1}}
- python: a.B
- {{deny: a, when: "request.headers.exists(name, name == 'a')"}}
- {{quota: 127.0.0.1:1, per: request.path}}
"""
    found = errors(write(tmp_path, text), "expand", "--for", "envoy")
    places = ["5: filters[0].when", "6: filters[1].python", "7: filters[2].when", "8: filters[3].per"]
    assert [each.partition(": Envoy")[0] for each in found] == places


def test_a_proto_files_mistake_has_its_line(tmp_path):
    write(tmp_path, 'syntax = "proto3";\nmessage A { B b = 1; }', "bad.proto")
    (found,) = errors(write(tmp_path, HEAD + "schema: bad.proto"))
    assert 'bad.proto:2:13: "B" is not defined' in found


def test_proto_files_need_the_extra(tmp_path, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if name == "grpc_tools" else find(name)
    )
    (found,) = errors(write(tmp_path, HEAD + SCHEMA))
    assert "pip install 'matchgate[proto]'" in found
