"""Valid and broken messages, cut at random, with h11 as the check. HTTP1_SEEDS runs it longer."""

import os
import random
from itertools import pairwise

import pytest

from proxy.stream.engine import UnsendableError
from proxy.stream.stream import Reset
from tests.proxy.http1.rig import GET, Rig, read_by_h11, whole_messages

SEEDS = range(int(os.environ.get("HTTP1_SEEDS", "800")))
POISONS = [b"\r", b"\n", b"\r\n", b"\0", b" ", b"\t", b":", b";", b",", b"0", b"f", b"-", b"+", b"\xff", b""]
FRAMINGS = [
    b"content-length: 3\r\n",
    b"content-length: 3, 3\r\n",
    b"transfer-encoding: chunked\r\n",
    b"transfer-encoding: identity\r\n",
    b"transfer-encoding : chunked\r\n",
    b" transfer-encoding: chunked\r\n",
]


def lines(rng):
    values = [b"", b"a", b"a  b", b"\xe9", b"a:b", b"GET / HTTP/1.1"]
    return b"".join(
        b"%s-%d:%s%s%s\r\n"
        % (
            rng.choice([b"x", b"X"]),
            at,
            rng.choice([b"", b" ", b"\t "]),
            rng.choice(values),
            rng.choice([b"", b" "]),
        )
        for at in range(rng.randrange(4))
    )


def valid_message(rng, is_request):
    if is_request:
        head = b"%s /%d?a HTTP/1.1\r\nHost: h\r\n" % (
            rng.choice([b"GET", b"POST", b"PUT"]),
            rng.randrange(99),
        )
    else:
        head = rng.choice([b"", b"HTTP/1.1 103 Early\r\n\r\n"]) + b"HTTP/1.1 %d OK\r\n" % rng.choice(
            [200, 404]
        )
    head += lines(rng)
    parts = [b"a", b"\r\n\r\n", b"0\r\n\r\n", b"GET / HTTP/1.1\r\nhost: h\r\n\r\n", rng.randbytes(20)]
    chunks = rng.choices(parts, k=rng.randrange(4))
    if rng.random() < 0.5:
        body = b"".join(chunks)
        return (
            head + (b"Content-Length: %d\r\n" % len(body) if body or not is_request else b"") + b"\r\n" + body
        )
    forms = [b"%x", b"%X", b"00%x", b"%x;a=b"]
    body = b"".join(rng.choice(forms) % len(chunk) + b"\r\n" + chunk + b"\r\n" for chunk in chunks)
    return head + b"Transfer-Encoding: Chunked\r\n\r\n" + body + b"0\r\n" + lines(rng) + b"\r\n"


def broken(rng, data):
    if rng.random() < 0.3:
        at = data.index(b"\r\n") + 2
        return data[:at] + rng.choice(FRAMINGS) + data[at:]
    at = rng.randrange(len(data))
    return data[:at] + rng.choice(POISONS) + data[at + rng.randrange(2) :]


def cut(rng, data):
    places = sorted(rng.sample(range(len(data)), rng.choice([0, 1, 5, len(data)])))
    return [data[start:stop] for start, stop in pairwise([0, *places, len(data)]) if stop > start]


@pytest.mark.parametrize("is_server", [True, False])
def test_valid_messages_are_read_as_h11_reads_them(is_server):
    for seed in SEEDS:
        rng = random.Random(seed)
        messages = [valid_message(rng, is_server) for _ in range(3)]
        data = b"".join(messages)
        pieces = cut(rng, data) if is_server else [piece for each in messages for piece in cut(rng, each)]
        found = whole_messages(is_server, pieces)
        assert len(found) == 3 and found == read_by_h11(is_server, data), seed


@pytest.mark.parametrize("is_server", [True, False])
def test_of_broken_messages_none_is_read_that_h11_reads_otherwise(is_server):
    refused = 0
    for seed in SEEDS:
        rng = random.Random(seed)
        data = broken(rng, valid_message(rng, is_server))
        if is_server:
            data += valid_message(rng, True)
        found, checked = whole_messages(is_server, cut(rng, data)), read_by_h11(is_server, data)
        assert found == whole_messages(is_server, [data]) or not is_server, seed
        # h11 also refuses a target beyond ASCII, and a request without a host, which here admission does.
        head = data[: data.find(b"\r\n\r\n")].lower()
        if not is_server:
            assert not found or found[0] == checked[0], seed
        elif b"\r\nhost:" in head and head.partition(b"\r\n")[0].isascii():
            assert found == checked[: len(found)], seed
        refused += not found
    assert len(SEEDS) // 4 < refused < len(SEEDS)


def test_whatever_is_sent_the_peer_reads_one_request_or_none():
    for seed in SEEDS:
        rng, rig = random.Random(seed), Rig(False)
        fields = [*GET, (b"x-0", b"a", False), (b"transfer-encoding", b"gzip", False), (b"host", b"b", False)]
        fields += [
            (b"content-length", rng.choice([b"0", b"3", b"30", b"3,3", b"-1"]), False)
        ] * rng.randrange(2)
        at = rng.randrange(len(fields))
        poison = rng.choice([b"", b"", b"\r\n\r\nGET / HTTP/1.1\r\nhost: h", b"\nx-1: 1", b" /", b"\rb"])
        fields[at] = (fields[at][0], fields[at][1] + poison, False)
        body = rng.choice([b"", b"abc", b"abcGET / HTTP/1.1\r\nhost: h\r\n\r\n"])
        try:
            stream = rig.engine.open_stream(rig.handler, fields, not body)
        except UnsendableError:
            assert poison and not rig.engine.take_output(), seed
            continue
        stream.send_data(body, True)
        found = read_by_h11(True, rig.engine.take_output())
        rig.finish()
        if rig.resets == [Reset.INTERNAL]:
            assert rig.is_closed and not any(each.body for each in found) and len(found) <= 1, seed
        else:
            assert [(each.body, len(each.headers)) for each in found] == [(body, 1)], seed
