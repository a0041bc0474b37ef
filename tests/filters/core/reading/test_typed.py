import contextlib
import gc
import sys
import threading

import pytest
from google.protobuf import any_pb2
from google.protobuf.message import DecodeError
from xds.type.matcher.v3.matcher_pb2 import Matcher
from xds.type.v3.typed_struct_pb2 import TypedStruct

from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.typed import MAX_MESSAGE_DEPTH, decode, type_name, unpack
from tests.support import matchers as m

Predicate = Matcher.MatcherList.Predicate


def varint(number):
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + varint(number >> 7)


def negations(depth, innermost=b""):
    """A predicate that is `depth` messages deep."""
    heads, size = [], len(innermost)
    for _ in range(depth - 1):
        heads.append(b"\x22" + varint(size))
        size += len(heads[-1])
    return b"".join(reversed(heads)) + innermost


def limit_is_in_force():
    try:
        Predicate.FromString(negations(150))
    except DecodeError:
        return True
    return False


def test_decodes_up_to_its_own_limit():
    data = negations(MAX_MESSAGE_DEPTH)
    assert decode(Predicate, data, Where()).SerializeToString() == data
    assert limit_is_in_force()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (negations(MAX_MESSAGE_DEPTH + 1), "nested more than 1000"),
        (negations(300_000), "nested more than 1000"),
        (b"\x7b" * 300_000 + b"\x7c" * 300_000, "not a valid"),
        (negations(200, b"\x7b" * 300_000 + b"\x7c" * 300_000), "not a valid"),
        (negations(200)[:-1], "not a valid"),
        (negations(200, b"\x0a\x05\x12\x03\x0a\x01\xff"), "not a valid"),
        (b"\xff" * 20, "not a valid"),
    ],
    ids=["just over", "far over", "groups", "deep groups", "truncated", "bad UTF-8", "bad varint"],
)
def test_refuses_the_rest_and_leaves_the_process_as_it_was(data, cause):
    with pytest.raises(ConfigError, match=f"^here: .*{cause}"):
        decode(Predicate, data, Where("here"))
    assert limit_is_in_force()
    assert gc.isenabled()


def test_no_other_thread_ever_sees_the_limit_lifted():
    done = threading.Event()

    def decode_many():
        for innermost in [b"", b"\x0a\x05\x12\x03\x0a\x01\xff"] * 500:
            with contextlib.suppress(ConfigError):
                decode(Predicate, negations(110, innermost), Where())
        done.set()

    interval, deep = sys.getswitchinterval(), negations(150)
    sys.setswitchinterval(1e-6)
    worker = threading.Thread(target=decode_many)
    try:
        worker.start()
        while not done.is_set():
            with pytest.raises(DecodeError):
                Predicate.FromString(deep)
    finally:
        worker.join()
        sys.setswitchinterval(interval)


def test_an_any_may_nest_deeply_too():
    packed = any_pb2.Any(
        type_url=f"type.googleapis.com/{Predicate.DESCRIPTOR.full_name}", value=negations(500)
    )
    assert unpack(packed, Where(), [Predicate]).HasField("not_matcher")


def in_typed_struct(name, value):
    struct, packed = TypedStruct(type_url=f"type.googleapis.com/{name}"), any_pb2.Any()
    struct.value.update(value)
    packed.Pack(struct)
    return packed


def nested_matchers(depth):
    inner = "bottom" if depth == 1 else nested_matchers(depth - 1)
    return m.rules((m.header("x", exact="1"), inner))


def test_a_typed_struct_holds_matchers_30_deep():
    config = nested_matchers(30)
    packed = in_typed_struct(Matcher.DESCRIPTOR.full_name, config)
    assert unpack(packed, Where(), [Matcher]) == m.parse(config)


@pytest.fixture
def default_recursion_limit():
    """cel-python raises the limit for the whole process, once any test has used that engine."""
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(1000)
    yield
    sys.setrecursionlimit(before)


def test_a_typed_struct_that_is_too_deep_to_convert_is_refused(default_recursion_limit):
    with pytest.raises(ConfigError, match="value: this is nested too deeply"):
        unpack(in_typed_struct(Matcher.DESCRIPTOR.full_name, nested_matchers(65)), Where(), [Matcher])


def test_a_typed_struct_that_gives_a_dict_stays_shallow():
    with pytest.raises(ConfigError, match="value: this is nested too deeply"):
        unpack(in_typed_struct("own.Filter", nested_matchers(10)), Where(), ["own.Filter"])


def test_a_typed_struct_may_name_a_type_that_is_not_imported_yet():
    action = {"name": "a", "typed_config": {"@type": "type.googleapis.com/later.Type", "size": 1}}
    packed = in_typed_struct(Matcher.DESCRIPTOR.full_name, {"on_no_match": {"action": action}})
    inner = unpack(packed, Where(), [Matcher]).on_no_match.action.typed_config
    assert (type_name(inner, Where()), unpack(inner, Where(), ["later.Type"])) == ("later.Type", {"size": 1})
