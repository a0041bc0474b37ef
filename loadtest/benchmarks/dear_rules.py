"""How long one call can hold the event loop, when its headers are chosen to make the rules work hard."""

import contextlib
import random
import time
from collections.abc import Callable
from functools import partial

from envoy.config.rbac.v3.rbac_pb2 import RBAC as Rules
from envoy.config.rbac.v3.rbac_pb2 import Action
from xds.type.matcher.v3.cel_pb2 import CelMatcher
from xds.type.matcher.v3.http_inputs_pb2 import HttpAttributesCelMatchInput
from xds.type.matcher.v3.matcher_pb2 import Matcher
from xds.type.v3.cel_pb2 import CelExpression

from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_text
from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.chain.context import Options
from filters.core.reading.errors import Where
from filters.matcher.compiler import MatcherSpec, compile_matcher
from loadtest.benchmarks.matcher import new_context, put

_DENIES = MatcherSpec({Action: lambda action, name, where: name}, denies=lambda name: True)
_NOISE = "".join(random.Random(1).choices("ab", k=48_000))
_REGEXES = [
    "a{0,1000}" * 30,
    "a{0,1000}" * 6000,
    "a{0,1000}" * 10,
    r"\pL" * 50,
    "[[:" * 2700,
    "(a{0,24}){0,24}",
]
# The body of a loop, and the header `x` that it reads.
_LOOPS = {
    "request.headers.x.matches('(a|b)*a(a|b){15}c')": _NOISE,
    "request.headers.x.matches('[ab]*a[ab]{85}c')": _NOISE,
    "request.headers.x.matches('^(?P<n>[ab]*)(?P<m>a[ab]*)$') && false": _NOISE,
    "'a'.matches(request.headers.x + string(n))": "(a{0,24}){0,24}",
    f"request.headers.x.contains('{'a' * 49}b{'a' * 49}')": "a" * 29_000,
    "size(request.headers.x) == 0": "\udcff" * 48_000,
    "int(request.headers.x) == 0": " " * 48_000,
    "double(request.headers.x) == 0.0": "1" * 48_000,
    "duration(request.headers.x) == duration('1s')": "1s" * 100,
    "timestamp(request.headers.x) == request.time": "2020-01-01T00:00:00Z",
    "request.time.getHours(request.headers.x + string(n)) == 25": "No/Where",
    "request.time.getDayOfYear('Europe/Paris') == 400": "",
    "google.protobuf.Duration{seconds: n} == duration('-1s')": "",
    "request == dyn(request.headers)": "",
}
_RULES = [
    "request.headers.big.matches('c{n}') || request.headers.x == 'evil{n}'",
    "!request.headers.big.contains('c{n}') && request.headers.x.matches('evil{n}')",
    "request.headers.big.contains(request.headers.x) && size(request.headers.x) > 1000{n}",
]


def _call(*headers: tuple[str, str]) -> Call:
    return Call(Headers.of([(":method", "POST"), (":path", "/shop.Orders/Create"), *headers]))


def _milliseconds(run: Callable[[], object]) -> float:
    start = time.process_time()
    with contextlib.suppress(EvaluationError):
        run()
    return (time.process_time() - start) * 1e3


def _evaluation(text: str, header: str) -> float:
    evaluate = compile_text(text, Where(), Options(cel_unrestricted=True)).evaluate
    return _milliseconds(partial(evaluate, _call(("x", header))))


def _deny_rules(text: str) -> Callable[[Call], object]:
    matcher = Matcher()
    for number in range(400):
        rule = matcher.matcher_list.matchers.add()
        put(rule.on_match.action, Action(name="deny", action=Rules.DENY))
        put(rule.predicate.single_predicate.input, HttpAttributesCelMatchInput())
        cel = CelMatcher(expr_match=CelExpression(cel_expr_string=text.format(n=number)))
        put(rule.predicate.single_predicate.custom_match, cel)
    return compile_matcher(matcher, Where(), new_context(), _DENIES).match


def main() -> None:
    for regex in _REGEXES:
        cost = _evaluation("request.path.matches(request.headers.x)", regex)
        print(f"{cost:6.1f} ms  a regex of {len(regex)} bytes from a header: {regex[:18]}")
    for body, header in _LOOPS.items():
        cost = _evaluation(f"{list(range(9000))}.exists(n, {body})", header)
        print(f"{cost:6.1f} ms  a loop of {body[:70]}")
    for text in _RULES:
        match = _deny_rules(text)
        calls = [_call(("big", _NOISE), *(("x", f"v{n}") for n in range(count))) for count in (1, 64)]
        once, copied = (min(_milliseconds(partial(match, call)) for _ in range(3)) for call in calls)
        print(f"{copied:6.1f} ms  with 64 copies, and {once:.1f} ms with one: 400 denies of {text}")


if __name__ == "__main__":
    main()
