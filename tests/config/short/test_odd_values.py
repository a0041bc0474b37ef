"""Whatever stands in place of any value, the reader gives errors with lines, or a config that explains."""

import copy
import os
import random
import re

import yaml

from tests.support import shop
from tests.support.certificates import Pki
from tests.support.short_files import SAMPLES, command, write, write_certificates

ROUNDS = int(os.environ.get("SHORT_FILE_ROUNDS", "30"))
ODD = [
    None,
    [],
    {},
    [[]],
    [None],
    {"a": None},
    {"": 1},
    True,
    False,
    -1,
    0,
    1.5,
    2**70,
    "",
    " ",
    "*",
    "/",
    "é",
]
ODD += [
    "${",
    "a\0b",
    "a\nb",
    "%",
    "a" * 9000,
    "unix:",
    "[::1]:1",
    "http://",
    "http://[",
    "message",
    "jwt",
    "orders",
]


def slots(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


def test_no_value_gives_a_traceback(tmp_path):
    write_certificates(tmp_path, Pki())
    (tmp_path / "shop.pb").write_bytes(shop.FILES.SerializeToString())
    sound = yaml.safe_load((SAMPLES / "every_key.yaml").read_text()) | {"schema": "shop.pb"}
    sound["filters"][-1] = {"deny": "No.", "method": "/shop.Orders/C*", "when": "message.quantity > 1"}
    sound["filters"][5]["method"] = "/shop.Orders/Import"
    sound["filters"][1]["method"] = sound["routes"][0]["method"] = "/shop.Orders/Create"
    assert command("check", "-c", write(tmp_path, sound)).exit_code == 0
    rng, outcomes = random.Random(1), set()
    for _ in range(ROUNDS):
        form = copy.deepcopy(sound)
        holder, key = rng.choice(list(slots(form)))
        holder[key] = copy.deepcopy(rng.choice(ODD))
        if isinstance(holder, dict) and rng.random() < 0.2:
            holder[str(rng.choice(ODD))] = holder.pop(key)
        result = command(
            "explain", "-c", write(tmp_path, form), "/shop.Orders/Create", '--claims={"roles":["admin"]}'
        )
        outcomes.add(result.exit_code)
        for line in result.stderr.splitlines():
            assert re.match(r"    |error: \S+policy.yaml:\d+: ", line), (key, line)
            assert "typed_config" not in line, (key, line)
    assert outcomes == {0, 1}
