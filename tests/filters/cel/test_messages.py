"""What the conformance cases leave out about messages."""

import itertools

import pytest
from cel.expr.conformance.proto2.test_all_types_pb2 import TestAllTypes as Sample
from google.protobuf import descriptor_pool

from filters.cel import messages
from filters.cel.environment import Environment
from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_in
from filters.core.reading.errors import Where

VARIABLES = dict.fromkeys("mn", messages.message_type(Sample.DESCRIPTOR))
ENVIRONMENT = Environment({}, True, VARIABLES, descriptor_pool.Default())
PROBES = [
    "1",
    "1u",
    "1.0",
    "1.5",
    "-1",
    "true",
    "'a'",
    "b'a'",
    "null",
    "0.0 / 0.0",
    "4294967296",
    "m.single_string",
]


def value(text, m, n=None):
    return compile_in(ENVIRONMENT, text, Where()).evaluate(None, m, n)


def with_invalid_strings(**fields):
    """In proto2 a string need not be UTF-8."""
    return Sample.FromString(b"\x72\x01\xff\xe2\x02\x01\xff" + Sample(**fields).SerializeToString())


def test_a_proto2_string_outside_utf8_still_compares():
    assert value("m.single_string != '' && m.repeated_string == [m.single_string]", with_invalid_strings())


def test_the_quick_look_ups_agree_with_equality():
    message = with_invalid_strings(
        repeated_int32=[1],
        repeated_uint64=[1],
        repeated_double=[1, float("nan")],
        repeated_bool=[True],
        repeated_string=["a"],
        repeated_bytes=[b"a", b"\xff"],
        map_int32_int64={1: 0},
        map_uint32_int64={1: 0},
        map_bool_int64={True: 0},
        map_string_int64={"a": 0},
    )
    before, found = message.SerializeToString(), 0
    fields = [field.name for field, _ in message.ListFields() if field.is_repeated]
    for field, probe in itertools.product([*fields, "repeated_int64"], PROBES):
        expected = value(f"m.{field}.exists(x, x == dyn({probe}))", message)
        assert value(f"dyn({probe}) in m.{field}", message) is expected, (field, probe)
        found += expected
    assert (found, message.SerializeToString()) == (21, before)


def test_unknown_fields_count_in_equality():
    one, other = Sample.FromString(b"\xf8\xff\x7f\x01"), Sample.FromString(b"\xf8\xff\x7f\x02")
    assert [value("m == n", one, n) for n in (one, other, Sample())] == [True, False, False]


def test_a_tower_of_anys_is_an_error_not_a_crash():
    message = Sample()
    for _ in range(1000):
        inner, message = message, Sample()
        message.single_any.Pack(inner)
    with pytest.raises(EvaluationError, match="nested too deeply"):
        value("m == n", message, message)
