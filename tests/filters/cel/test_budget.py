"""The budget charges a function by its work, and still lets ordinary loops through."""

import pytest

from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_text
from filters.core.chain.context import Options
from filters.core.reading.errors import Where
from tests.support import matchers as m

HEADERS = {
    "big": "a" * 50_000,
    "regex": "[ab]*a[ab]{80}c",
    "dear": "a{0,1000}" * 30,
    "span": "1s" * 100,
    "zone": "No/Where",
}


def loop(turns, body):
    text = f"{list(range(turns))}.exists(n, {body})"
    call = m.request(HEADERS, "/a.B/C?" + "q" * 6400)
    return compile_text(text, Where(), Options(cel_unrestricted=True)).evaluate(call)


@pytest.mark.parametrize(
    ("turns", "body"),
    [
        (4, "request.headers.big.matches('[ab]*a[ab]{80}c')"),
        (4, "request.headers.big.matches(request.headers.regex)"),
        (4, "matches(dyn(request.headers.big), dyn(request.headers.regex))"),
        (4, "'a'.matches(request.headers.dear)"),
        (40, f"request.headers.big.contains('{'b' * 99}')"),
        (400, "'a'.matches('b' + string(n))"),
        (600, "duration(request.headers.span) == duration('1s')"),
        (400, "request.time.getHours(request.headers.zone) == 25"),
        (1000, "!has(request.query)"),
        (4000, "google.protobuf.Int64Value{value: n} < 0"),
    ],
)
def test_dear_work_spends_the_budget(turns, body):
    with pytest.raises(EvaluationError, match="cost budget"):
        loop(turns, body)


@pytest.mark.parametrize(
    ("turns", "body"),
    [
        (1, "request.headers.big.matches('[ab]*a[ab]{80}c')"),
        (2000, "request.method.matches('^GET$')"),
        (2000, "request.method.matches(request.headers.regex)"),
        (2000, "request.time.getHours('Europe/Paris') == 25"),
        (2000, "duration('1h') < duration('1s')"),
    ],
)
def test_ordinary_work_fits(turns, body):
    assert loop(turns, body) is False
