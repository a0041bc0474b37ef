"""Random expressions give the same values in both engines as in cel-cpp, whoever compiled them."""

import math
import random
from collections import Counter
from dataclasses import replace

import pytest
from cel.expr.checked_pb2 import CheckedExpr
from cel_expr_python import cel
from google.protobuf.any_pb2 import Any

from filters.cel import attributes
from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_text, read_expr
from filters.cel.operators import matches
from filters.cel.values import UInt
from filters.core.base.call import Call
from filters.core.chain.context import Options
from filters.core.reading.errors import ConfigError, Where
from tests.support.cel_expressions import random_expression, random_request
from tests.support.fakes import grpc_headers

ENVIRONMENT = cel.NewEnv(variables={"request": cel.Type.Map(cel.Type.STRING, cel.Type.DYN)})
KINDS = ["bool"] * 6 + ["int", "int", "uint", "double", "string", "bytes", "ints", "strings"]
ERROR = "an error"


def comparable(value, is_uint):
    if isinstance(value, float):
        return "NaN" if math.isnan(value) else value.hex()
    return f"{value}u" if is_uint else repr(bytes(value) if isinstance(value, bytearray) else value)


def ours(expression, call):
    try:
        value = expression.evaluate(call)
    except EvaluationError:
        return ERROR
    return comparable(value, isinstance(value, UInt))


def theirs(expression, call):
    names = [
        name for name in attributes.ATTRIBUTE_NAMES if name.startswith("request.") and "time" not in name
    ]
    values = {name.removeprefix("request."): attributes.resolve(name, call) for name in names}
    result = expression.eval(
        data={"request": {name: value for name, value in values.items() if value is not None}}
    )
    if result.type() == cel.Type.ERROR:
        return ERROR
    return comparable(result.plain_value(), result.type() == cel.Type.UINT)


def in_cel_python(text, options):
    try:
        return compile_text(text, Where(), replace(options, cel_engine="cel-python"), result="any")
    except ConfigError as error:
        assert ".map(s, " in text and "cel-python cannot run this" in str(error)
        return None


def fails(guard, call):
    name, test, wanted = guard
    value = call.request_headers.index.get(name)
    passes = {"exact": bytes.__eq__, "prefix": bytes.startswith, "suffix": bytes.endswith}
    passes = (passes | {"contains": bytes.__contains__, "matches": matches})[test]
    return value is not None and not passes(value, wanted)


@pytest.mark.parametrize(("seed", "unrestricted"), [(1, False), (2, True)])
def test_random_expressions_agree(seed, unrestricted):
    dice, options, seen = random.Random(seed), Options(cel_unrestricted=unrestricted), Counter()
    for _ in range(500):
        text = random_expression(dice, dice.choice(KINDS), dice.choice([3, 4]), unrestricted)
        reference = ENVIRONMENT.compile(text)
        their_tree = CheckedExpr.FromString(Any.FromString(reference.serialize()).value)
        from_text = compile_text(text, Where(), options, result="any")
        from_their_tree = read_expr(their_tree.expr, Where(), options, result="any")
        packed = Any()
        packed.Pack(from_text.checked())
        from_our_tree = ENVIRONMENT.deserialize(packed.SerializeToString())
        second = in_cel_python(text, options)
        for turn in range(3):
            request = random_request(dice)
            call = Call(grpc_headers(*request))
            expected = theirs(reference, call)
            results = [ours(from_text, call), ours(from_their_tree, call), theirs(from_our_tree, call)]
            assert results == [expected] * 3, (text, request)
            if second is not None and turn == 0:  # it is slow
                assert ours(second, call) == expected, (text, request)
                seen["cel-python"] += 1
            seen[expected] += 1
            if all(any(fails(guard, call) for guard in branch) for branch in from_text.guards):
                assert expected == "False", (text, request)
    assert min(seen["True"], seen["False"], seen[ERROR]) > 100
    assert seen["cel-python"] > 450
