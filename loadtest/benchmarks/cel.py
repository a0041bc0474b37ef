"""What CEL costs, to evaluate and to load. Run as `python -m loadtest.benchmarks.cel`."""

import time
import timeit
from collections.abc import Callable

from filters.cel.expression import compile_text, read_expr
from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.chain.context import Options
from filters.core.reading.errors import Where

TARGET_MICROSECONDS = 0.5
SAMPLE = "request.headers['x-tenant'] == 'acme' && request.path.startsWith('/shop.Orders/')"
OTHERS = (
    "'x-absent' in request.headers && request.headers['x-absent'] == 'a'",
    "request.headers['x-tenant'] in ['a', 'b', 'c', 'd', 'e', 'f', 'g', 'acme']",
    "int(request.headers['x-tier']) > 2",
    "request.path.matches('^/shop[.].*/Create$')",
)


def _evaluation_microseconds(text: str, call: Call) -> float:
    names = {"expression": compile_text(text, Where(), Options()), "call": call}
    runs = timeit.repeat(
        "expression.evaluate(call)", number=50_000, repeat=9, globals=names, timer=time.process_time
    )
    return min(runs) / 50_000 * 1e6


def _load_microseconds(load: Callable[[int], object], count: int) -> float:
    start = time.process_time()
    kept = [load(number) for number in range(count)]
    return (time.process_time() - start) / len(kept) * 1e6


def main() -> None:
    fields = {":method": "POST", ":path": "/shop.Orders/Create", "x-tenant": "acme", "x-tier": "3"}
    call, options = Call(Headers.of(fields)), Options()
    sample = _evaluation_microseconds(SAMPLE, call)
    verdict = "met" if sample <= TARGET_MICROSECONDS else "MISSED"
    print("Per evaluation")
    print(f"{sample:8.2f} µs  {SAMPLE}  (target {TARGET_MICROSECONDS} µs: {verdict})")
    for text in OTHERS:
        print(f"{_evaluation_microseconds(text, call):8.2f} µs  {text}")

    tree = compile_text(SAMPLE, Where(), options).checked().expr
    loads: list[tuple[str, int, Callable[[int], object]]] = [
        (
            "texts that differ in a literal",
            100_000,
            lambda n: compile_text(SAMPLE.replace("acme", f"t{n}"), Where(), options),
        ),
        ("checked expressions of one shape", 20_000, lambda _: read_expr(tree, Where(), options)),
        (
            "texts, each of a new shape",
            2_000,
            lambda n: compile_text(SAMPLE.replace("['x-tenant']", f".h{n}"), Where(), options),
        ),
    ]
    print("Per expression loaded")
    for what, count, load in loads:
        print(f"{_load_microseconds(load, count):8.1f} µs  {count:,} {what}")


if __name__ == "__main__":
    main()
