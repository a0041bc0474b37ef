"""Seeded random matchers and requests, over so few names and values that they often meet."""

import random
from itertools import count

from tests.support import matchers as m

NAMES = ["x-a", "x-b", "x-c", "x-d", "x-e", "x-f", "X-A", "host", ":path", "te", "x-data-bin"]
# Envoy joins these in ways of its own, but for the last, which is special only in responses.
WELL_KNOWN = ["referer", "user-agent", "authorization", "cookie", "accept", "via", "x-forwarded-host", "etag"]
WORDS = ["a", "ab", "abc", "Ab", "b", "ba", "a,b", "YQ==", "trailers", "example.test", "/t.S/", "/t.S/Get"]
PATHS = ["/t.S/Get", "/t.S/GetAll", "/t.T/Put", "/t.S/Get?q=a", "/t.S/Put?r=1&q=a%62&q=b", "/t.T/Put?q"]
RANGES = ["0.0.0.0/0", "10.0.0.0/8", "10.1.0.0/16", "10.1.2.3/32", "10.1.2.9/24", "::/0", "2001:db8::/32"]
ADDRESSES = ["10.1.2.3", "10.1.9.9", "10.9.9.9", "192.0.2.1", "2001:db8::1", "::1", "nonsense"]
DOMAINS = ["*", "*.test", "*.example.test", "example.test", "a.example.test", "other.org"]
HOSTS = ["example.test", "a.example.test", "b.a.example.test", "A.Example.test", "other.org", "other.org:80"]
REGEXES = ["a.*", "[ab]+", "(?i)ab?", "a|ba", "ab(c|)", "/t\\.S/.*"]


class RandomMatchers:
    """`act(name)` makes an action's `OnMatch`, and `cel(text)` a CEL predicate."""

    def __init__(self, seed, act=m.action, cel=m.cel, keep_matching=False, query=True):
        self.random = random.Random(seed)
        self._act, self._cel, self._keep_matching, self._query = act, cel, keep_matching, query
        self._numbers = count()

    def matcher(self, depth=0):
        pick = self.random
        otherwise = self._outcome(depth + 1) if pick.random() < 0.35 else None
        kind = pick.choice(["list"] * 6 + ["exact", "prefix", "prefix", "ip", "domain"])
        if kind == "list":
            size = pick.choice([1, 2, 3] if depth else [3, 8, 20])
            pairs = [(self._predicate(), self._outcome(depth)) for _ in range(size)]
            return m.rules(*pairs, otherwise=otherwise)
        if kind == "ip":
            source = pick.choice([m.header_input("x-ip"), m.network_input("SourceIP")])
            entries = [([r], self._outcome(depth), pick.random() < 0.3) for r in pick.choices(RANGES, k=4)]
            return m.ip_tree(source, *entries, otherwise=otherwise)
        if kind == "domain":
            entries = [([domain], self._outcome(depth)) for domain in pick.sample(DOMAINS, 3)]
            return m.domain_tree(m.header_input("host"), *entries, otherwise=otherwise)
        entries = {key: self._outcome(depth) for key in pick.sample([*WORDS, ""], 6)}
        return m.tree(self._input(), kind, entries, otherwise)

    def long_list(self, size):
        """Most rules let the search go on, so that a call gets far down the list."""
        outcomes = [m.rules() if self.random.random() < 0.8 else self._outcome(2) for _ in range(size)]
        return m.rules(*((self._predicate(), outcome) for outcome in outcomes))

    def request(self):
        """A path, an authority and other headers."""
        pick = self.random
        names = pick.choices([*NAMES[:6], "x-data-bin"], k=pick.randrange(8))
        headers = [(name, pick.choice([*WORDS[:8], ""])) for name in names]
        for name in pick.sample(WELL_KNOWN, pick.randrange(5)):
            headers += [(name, pick.choice(["", "", "a", "b", "ab"])) for _ in range(pick.randint(1, 4))]
        for name in ("x-ip", "x-forwarded-for"):
            copies = pick.choice([0, 0, 1, 1, 1, 2, 3])
            headers += [(name, pick.choice([*ADDRESSES, "", ""])) for _ in range(copies)]
        pick.shuffle(headers)
        return pick.choice(PATHS), pick.choice(HOSTS), headers

    def _outcome(self, depth):
        if depth < 3 and self.random.random() < 0.3:
            outcome = {"matcher": self.matcher(depth + 1)}
        else:
            outcome = self._act(f"action{next(self._numbers)}")
        keeps = self._keep_matching and self.random.random() < 0.15
        return {**outcome, "keep_matching": True} if keeps else outcome

    def _input(self):
        if self._query and self.random.random() < 0.1:
            return m.query_input("q")
        return m.header_input(self.random.choice(NAMES + NAMES[:2] + WELL_KNOWN))

    def _predicate(self, depth=0):
        pick = self.random
        kind = pick.choice(["value"] * 5 + ["cel"] * 2 + ([] if depth > 2 else ["and", "and", "or", "set"]))
        if depth < 3 and pick.random() < (0.25 if depth else 0.03):
            return m.negated(self._predicate(depth + 1))
        if kind == "cel":
            return self._cel(self._expression())
        if kind == "value":
            return m.value(self._input(), **self._string_matcher())
        if kind == "set":
            source, test = self._input(), pick.choice(["exact", "prefix", "suffix"])
            return m.any_of(*(m.value(source, **{test: word}) for word in pick.choices(WORDS, k=3)))
        parts = [self._predicate(depth + 1) for _ in range(pick.choice([2, 2, 3]))]
        return m.all_of(*parts) if kind == "and" else m.any_of(*parts)

    def _string_matcher(self):
        pick = self.random
        kind = pick.choice(["exact"] * 3 + ["prefix", "prefix", "suffix", "contains", "safe_regex"])
        text = pick.choice([*WORDS, ""] if kind == "exact" else WORDS)
        pattern = m.regex(pick.choice(REGEXES)) if kind == "safe_regex" else text
        return {kind: pattern, "ignore_case": kind != "safe_regex" and pick.random() < 0.2}

    def _expression(self, depth=0):
        pick = self.random
        name, word = pick.choice(NAMES[:7] + WELL_KNOWN[:4]), pick.choice(WORDS)
        if depth < 2 and pick.random() < 0.5:
            shape = pick.choice(["{} && {}", "{} && {}", "({} || {})", "!({}) && {}"])
            return shape.format(self._expression(depth + 1), self._expression(depth + 1))
        return pick.choice(
            [
                f"request.headers['{name}'] == '{word}'",
                f"request.headers['{name}'] == '{word}'",
                f"'{name.lower()}' in request.headers && request.headers['{name}'] == '{word}'",
                f"request.headers['{name}'].startsWith('{word}')",
                f"'{name.lower()}' in request.headers",
                f"request.headers['{name}'].contains('{word}')",
                # Unguarded, an absent header would make Envoy give up the whole expression.
                f"('{name.lower()}' in request.headers && request.headers['{name}'].matches('a.*|^b'))",
                f"size(request.headers['{name}']) > 2",
                f"request.path.startsWith('{word}')",
                f"request.url_path == '{word}'",
                f"request.host.endsWith('{word}')",
                "request.query == ''",
                "request.referer == 'a'",
                "request.useragent == 'a,b'",
                "int('a') == 1",
            ]
        )
