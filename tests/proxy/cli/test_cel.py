import json

import pytest
import yaml
from click.testing import CliRunner
from google.protobuf import json_format
from xds.type.v3.cel_pb2 import CelExpression

from filters.cel.expression import read_expression
from filters.core.chain.context import Options
from filters.core.reading.errors import Where
from proxy.cli.main import main


def cel(*arguments):
    return CliRunner().invoke(main, ["cel", *arguments], catch_exceptions=False)


@pytest.mark.parametrize(
    ("arguments", "printed"),
    [
        (["request.path.startsWith('/shop.')", "/shop.Orders/Create"], "true"),
        (["request.headers['a']", "-H", "A: x:y", "-H", "a:z"], "'x:y,z'"),
        (["request.host", "-H", ":authority:shop"], "'shop'"),
        (
            ["[1u, 2.0, b'\\xff', null, {'a': duration('90m')}, type(1)]"],
            "[1u, 2.0, b'\\xff', null, {'a': duration('5400s')}, int]",
        ),
        (["--cel-unrestricted", "[1, 2].map(x, x * 2)"], "[2, 4]"),
        (["--profile", "grpc", "has(request.time)"], "false"),
    ],
)
def test_eval_prints_the_value(arguments, printed):
    result = cel("eval", *arguments)
    assert (result.exit_code, result.stdout) == (0, f"{printed}\n")


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        (["eval", "request.headers['a'] == 'b'"], 1, "error: no such key: 'a'"),
        (["eval", "request.headers['a'] == 'b'", "-H", "a:b"], 0, "'a' in request.headers &&"),
        (["compile", "request.pth"], 1, "did you mean 'path'?\n    request.pth\n            ^"),
        (["eval", "{true: 'a', 1: 'b'}"], 1, "both true and 1"),
        (["eval", "true", "-H", ":nope:a"], 2, "no pseudo-header ':nope'"),
        (["eval", "true", "-H", "nocolon"], 2, "not of the form name:value"),
        (["eval", "true", "-H", "a b:c"], 2, "not a header name"),
    ],
)
def test_mistakes_go_to_stderr(arguments, code, said):
    result = cel(*arguments)
    assert result.exit_code == code
    assert said in result.stderr


@pytest.mark.parametrize(("flags", "load"), [([], yaml.safe_load), (["--json"], json.loads)])
def test_what_compile_prints_loads_under_the_grpc_profile(flags, load):
    text = r"request.path != null && request.path in ['no', 'é😀', '\x7f\x85\n\'']"
    message = json_format.ParseDict(load(cel("compile", *flags, text).stdout), CelExpression())
    assert read_expression(message, Where(), Options("grpc")).text == text
