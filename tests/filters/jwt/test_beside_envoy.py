"""Good and bad tokens under each kind of requirement: what the client and the backend get from each proxy."""

import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest

from tests.support import configs
from tests.support import matchers as m
from tests.support.side_by_side import side_by_side
from tests.support.tokens import (
    FAR,
    JWT,
    NAMESPACE,
    PER_ROUTE,
    b64,
    bearer,
    jwk,
    key_set,
    provider,
    token,
)
from tests.support.waiting import wait_until

NOW = int(time.time())
KEYS = ("RS256", "ES256", "ES384", "ES512", "EdDSA", "HS256")
CLAIMS = "sub level ratio debt admin roles org org.name empty nothing https://shop.example/tier"
RICH = {"level": 3, "ratio": 0.5, "debt": -2, "admin": False, "roles": ["a", 1], "org": {"name": "é"}}
RICH |= {"empty": "", "https://shop.example/tier": "gold", "scope": "read  write"}
OTHER = {"key": "ES256-other", "iss": "other"}


def named(name):
    return {"provider_name": name}


def group(kind, *members):
    return {f"requires_{kind}": {"requirements": [named(m) if isinstance(m, str) else m for m in members]}}


MISSING, FAILED = {"allow_missing": {}}, {"allow_missing_or_failed": {}}
REQUIREMENTS = {
    **{name: named(name) for name in ("a", "rich", "places", "kept", "strict", "remote", "down", "anyone")},
    "audiences": {"provider_and_audiences": {"provider_name": "a", "audiences": ["till"]}},
    "any": group("any", "a", "other"),
    "all": group("all", "a", "side"),
    "twice": group("all", "a", "a"),
    "optional": group("any", "a", MISSING),
    "lenient": group("any", "a", FAILED),
    "mesh": group("all", group("any", "a", MISSING), group("any", "other", MISSING)),
    "missing": MISSING,
    "failed": FAILED,
    "open": {},
}


def providers():
    def remote(path):
        return {"http_uri": {"uri": f"http://id.example{path}", "cluster": "keys", "timeout": "20s"}}

    headers = [{"header_name": f"x-c{at}", "claim_name": name} for at, name in enumerate(CLAIMS.split())]
    return {
        "a": provider(
            *KEYS,
            jwk("ES256-pinned", alg="ES256"),
            forward_payload_header="x-payload",
            payload_in_metadata="jwt",
            failed_status_in_metadata="failure",
            jwt_cache_config={},
        ),
        "other": provider("ES256-other", issuer="other", forward_payload_header="x-other"),
        "side": provider(issuer="side", from_headers=[{"name": "x-side"}]),
        "rich": provider(
            issuer="rich",
            claim_to_headers=headers,
            forward_payload_header="x-padded",
            pad_forward_payload_header=True,
            payload_in_metadata="jwt",
            header_in_metadata="head",
            normalize_payload_in_metadata={"space_delimited_claims": ["scope", "level"]},
        ),
        "places": provider(
            issuer="places",
            from_headers=[{"name": "X-Token", "value_prefix": "tag="}],
            from_params=["t"],
            from_cookies=["session"],
        ),
        "kept": provider(issuer="kept", forward=True),
        "strict": provider(
            issuer="strict", subjects={"prefix": "an"}, max_lifetime="3600s", clock_skew_seconds=1000
        ),
        "anyone": provider(
            issuer="", audiences=[], from_headers=[{"name": "x-any"}], require_expiration=True
        ),
        "remote": provider(issuer="remote", remote_jwks=remote("/keys?v=1")),
        "down": provider(issuer="down", remote_jwks=remote("/gone")),
    }


def raw(text):
    return [("authorization", f"Bearer {text}")]


GOOD, PLACED = token(), token(iss="places")
HEAD, BODY, SIGNATURE = GOOD.split(".")
FORGED = f"{HEAD}.{token(sub='root').split('.')[1]}.{SIGNATURE}"
PREFLIGHT = [(":method", "OPTIONS"), ("origin", "http://a"), ("access-control-request-method", "POST")]
TOKENS = {
    **{key: (200, bearer(key)) for key in KEYS},
    **{alg: (200, bearer("RS256", {"alg": alg})) for alg in ("RS384", "RS512", "PS256", "PS384", "PS512")},
    **{alg: (200, bearer("HS256", {"alg": alg})) for alg in ("HS384", "HS512")},
    "no kid": (200, bearer(header={"kid": None})),
    "no exp": (200, bearer(exp=None)),
    "fractional exp": (200, bearer(exp=FAR + 0.5)),
    "audience in a list": (200, bearer(aud=["x", "shop"])),
    "audience as a URL": (200, bearer(aud="https://shop/")),
    "two spaces": (200, raw(f" {GOOD}")),
    "padded": (200, raw(f"{GOOD}==")),
    "none sent": (401, []),
    "basic": (401, [("authorization", "Basic YTpi")]),
    "lower case": (401, [("authorization", f"bearer {GOOD}")]),
    "expired": (401, bearer(exp=NOW - 100)),
    "early": (401, bearer(nbf=FAR)),
    "stranger": (401, bearer(iss="stranger")),
    "no iss": (401, bearer(iss=None)),
    "wrong audience": (403, bearer(aud="till")),
    "no audience": (403, bearer(aud=None)),
    "forged": (401, raw(FORGED)),
    "unknown kid": (401, bearer("ES256-other")),
    "kid of another type": (401, bearer(header={"kid": "RS256"})),
    "alg that the key excludes": (401, bearer("HS256", {"kid": "ES256-pinned"})),
    "public key as a secret": (401, bearer("HS256", {"kid": "RS256"}, secret=jwk("RS256")["n"].encode())),
    "alg none": (401, bearer(header={"alg": "none"})),
    "alg none, unsigned": (401, raw(f"{b64({'alg': 'none'})}.{BODY}.")),
    "no alg": (401, bearer(header={"alg": None})),
    "kid a number": (401, bearer(header={"kid": 1})),
    "two parts": (401, raw(f"{HEAD}.{BODY}")),
    "four parts": (401, raw(f"{GOOD}.x")),
    "header not base64": (401, raw(f"a!b.{BODY}.{SIGNATURE}")),
    "header not JSON": (401, raw(f"{b64(b'{')}.{BODY}.{SIGNATURE}")),
    "payload not base64": (401, raw(f"{HEAD}.a!b.{SIGNATURE}")),
    "payload a list": (401, bearer(payload=[1])),
    "signature not base64": (401, raw(f"{GOOD}!")),
    "good then forged": (401, raw(GOOD) + raw(FORGED)),
    **{f"{name} a number": (401, bearer(**{name: 1})) for name in ("iss", "sub", "jti", "aud")},
    **{f"{name} a text": (401, bearer(**{name: "1"})) for name in ("iat", "nbf", "exp")},
    **{f"{name} negative": (401, bearer(**{name: -1})) for name in ("iat", "nbf", "exp")},
}
SOME = {
    "good": raw(GOOD),
    "none": [],
    "forged": raw(FORGED),
    "other": bearer(**OTHER),
    "stranger": bearer(iss="stranger"),
    "till": bearer(aud="till"),
    "garbage": raw("x"),
}
STATUSES = {
    "audiences": "403 401 403 401 401 200 401",
    "any": "200 401 401 200 401 403 401",
    "all": "401 401 401 401 401 403 401",
    "twice": "401 401 401 401 401 403 401",
    "optional": "200 200 401 401 401 403 401",
    "lenient": "200 200 200 200 200 200 200",
    "mesh": "200 200 401 401 401 403 401",
    "missing": "200 200 401 200 401 403 401",
    "failed": "200 200 200 200 200 200 200",
    "open": "200 200 200 200 200 200 200",
    "no-rule": "200 200 200 200 200 200 200",
    "route/off": "200 200 200 200 200 200 200",
    "route/any": "200 401 401 200 401 403 401",
}
SPOOFED = [("x-payload", "x"), ("x-other", "x"), ("x-c0", "root"), ("x-c9", "x")]
# By name: the status, the path and the headers.
CASES = {
    **{name: (status, "/a", headers) for name, (status, headers) in TOKENS.items()},
    **{f"{name}, lenient": (200, "/lenient", TOKENS[name][1]) for name in ("unknown kid", "aud a number")},
    **{
        f"{path}, {name}": (int(status), f"/{path}", headers)
        for path, statuses in STATUSES.items()
        for status, (name, headers) in zip(statuses.split(), SOME.items(), strict=True)
    },
    **{f"spoofed, {path}": (200, f"/{path}", SPOOFED) for path in ("optional", "no-rule", "route/off")},
    "spoofed with a token": (200, "/rich", SPOOFED + bearer(iss="rich")),
    "claims": (200, "/rich", bearer(iss="rich", **RICH)),
    "both of two": (200, "/all", [*raw(GOOD), ("x-side", token(iss="side"))]),
    "repeated header": (401, "/all", [*raw(GOOD), ("x-side", token(iss="side")), ("x-side", "x")]),
    "query": (200, f"/a?a=1&access_token={GOOD}&z=2", []),
    "two good copies": (200, "/all", [*raw(GOOD), *[("x-side", token(iss="side"))] * 2]),
    "escaped query": (200, f"/a?access%5Ftoken={GOOD.replace('.', '%2E')}", []),
    "query alone": (200, f"/a?access_token={GOOD}", []),
    "query repeated": (200, f"/a?access_token={GOOD}&access_token=x", []),
    "header and query": (200, f"/a?access_token={token(sub='bob')}", raw(GOOD)),
    "good header, bad query": (401, "/a?access_token=x", raw(GOOD)),
    "bad header, good query": (401, f"/a?access_token={GOOD}", raw(FORGED)),
    "own header": (200, "/places", [("x-token", f"a=b,tag={PLACED}")]),
    "own parameter": (200, f"/places?t={PLACED}", []),
    "cookie": (200, "/places", [("cookie", "a=b"), ("cookie", f'session="{PLACED}"')]),
    "empty cookie": (401, "/places", [("cookie", "session=")]),
    "usual place is off": (401, "/places", raw(PLACED)),
    "forwarded": (200, "/kept", bearer(iss="kept")),
    "forwarded query": (200, f"/kept?access_token={token(iss='kept')}", []),
    "within skew": (200, "/strict", bearer(iss="strict", exp=NOW - 100, nbf=NOW + 900)),
    "wrong subject": (401, "/strict", bearer(iss="strict", exp=NOW, sub="bob")),
    "too long a life": (401, "/strict", bearer(iss="strict")),
    "endless life": (401, "/strict", bearer(iss="strict", exp=None)),
    "any issuer": (200, "/anyone", [("x-any", token(iss="x", aud=None))]),
    "expiry required": (401, "/anyone", [("x-any", token(exp=None))]),
    "remote keys": (200, "/remote", bearer(iss="remote")),
    "remote keys, unknown kid": (401, "/remote", bearer("ES384", iss="remote")),
    "remote keys are gone": (401, "/down", bearer(iss="down")),
    "preflight": (200, "/a", PREFLIGHT + SPOOFED),
    "half a preflight": (401, "/a", PREFLIGHT[:2]),
    "rule on a header": (401, "/no-rule", [("x-guard", "1")]),
    "misnamed": (403, "/route/typo", raw(GOOD)),
}


SUB, ANN = {"filter": NAMESPACE, "path": [{"key": "jwt"}, {"key": "sub"}]}, {"string_match": {"exact": "ann"}}
POLICY = {
    "permissions": [{"header": {"name": "x-env", "string_match": {"exact": "prod"}}}],
    "principals": [{"metadata": SUB | {"value": ANN}}],
}
BY_INPUT = {
    "input": configs.extension(
        "claim", "envoy.extensions.matching.common_inputs.network.v3.DynamicMetadataInput", **SUB
    ),
    "custom_match": configs.extension(
        "value", "envoy.extensions.matching.input_matchers.metadata.v3.Metadata", value=ANN
    ),
}
BY_CEL = f"metadata.filter_metadata['{NAMESPACE}'].jwt.sub == 'ann' && request.headers['x-env'] == 'prod'"


def deny_if(predicate):
    return {"matcher": m.rules((predicate, m.action("no", "DENY")), otherwise="yes")}


DENIES = {
    "principal": {"rules": {"action": "DENY", "policies": {"p": POLICY}}},
    "input": deny_if(m.all_of({"single_predicate": BY_INPUT}, m.header("x-env", exact="prod"))),
    "cel": deny_if(m.checked_cel(BY_CEL)),
}


class KeyServer(BaseHTTPRequestHandler):
    def do_GET(self):
        is_right = (self.path, self.headers["host"]) == ("/keys?v=1", "id.example")
        body = key_set("ES256").encode()
        self.send_response(200 if is_right else 404)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def config(port, backend_port, keys_port):
    guard = {"prefix": "/", "headers": [{"name": "x-guard", "present_match": True}]}
    rules = [{"match": guard, "requires": named("a")}]
    rules += [{"match": {"path_separated_prefix": f"/{n}"}, "requirement_name": n} for n in REQUIREMENTS]
    rules += [{"match": {"prefix": "/route"}, "requires": named("side")}]
    jwt = configs.extension(
        "jwt",
        JWT,
        providers=providers(),
        rules=rules,
        requirement_map=REQUIREMENTS,
        bypass_cors_preflight=True,
    )
    per_route = {"off": {"disabled": True}, **{name: {"requirement_name": name} for name in ("any", "typo")}}
    routes = [
        configs.route(f"/route/{name}", typed_per_filter_config={"jwt": configs.typed(PER_ROUTE, **fields)})
        for name, fields in per_route.items()
    ]
    for form, deny in DENIES.items():
        rbac = configs.typed(m.RBAC + "PerRoute", rbac=deny)
        routes.append(configs.route(f"/a/{form}", typed_per_filter_config={"rbac": rbac}))
    routes.append(configs.route())
    shown = [{"header": {"key": "x-metadata", "value": f"%DYNAMIC_METADATA({NAMESPACE})%"}}]
    table = configs.route_config(routes, request_headers_to_add=shown)
    keys = configs.cluster("keys", keys_port, typed_extension_protocol_options={})
    line = {"text_format_source": {"inline_string": '"%REQ(:PATH)%" %RESPONSE_CODE_DETAILS%\n'}}
    log = configs.extension(
        "log", "envoy.extensions.access_loggers.stream.v3.StdoutAccessLog", log_format=line
    )
    filters = [jwt, configs.extension("rbac", m.RBAC)]
    listener = configs.listener(port, filters, route_config=table, access_log=[log])
    return configs.bootstrap([listener], [configs.cluster("backend", backend_port), keys])


@pytest.fixture(scope="module")
def peers():
    with ThreadingHTTPServer(("127.0.0.1", 0), KeyServer) as keys:
        Thread(target=keys.serve_forever, args=(0.02,), daemon=True).start()
        with side_by_side(lambda *ports: config(*ports, keys.server_port)) as peers:
            yield peers
        keys.shutdown()


@pytest.mark.parametrize("name", CASES)
def test_both_give_the_same(peers, name):
    status, path, headers = CASES[name]
    assert peers.agreed(path, headers)["status"] == status


@pytest.mark.parametrize("copies", [["prod"], ["dev", "prod"], ["prod", "dev", "test"], ["dev", "test"]])
@pytest.mark.parametrize("sub", ["ann", "bob"])
@pytest.mark.parametrize("form", DENIES)
def test_a_deny_on_a_claim_and_a_header_holds_when_it_is_repeated(peers, form, sub, copies):
    path, headers = f"/a/{form}", bearer(sub=sub) + [("x-env", each) for each in copies]
    # Envoy's matchers see only the joined copies.
    seen = peers.agreed(path, headers) if len(copies) == 1 else peers.observe("matchgate", path, headers)
    assert seen["status"] == (403 if sub == "ann" and "prod" in copies else 200)


def test_no_log_has_a_token(peers):
    peers.observe("matchgate", f"/down?access_token={token(iss='down')}")
    peers.observe("matchgate", "/logged-last")
    log = wait_until(lambda: "/logged-last" in (log := peers.processes["matchgate"].log) and log, "the log")
    assert '"/down" jwt_authn_access_denied{Jwks_remote_fetch_is_failed}' in log
    assert "eyJ" not in "".join(line for line in log.splitlines() if "/kept?" not in line)
