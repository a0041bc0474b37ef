"""The cache, loading, and the places where the filter is stricter than Envoy."""

import json
import math
import time

import pytest

from filters.core.base.credentials import ASSUMED_CLAIMS
from filters.core.chain.api import RouteSettings
from filters.core.chain.chain import Chain
from filters.core.chain.recording import RecordedCall
from filters.core.reading.errors import ConfigError, Where
from filters.jwt.keys import KeySet
from tests.support import configs
from tests.support.fakes import build_filter, grpc_headers, new_context, pack, start_call
from tests.support.tokens import (
    FAR,
    JWT,
    NAMESPACE,
    PER_ROUTE,
    b64,
    bearer,
    jwk,
    jwt_filter,
    key_set,
    provider,
    token,
)

USER = [{"header_name": "x-user", "claim_name": "sub"}]


def built(*keys, **fields):
    return build_filter(jwt_filter(*keys, **fields)["typed_config"])


def refusal(call):
    return call.local_reply and call.local_reply.body.decode()


@pytest.fixture
def checks(monkeypatch):
    """The subjects of the tokens whose signatures were checked."""
    seen, verify = [], KeySet.verify
    monkeypatch.setattr(KeySet, "verify", lambda keys, t: (seen.append(t.claims["sub"]), verify(keys, t)))
    return seen


def test_the_cache_keeps_the_most_recent_small_tokens(checks):
    filter = built(jwt_cache_config={"jwt_cache_size": 2, "jwt_max_token_size": 400})
    tokens = {name: bearer(sub=name) for name in "abc"} | {"L": bearer(sub="L", pad="x" * 400)}
    for name in "abacabLL":
        assert refusal(start_call(filter, headers=tokens[name])) is None
    assert "".join(checks) == "abcbLL"


def test_a_cached_token_expires(monkeypatch):
    filter, headers = built(jwt_cache_config={}), bearer()
    assert start_call(filter, headers=headers).token_expires_at == FAR + 61
    monkeypatch.setattr(time, "time", lambda: FAR + 60.9)
    assert refusal(start_call(filter, headers=headers)) is None
    monkeypatch.setattr(time, "time", lambda: FAR + 61.0)
    assert refusal(start_call(filter, headers=headers)) == "Jwt is expired"
    assert start_call(filter, headers=bearer(exp=None)).token_expires_at == math.inf


def test_one_calls_changes_to_its_claims_reach_no_other():
    filter, headers = built(jwt_cache_config={}), bearer(roles=["clerk"])
    start_call(filter, headers=headers).lend_metadata()[NAMESPACE]["jwt"]["roles"].append("admin")
    early = RecordedCall(Chain([("jwt", filter)]), grpc_headers(headers=headers))
    held = early.lend_metadata()
    early.run_request_hooks()
    held[NAMESPACE]["jwt"]["roles"].append("root")
    start_call(filter, headers=headers).metadata[NAMESPACE]["jwt"] = {}
    assert start_call(filter, headers=headers).metadata[NAMESPACE]["jwt"]["roles"] == ["clerk"]


@pytest.mark.parametrize(
    ("headers", "text"),
    [
        (bearer(exp=0), "Jwt is expired"),
        (bearer(header={"crit": ["x"], "x": 1}), "Jwt verification fails"),
        (bearer(deep=json.loads("[" * 40 + "]" * 40)), "Jwt payload is an invalid JSON"),
        (bearer(payload=b'{"exp":NaN}'), "Jwt payload is an invalid JSON"),
        (bearer(sub="\ud800"), "Jwt payload is an invalid JSON"),
        ([("authorization", "bearer x.y.z"), *bearer()], "Jwt is not in the form"),
    ],
)
def test_odd_tokens_are_refused(headers, text):
    assert refusal(start_call(built(), headers=headers)).startswith(text)


def test_copies_that_were_not_judged_do_not_go_on():
    good = token()
    filter = built(forward=True, from_params=["t"], from_cookies=["c"])
    call = start_call(filter, path=f"/a?t={good}&x=1&t=bad", headers={"cookie": f"c={good}; d=1; c=bad"})
    assert call.backend.headers[":path"] == f"/a?t={good}&x=1"
    assert call.backend.headers["cookie"] == f"c={good}; d=1"


def test_a_claim_stays_text_in_its_header():
    filter = built(claim_to_headers=[*USER, {"header_name": "x-id", "claim_name": "id"}])
    arrived = start_call(filter, headers=bearer(sub="a\r\nx-admin: 1", id=2**53 + 1)).backend.headers
    assert (arrived.get("x-user"), arrived.get("x-admin"), arrived["x-id"]) == (None, None, str(2**53 + 1))


def test_a_forged_header_does_not_choose_the_route():
    filter = built(claim_to_headers=USER)
    assert start_call(filter, headers=bearer()).times_rerouted == 0
    assert start_call(filter, headers=[*bearer(), ("x-user", "root")]).times_rerouted == 1


@pytest.mark.parametrize(("audience", "status"), [(["shop", "till"], None), ("shop", 403)])
def test_a_new_routes_requirement_sees_the_token_that_was_removed(audience, status):
    requirements = {
        name: {"provider_and_audiences": {"provider_name": "id", "audiences": [name]}}
        for name in ("shop", "till")
    }
    providers = {"id": provider(claim_to_headers=USER, clear_route_cache=True)}
    context = new_context()
    filter = build_filter(configs.typed(JWT, providers=providers, requirement_map=requirements), context)

    def chain(name):
        override = context.read_override(pack(configs.typed(PER_ROUTE, requirement_name=name)), Where(), name)
        return Chain([("jwt", filter.for_route(RouteSettings([override]), context))])

    call = RecordedCall(chain("shop"), grpc_headers(headers=bearer(aud=audience)))
    call.choose_route_again = lambda: chain("till")
    call.run_request_hooks()
    assert (call.local_reply and call.local_reply.http_status) == status
    assert call.request_headers.get_all("x-user") == ["ann"]


@pytest.mark.parametrize(
    ("claims", "text"),
    [({}, None), ({"exp": 1}, "Jwt is expired"), ({"iss": "x"}, "Jwt issuer is not configured")],
)
def test_claims_stand_for_a_token_without_keys_or_a_loop(claims, text):
    remote = {"http_uri": {"uri": "http://id.example/keys", "cluster": "keys", "timeout": "1s"}}
    filter = built(remote_jwks=remote, claim_to_headers=USER, require_expiration=True)
    call = RecordedCall(Chain([("jwt", filter)]), grpc_headers())
    call.state[ASSUMED_CLAIMS] = {"sub": "ann", **claims}
    call.run_request_hooks()
    assert refusal(call) == text
    if text is None:
        assert call.backend.headers["x-user"] == call.metadata[NAMESPACE]["jwt"]["sub"] == "ann"


def test_a_terse_refusal_has_only_its_status():
    config = jwt_filter()["typed_config"] | {"strip_failure_response": True}
    reply = start_call(build_filter(config)).local_reply
    assert (reply.http_status, reply.body, reply.headers) == (401, b"", ())


def test_odd_keys_do_not_spoil_a_set():
    odd = [
        {"kty": "RSA", "n": 1, "e": []},
        {"kty": ["EC"]},
        {"kty": "AKP", "alg": "ML-DSA-44"},
        {"kty": "oct", "k": ""},
        {"kty": "OKP", "crv": "Ed25519", "x": "AA"},
        jwk("ES256", x="AA"),
        jwk("ES256", alg="HS256"),
    ]
    keys = KeySet(json.dumps({"keys": [*odd, 7, jwk("ES384", use="enc"), jwk("ES256")]}).encode())
    assert (keys.ids, len(keys.remarks)) == ({"ES256"}, len(odd) + 1)


SECRET = b64(b"do-not-show-this")
FAULTS = {
    "not JSON": {"local_jwks": {"inline_string": SECRET}},
    "no key to check": {
        "local_jwks": {"inline_string": key_set({"kty": "oct", "k": SECRET, "alg": "RS256"})}
    },
    "cannot read": {"local_jwks": {"filename": "/nonexistent/keys.json"}},
    "cannot set or remove": {"forward_payload_header": ":path"},
    "not a URL": {"remote_jwks": {"http_uri": {"uri": "http://[", "cluster": "keys", "timeout": "1s"}}},
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_names_its_place_and_no_key(cause):
    with pytest.raises(ConfigError, match=rf'providers\["id"\].*{cause}') as caught:
        built(**FAULTS[cause])
    assert SECRET not in str(caught.value)


def test_a_misspelt_provider_is_an_error():
    config = jwt_filter()["typed_config"] | {"requirement_map": {"r": {"provider_name": "idd"}}}
    with pytest.raises(ConfigError, match="no provider is named 'idd'; did you mean 'id'"):
        build_filter(config)


@pytest.mark.parametrize(
    ("path", "extra", "text"),
    [
        ("/a?access_token=x", [], "Jwt is not in the form"),
        ("/a", [("authorization", "Bearer x")], "Jwt signature is an invalid"),
        ("/till", [], "Audiences in Jwt are not allowed"),
    ],
)
def test_a_cached_token_excuses_nothing_else(path, extra, text):
    config, headers = jwt_filter(jwt_cache_config={})["typed_config"], bearer()
    till = {"provider_and_audiences": {"provider_name": "id", "audiences": ["till"]}}
    config["rules"].insert(0, {"match": {"path": "/till"}, "requires": till})
    filter = build_filter(config)
    for _ in range(2):
        assert "authorization" not in start_call(filter, headers=headers).backend.headers
    assert refusal(start_call(filter, path=path, headers=headers + extra)).startswith(text)


def test_one_token_meets_the_rules_for_a_url_and_for_its_method():
    config = jwt_filter(claim_to_headers=USER)["typed_config"]
    config["rules"] = [
        {"match": {"prefix": at}, "requires": {"provider_name": "id"}} for at in ("/v1", "/a.B")
    ]
    call = RecordedCall(Chain([("jwt", build_filter(config))]), grpc_headers("/a.B/C", bearer()))
    call.as_sent = {b":path": b"/v1/c"}
    call.run_request_hooks()
    assert call.backend.headers.get_all("x-user") == ["ann"]
