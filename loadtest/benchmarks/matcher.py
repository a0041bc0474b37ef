"""What matchers cost: per call, by the size of a map, and to load."""

import asyncio
import random
import time
from collections.abc import Callable, Sequence
from itertools import cycle, islice
from typing import Any

from envoy.config.rbac.v3.rbac_pb2 import Action
from envoy.extensions.filters.http.rbac.v3.rbac_pb2 import RBAC
from envoy.type.matcher.v3.http_inputs_pb2 import HttpRequestHeaderMatchInput
from google.protobuf.any_pb2 import Any as Packed
from xds.type.matcher.v3.cel_pb2 import CelMatcher
from xds.type.matcher.v3.http_inputs_pb2 import HttpAttributesCelMatchInput
from xds.type.matcher.v3.matcher_pb2 import Matcher
from xds.type.v3.cel_pb2 import CelExpression

from config.xds.background import freeze_heap, in_background
from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.chain.api import BuildContext, Environment, Registry
from filters.core.chain.offline import OfflineServices
from filters.core.reading.errors import Where
from filters.matcher.compiler import MatcherSpec, compile_matcher
from filters.registry import BUILT_IN

CALLS = 20_000
ROUNDS = 7

_SPEC = MatcherSpec({Action: lambda action, name, where: name})


def new_context() -> BuildContext:
    return BuildContext(Environment(OfflineServices(), registry=Registry(BUILT_IN)), "listener", "filter")


def put(extension: Any, message: Any, name: str = "extension") -> None:
    extension.name = name
    extension.typed_config.Pack(message)


def _call(tenant: str, path: str = "/shop.Orders/Create") -> Call:
    fields = {":method": "POST", ":path": path, ":authority": "shop", "content-type": "application/grpc"}
    return Call(Headers.of(fields | {"te": "trailers", "x-tenant": tenant, "x-user": "someone"}))


def _map(kind: str, keys: Sequence[str]) -> Any:
    matcher = Matcher()
    put(matcher.matcher_tree.input, HttpRequestHeaderMatchInput(header_name="x-tenant"))
    for key in keys:
        put(getattr(matcher.matcher_tree, f"{kind}_match_map").map[key].action, Action(name="allow"))
    return matcher


def _list(size: int) -> Any:
    """Equality, CEL, prefix and `and` rules in turn. Only the last one matches tenant "last"."""

    def header(predicate: Any, name: str, kind: str, text: str) -> None:
        put(predicate.single_predicate.input, HttpRequestHeaderMatchInput(header_name=name))
        setattr(predicate.single_predicate.value_match, kind, text)

    matcher = Matcher()
    for at in range(size):
        rule = matcher.matcher_list.matchers.add()
        put(rule.on_match.action, Action(name=f"rule-{at}"), f"rule-{at}")
        tenant = "last" if at == size - 1 else f"tenant-{at}"
        if at % 4 == 0:
            header(rule.predicate, "x-tenant", "exact", tenant)
        elif at % 4 == 1:
            header(rule.predicate.and_matcher.predicate.add(), ":path", "prefix", "/shop.")
            header(rule.predicate.and_matcher.predicate.add(), "x-tenant", "exact", tenant)
        elif at % 4 == 2:
            header(rule.predicate, ":path", "prefix", f"/other{at}.")
        else:
            text = f"request.headers['x-tenant'] == '{tenant}' && request.path.startsWith('/shop.')"
            put(rule.predicate.single_predicate.input, HttpAttributesCelMatchInput())
            cel = CelMatcher(expr_match=CelExpression(cel_expr_string=text))
            put(rule.predicate.single_predicate.custom_match, cel)
    return matcher


def _microseconds(function: Callable[[Any], object], calls: Sequence[Call]) -> float:
    """CPU time per call, in the best of several rounds."""
    batch = list(islice(cycle(calls), CALLS))
    times = []
    for _ in range(ROUNDS):
        start = time.process_time()
        for call in batch:
            function(call)
        times.append(time.process_time() - start)
    return min(times) / CALLS * 1e6


def _map_look_up(kind: str, size: int) -> float:
    pick = random.Random(size)
    keys = [f"tenant-{number}/" for number in range(size)]
    match = compile_matcher(_map(kind, keys), Where(), new_context(), _SPEC).match
    # The same number of different keys is in use, however large the map is.
    calls = [_call(key + ("" if kind == "exact" else "team")) for key in pick.sample(keys, 100)]
    if not all(map(match, calls)):
        raise SystemExit(f"a key of the {kind} map was not found")
    return _microseconds(match, calls)


def _filters(count: int, size: int) -> float:
    config, context = Packed(), new_context()
    config.Pack(RBAC(matcher=_list(size)))
    hooks = [
        context.named(f"rbac{n}").build_filter(config, Where())[1].on_request_headers for n in range(count)
    ]

    def run(call: Any) -> None:
        for hook in hooks:
            if hook(call) is not None:
                raise SystemExit("the last rule did not match")

    return _microseconds(run, [_call("last")])


async def _load(size: int) -> tuple[float, float, float]:
    """CPU seconds for a first load, for an unchanged one, and between two turns of the event loop at most."""
    message, context = _list(size), new_context()
    kept = []

    def build() -> float:
        start = time.thread_time()
        kept.append(compile_matcher(message, Where(), context, _SPEC))
        return time.thread_time() - start

    building = asyncio.ensure_future(in_background(lambda: (build(), build())))
    longest, before = 0.0, time.process_time()
    while True:
        await asyncio.sleep(0.001)
        if building.done():
            return *building.result(), longest
        now = time.process_time()
        longest, before = max(longest, now - before), now


def main() -> None:
    freeze_heap()
    for kind in ("exact", "prefix"):
        small, large = _map_look_up(kind, 100), _map_look_up(kind, 100_000)
        print(
            f"{kind} map: {small:.2f} µs with 100 keys, {large:.2f} µs with 100,000: "
            f"{large / small:.2f} times (target: at most 2)"
        )
    print(f"three RBAC filters of 20 header and CEL rules: {_filters(3, 20):.2f} µs in all (target: a few)")
    print(f"one RBAC filter of 1,000 such rules: {_filters(1, 1000):.2f} µs (target: about as little)")
    for size in (1000, 10_000, 100_000):
        first, again, pause = asyncio.run(_load(size))
        target = " (target: at most 50)" if size == 10_000 else ""
        print(
            f"loading {size:,} rules: {first / size * 1e6:.0f} µs a rule (target: flat), "
            f"{again / size * 1e6:.1f} µs if unchanged; longest pause {pause * 1e3:.0f} ms{target}"
        )


if __name__ == "__main__":
    main()
