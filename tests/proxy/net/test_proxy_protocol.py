import contextlib
import random

import pytest

from proxy.net.proxy_protocol import Header, read_header, write_header

V4, V6 = ("192.0.2.1", 1000, "192.0.2.2", 443), ("2001:db8::1", 1000, "2001:db8::2", 443)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("ends", [V4, V6, None])
def test_a_header_is_read_with_its_last_byte(version, ends):
    tlvs = ((0xE0, b"value"), (1, b"")) if version == 2 and ends else ()
    whole = write_header(version, ends, tlvs)
    assert {read_header(whole[:size], (1, 2)) for size in range(len(whole))} == {None}
    assert read_header(whole + b"PRI", (1, 2)) == Header(len(whole), ends, tlvs)


def test_a_socket_path_is_not_sent():
    assert write_header(1, ("/run/a", 0, "/run/b", 0)) == b"PROXY UNKNOWN\r\n"


def test_a_mapped_address_is_read_as_ipv4():
    assert read_header(b"PROXY TCP6 ::ffff:192.0.2.1 ::1 1 2\r\n", (1,)).ends[0] == "192.0.2.1"


def test_a_damaged_header_is_read_or_refused():
    chance = random.Random(1)
    for _ in range(3000):
        damaged = bytearray(write_header(chance.choice([1, 2]), chance.choice([V4, V6]), [(1, b"abc")]))
        damaged[chance.randrange(len(damaged))] = chance.randrange(256)
        with contextlib.suppress(ValueError):
            header = read_header(damaged, (1, 2))
            assert header is None or header.size <= len(damaged)
