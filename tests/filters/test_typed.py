import contextlib
import gc
import sys
import threading

import pytest
from google.protobuf import any_pb2
from google.protobuf.message import DecodeError
from xds.type.matcher.v3.matcher_pb2 import Matcher

from filters.errors import ConfigError, Where
from filters.typed import MAX_MESSAGE_DEPTH, decode, unpack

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
