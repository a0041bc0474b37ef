"""The quick ways to a time and to a log line give what the plain ones give."""

import json
import random
from types import SimpleNamespace

import pytest

from filters.formats.log_lines import json_line, plain_json_line
from filters.formats.times import format_time, start_time


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%dT%H:%M:%S.%3fZ",
        "%s",
        "%s%6f",
        "%f %S",
        "%E3S%Ez",
        "%E12f",
        "%%3f %1f%%",
        "%E*S",
        "%E0S",
        "%3f%4f",
    ],
)
def test_a_time_by_the_second(layout):
    pick, get, second = random.Random(1), start_time(layout), 1_700_000_000
    for _ in range(500):
        second += pick.choice([0, 0, 0, 0, 1, -1, 86_400, -86_400])
        moment = second + pick.choice([pick.random(), pick.random(), 0, 0.9999994, 0.9999997, 0.0009996])
        assert get(SimpleNamespace(start_time=moment)) == format_time(layout, moment), moment


def test_a_json_line():
    pick = random.Random(1)
    characters = 'abc"\\/\n\t\x00\x1f\x7f\x85é\u2028\U0001f600\udcff\ud800'

    def value(depth):
        kind = pick.randrange(4 if depth else 2)
        if kind == 0:
            return "".join(pick.choices(characters, k=pick.randrange(3)))
        if kind == 1:
            return pick.choice([None, True, 0, -5, 1.5, 1 << 70])
        items = [value(depth - 1) for _ in range(pick.randrange(3))]
        return items if kind == 2 else dict(zip(pick.sample("abé", 2), items, strict=False))

    for _ in range(2000):
        data = {"a": value(2)}
        line = json_line(data)
        assert line == plain_json_line(data)
        assert line.isascii() and line[:-1].isprintable()
        json.dumps(json.loads(line), ensure_ascii=False).encode()  # which a lone surrogate would fail
