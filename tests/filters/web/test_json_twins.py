"""The transcoder's reader and printer against protobuf's `json_format`."""

import json
import math

import orjson
import pytest
from envoy.extensions.filters.http.grpc_json_transcoder.v3.transcoder_pb2 import GrpcJsonTranscoder
from google.protobuf import json_format
from hypothesis import given, settings
from hypothesis import strategies as st

from filters.web.transcoder.printer import Printer
from filters.web.transcoder.reader import FieldError, Reader
from tests.support.library import POOL, Book

SEEDED = settings(max_examples=100, derandomize=True, deadline=None, database=None)
READ = Reader(POOL).message(Book.DESCRIPTOR)

texts, int32s, int64s = (
    st.text(max_size=5),
    st.integers(-(2**31), 2**31 - 1),
    st.integers(-(2**63), 2**63 - 1),
)
FLAT = {
    "name": texts,
    "page_count": int32s,
    "tags": st.lists(texts, max_size=2),
    "kind": st.integers(0, 2),
    "notes": st.dictionaries(int32s, texts, max_size=2),
    "serial": int32s,
    "a_int64": int64s,
    "a_uint64": st.integers(0, 2**64 - 1),
    "a_fixed64": st.integers(0, 2**64 - 1),
    "a_double": st.floats().filter(lambda n: n or math.copysign(1, n) > 0),
    "a_float": st.floats(width=32).filter(lambda n: n or math.copysign(1, n) > 0),
    "a_bool": st.booleans(),
    "a_bytes": st.binary(max_size=5),
    "a_timestamp": st.fixed_dictionaries({"seconds": st.integers(0, 2**33)}),
    "a_fieldmask": st.just({"paths": ["page_count", "sequel.name"]}),
    "a_value": st.sampled_from([{"null_value": 0}, {"string_value": "s"}]),
    "a_int64value": st.fixed_dictionaries({"value": int64s}),
}
flat = st.fixed_dictionaries({}, optional=FLAT)
books = st.fixed_dictionaries({}, optional={**FLAT, "sequel": flat, "parts": st.lists(flat, max_size=2)})


def read(document):
    READ(message := Book(), document, 0)
    return message


@SEEDED
@given(books, st.booleans(), st.booleans(), st.booleans())
def test_a_message_is_printed_and_read_as_json_format_does(fields, defaults, own_names, ints):
    message = Book(**fields)
    options = GrpcJsonTranscoder.PrintOptions(
        always_print_primitive_fields=defaults,
        preserve_proto_field_names=own_names,
        always_print_enums_as_ints=ints,
    )
    printer = Printer(POOL, options)
    text = printer.text(printer.message(Book.DESCRIPTOR)(message))
    assert json.loads(text) == json_format.MessageToDict(message, defaults, own_names, ints)
    assert str(read(orjson.loads(text))) == str(message)


leaves = (
    st.none()
    | st.booleans()
    | st.integers(-(2**63), 2**64 - 1)
    | st.floats(allow_nan=False, allow_infinity=False)
)
leaves |= texts | st.sampled_from(["1", "1e400", "1.5s", "NaN", "type.googleapis.com/lib.Book", "9" * 5000])
keys = st.sampled_from(["@type", "value", "1", *(field.json_name for field in Book.DESCRIPTOR.fields)])
values = st.recursive(
    leaves, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(keys, inner, max_size=2), max_leaves=4
)


@settings(SEEDED, max_examples=400)
@given(keys, values)
def test_any_value_is_read_as_json_format_reads_it_or_refused_by_name(key, value):
    try:
        message = read({key: value})
    except FieldError as error:
        assert str(error).startswith(key)
        return
    try:
        twin = json_format.ParseDict({key: value}, Book(), True, POOL)
    except Exception:
        return  # we also take what a query spells as text
    assert str(message) == str(twin)


def test_nesting_has_a_limit():
    document = {}
    for _ in range(500):
        document = {"sequel": document}
    with pytest.raises(FieldError, match="at most 64 deep"):
        read(document)
