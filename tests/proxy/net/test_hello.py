import random
import ssl

import pytest

from proxy.net.hello import MAX_HELLO_BYTES, HelloReader


def hello(name):
    context, outgoing = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.MemoryBIO()
    context.check_hostname = False
    with pytest.raises(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname=name).do_handshake()
    return outgoing.read()


@pytest.mark.parametrize("name", ["a.test", None])
def test_the_name_comes_with_the_last_byte(name):
    reader = HelloReader()
    *before, last = (reader.feed(bytes([byte])) for byte in hello(name))
    assert (set(before), last.server_name) == ({None}, name or "")


def test_a_damaged_hello_gives_printable_text_or_nothing():
    chance, whole = random.Random(1), hello("a.test")
    for _ in range(3000):
        damaged = bytearray(whole)
        for _ in range(chance.randint(1, 6)):
            damaged[chance.randrange(200)] = chance.choice([0, 1, 255, chance.randrange(256)])
        if (read := HelloReader().feed(bytes(damaged))) is not None:
            assert read.server_name.isascii() and read.server_name.isprintable()
            assert len(read.protocols) + len(read.curves) + len(read.signature_curves) <= 40


def test_an_endless_hello_is_given_up():
    reader, record = HelloReader(), b"\x16\x03\x01\x04\x00\x01" + b"\xff" * 1023
    while (read := reader.feed(record)) is None:
        assert len(reader.received) <= MAX_HELLO_BYTES
    assert (read.size, read.server_name) == (0, "")
