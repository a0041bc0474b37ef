"""Random short files, random calls for them, and the status that the manual gives each call.

Every file is sound in Envoy too. Its limits are by the day, so that no bucket refills during a test.
"""

from collections import Counter
from dataclasses import dataclass
from fnmatch import fnmatchcase

from tests.support import tokens

METHODS = [
    "/shop.Orders/Create",
    "/shop.Orders/Delete",
    "/shop.Orders/DeleteAll",
    "/shop.Carts/Create",
    "/a.B/C",
]
PATTERNS = [*METHODS, "/shop.*", "/shop.Orders/Delete*", "*/Create", "/shop.*/*te", "*"]
HEADERS = {"x-role": ["admin", "clerk", "it's"], "x-count": ["1", "30", "many"], "referer": ["a", "b"]}
CLAIMS = {
    "roles": [["admin"], ["clerk"], [], 7],
    "level": [1, 5, "high"],
    "tenant": ["a", "", 1234567, 1234568],
}
TEXTS = ["No.", "100% %REQ(:path)% %", 'it\'s "quoted" [x]', "é ü 否", "a  b", "a_b"]
FAILS = object()


@dataclass(frozen=True)
class ShortCall:
    method: str
    headers: dict
    claims: dict | None  # None: it has no token
    is_for_us: bool = True  # whether the token's audience is right

    @property
    def metadata(self):
        audience = "shop" if self.is_for_us else "other"
        token = [] if self.claims is None else tokens.bearer(aud=audience, **self.claims)
        return [*self.headers.items(), *token]


def _header(name):
    return lambda call, jwt: call.headers.get(name, "")


# Each is CEL, and the same in Python, where any exception stands for an error.
_PLAIN_TESTS = [
    ("request.headers['x-role'] == 'admin'", lambda call, jwt: call.headers.get("x-role") == "admin"),
    ("request.headers['X-Role'] != \"it's\"", lambda call, jwt: call.headers.get("x-role") != "it's"),
    ("request.headers['x-role'] == ''", lambda call, jwt: "x-role" not in call.headers),
    ("'x-count' in request.headers", lambda call, jwt: "x-count" in call.headers),
    ("int(request.headers['x-count']) > 5", lambda call, jwt: int(call.headers["x-count"]) > 5),
    ("request.referer != 'a'", lambda call, jwt: call.headers.get("referer") != "a"),
    ("request.headers.referer.startsWith('b')", lambda call, jwt: call.headers.get("referer") == "b"),
    ("request.path.endsWith('Create') // a ) comment\n", lambda call, jwt: call.method.endswith("Create")),
]
_CLAIM_TESTS = [
    ("'admin' in jwt.roles", lambda call, jwt: "admin" in jwt["roles"]),
    ("jwt.level > 3", lambda call, jwt: jwt["level"] > 3),
    ("jwt['tenant'] == 'a'", lambda call, jwt: jwt["tenant"] == "a"),
    ("has(jwt.level)", lambda call, jwt: "level" in jwt),
]
_PLAIN_KEYS = [
    ("request.headers['x-role']", _header("x-role")),
    ("request.path", lambda call, jwt: call.method),
    ("int(request.headers['x-count'])", lambda call, jwt: int(call.headers["x-count"])),
]
_CLAIM_KEYS = [("jwt.tenant", lambda call, jwt: jwt["tenant"]), ("jwt.level", lambda call, jwt: jwt["level"])]


def _value(function, call, jwt):
    try:
        return function(call, jwt)
    except (KeyError, TypeError, ValueError):
        return FAILS


def _condition(rng, has_jwt, depth=2):
    if depth == 0 or rng.random() < 0.5:
        text, test = rng.choice(_PLAIN_TESTS + _CLAIM_TESTS * 2 * has_jwt)
        return text, lambda call, jwt: _value(test, call, jwt)
    (left, first), (right, second) = (_condition(rng, has_jwt, depth - 1) for _ in "ab")
    operator = rng.choice(["&&", "||", "!"])
    if operator == "!":
        return f"!({left})", lambda call, jwt: FAILS if (v := first(call, jwt)) is FAILS else not v
    decisive = operator == "||"

    def joined(call, jwt):
        values = first(call, jwt), second(call, jwt)
        return decisive if decisive in values else FAILS if FAILS in values else not decisive

    return f"({left}) {operator} ({right})", joined


class RandomShortFile:
    """`filters` is the value of that key. Its jwt entries want `tokens.key_set("ES256")` in keys.json."""

    def __init__(self, rng):
        self.filters, self._meanings, self._spent = [], [], Counter()
        has_jwt = False
        for _ in range(rng.randint(2, 5)):
            entry, meaning = {}, {}
            verb = rng.choice(["deny", "deny", "limit"] + ["jwt"] * 3 * (not has_jwt))
            if verb == "jwt":
                entry["jwt"] = {"issuer": tokens.ISSUER, "audience": "shop", "jwks": "keys.json"}
                entry["jwt"]["optional"] = rng.random() < 0.5
            elif verb == "deny":
                entry["deny"] = rng.choice(TEXTS)
            else:
                entry["limit"] = f"{rng.randint(1, 6)}/day"
                if rng.random() < 0.3:
                    entry["burst"] = rng.randint(1, 9)
                if rng.random() < 0.8:
                    keys = rng.sample(_PLAIN_KEYS + _CLAIM_KEYS * has_jwt, rng.choice([1, 1, 2]))
                    entry["per"], meaning["per"] = [text for text, _ in keys], [key for _, key in keys]
            if rng.random() < 0.6:
                entry["method"] = rng.sample(PATTERNS, rng.randint(1, 2))
            for key in ("when", "unless"):
                if rng.random() < (0.75 if verb == "deny" else 0.3):
                    entry[key], meaning[key] = _condition(rng, has_jwt)
            has_jwt |= verb == "jwt"
            self.filters.append(entry)
            self._meanings.append(meaning)

    def form(self, port, backend_port):
        addresses = {"listen": f"127.0.0.1:{port}", "backends": {"shop": f"127.0.0.1:{backend_port}"}}
        return {"matchgate": 1, **addresses, "filters": self.filters}

    def refill(self):
        self._spent.clear()

    def judge(self, call):
        """The status, and a deny's text. Limits are spent, as by a real call."""
        jwt = None
        for at, (entry, meaning) in enumerate(zip(self.filters, self._meanings, strict=True)):
            if (
                not any(fnmatchcase(call.method, pattern) for pattern in entry.get("method", "*"))
                or ("when" in meaning and meaning["when"](call, jwt) is False)
                or ("unless" in meaning and meaning["unless"](call, jwt) is True)
            ):
                continue
            if "deny" in entry:
                return "PERMISSION_DENIED", entry["deny"]
            if "jwt" in entry:
                if not (entry["jwt"]["optional"] if call.claims is None else call.is_for_us):
                    return "UNAUTHENTICATED", None
                jwt = call.claims
                continue
            key = tuple(_value(each, call, jwt) for each in meaning.get("per", ()))
            bucket = at, FAILS if FAILS in key else key
            if self._spent[bucket] >= entry.get("burst", int(entry["limit"].removesuffix("/day"))):
                return "RESOURCE_EXHAUSTED", None
            self._spent[bucket] += 1
        return "OK", None


def random_call(rng):
    def some(choices):
        return {name: rng.choice(values) for name, values in choices.items() if rng.random() < 0.7}

    claims = some(CLAIMS) if rng.random() < 0.8 else None
    return ShortCall(rng.choice(METHODS), some(HEADERS), claims, rng.random() < 0.93)
