"""The fast engine's codec against the `hpack` package."""

import random

import hpack
import pytest
from librt.strings import BytesWriter

from proxy.http2 import hpack_decoder, hpack_encoder, huffman
from proxy.http2.hpack_decoder import HpackDecoder
from proxy.http2.hpack_encoder import HpackEncoder
from proxy.http2.limits import Settings
from proxy.http2.wire import ConnectionFault
from tests.proxy.http2.rig import RESPONSE, TRAILERS
from tests.support import frames

NAMES = [b":path", b":method", b"content-length", b"cookie", b"www-authenticate", b"x-a", b"n" * 130]


def random_fields(rng):
    def value():
        size = rng.choice([0, 1, 2, 5, 36, 126, 127, 128, 200, 203, 2100] if rng.random() < 0.3 else [1])
        alphabet = rng.choice([b"012", b"abcXYZ-/~\\", b"a b", range(256)])
        return rng.choice([b"GET", b"/", b""]) if rng.random() < 0.1 else bytes(rng.choices(alphabet, k=size))

    names = [*NAMES, b"x-%d" % rng.randrange(40)]
    return [(rng.choice(names), value(), rng.random() < 0.1) for _ in range(rng.randrange(8))]


def as_fields(decoded):
    return [(bytes(field[0]), bytes(field[1]), not field.indexable) for field in decoded]


def encode(encoder, fields):
    out = BytesWriter()
    encoder.encode(fields, out)
    return out.getvalue()


def damaged(rng, block):
    at = rng.randrange(len(block) + 1)
    return rng.choice([block[:at], block[:at] + rng.randbytes(1) + block[at + 1 :], block + rng.randbytes(2)])


@pytest.mark.parametrize("seed", range(4))
def test_the_decoder_agrees_on_whole_and_damaged_blocks(seed, capfd):
    rng = random.Random(seed)
    refused = indexed = 0
    for _ in range(60):
        encoder, theirs, ours = hpack.Encoder(), hpack.Decoder(1 << 20), HpackDecoder(Settings())
        for _ in range(rng.choice([2, 5, 60])):
            if rng.random() < 0.03:
                encoder.header_table_size = rng.choice([0, 50, 300, 4095, 4096])
            block = encoder.encode(random_fields(rng), huffman=rng.random() < 0.6)
            if rng.random() < 0.15:
                block = damaged(rng, block)
            try:
                expected = as_fields(theirs.decode(block, raw=True))
            except hpack.HPACKError:
                with pytest.raises(ConnectionFault):
                    ours.decode(block)
                refused += 1
                break
            fields, index = ours.decode(block)
            assert fields == expected
            if index is not None:
                indexed += 1
                assert list(index.items()) == [field[:2] for field in fields]
                assert all(v == v.strip() and min(v, default=32) >= 32 for v in index.values())
    assert refused > 10 and indexed > 10
    assert capfd.readouterr().err == ""


def test_every_short_huffman_string_is_judged_alike():
    ours, theirs = HpackDecoder(Settings()), hpack.Decoder()
    strings = [bytes([a]) for a in range(256)] + [n.to_bytes(2) for n in range(0, 1 << 16, 7)]
    for string in [*strings, b"", b"\xff" * 4, b"\x07" + b"\xff" * 4, b"\xff\xff\xff\xfc"]:
        block = bytes([0x04, 0x80 + len(string)]) + string
        try:
            expected = as_fields(theirs.decode(block, raw=True))
        except hpack.HPACKError:
            with pytest.raises(ConnectionFault):
                ours.decode(block)
        else:
            assert ours.decode(block)[0] == expected


@pytest.mark.parametrize("decode", [huffman.decode_by_table, huffman.decode_by_jh2])
def test_both_huffman_decoders_agree_on_whole_and_damaged_strings(decode):
    rng, encode_text = random.Random(0), hpack.Encoder().huffman_coder.encode
    strings = [n.to_bytes(size) for size in (1, 2) for n in range(0, 1 << 8 * size, 1 + 10 * (size - 1))]
    strings += [b"", b"\xff" * 4, b"\x07" + b"\xff" * 4, b"\xff\xff\xff\xfc", encode_text(b"0" * 30_000)]
    for _ in range(400):
        alphabet = rng.choice([b"012", range(0x20, 0x7F), range(256)])
        coded = encode_text(bytes(rng.choices(alphabet, k=rng.choice([1, 2, 3, 7, 8, 9, 40, 210]))))
        strings += [coded, damaged(rng, coded), coded + b"\xff"]
    for coded in strings:
        try:
            expected = hpack.huffman_table.decode_huffman(coded)
        except hpack.HPACKError:
            with pytest.raises(ValueError, match="Huffman"):
                decode(coded)
        else:
            assert decode(coded) == (expected, all(0x20 <= byte < 0x7F for byte in expected))


def test_long_values_are_kept_within_a_bound_unless_never_indexed_or_not_plain():
    kept, decoder = hpack_decoder._long_values, HpackDecoder(Settings())
    for value, is_secret in [(b"k" * 300, False), (b"s" * 300, True), (b"\n" + b"n" * 300, False)]:
        for _ in range(2):
            fields, index = HpackDecoder(Settings()).decode(
                hpack.Encoder().encode([(b"a", value, is_secret)])
            )
            assert fields == [(b"a", value, is_secret)]
            assert (index is None) == value.startswith(b"\n")
        assert (value in kept.values.values()) == value.startswith(b"k")
    for number in range(600):
        decoder.decode(b"\x04" + huffman.huffman_string(b"%08000d" % number))
    assert (
        0
        < sum(len(coded) + len(value) for coded, value in kept.values.items())
        <= hpack_decoder.MAX_CACHE_BYTES
    )


def test_the_encoder_stays_right_when_it_forgets_its_names():
    encoder, decoder = HpackEncoder(), hpack.Decoder()
    for number in range(3 * hpack_encoder.MAX_NAMES):
        fields = [(b"x-%d" % number, b"v", False), (b"token", b"t" * 300, False), (b"a", b"b", False)]
        assert as_fields(decoder.decode(encode(encoder, fields), raw=True)) == fields
    assert len(encoder._names) <= hpack_encoder.MAX_NAMES


def test_a_long_value_is_indexed_once_it_comes_twice_in_a_row():
    encoder, fields = HpackEncoder(), [(b"authorization", b"t" * 800, False)]
    assert [len(encode(encoder, fields)) > 800 for _ in range(3)] == [True, True, False]


def test_indexes_of_more_than_one_byte():
    encoder, decoder = hpack.Encoder(), HpackDecoder(Settings())
    fields = [(b"%d" % n, b"", False) for n in range(100)]
    for sent in (fields, fields, [(name, b"v", False) for name, _, _ in fields[:5]]):
        assert decoder.decode(encoder.encode(sent))[0] == sent


def test_a_block_cannot_be_filled_with_size_updates():
    assert HpackDecoder(Settings()).decode(b"\x20\x3f\x45\x82")[0] == [(b":method", b"GET", False)]
    with pytest.raises(ConnectionFault, match="too many table size updates"):
        HpackDecoder(Settings()).decode(b"\x20" * 200)


@pytest.mark.parametrize("seed", range(4))
def test_what_the_encoder_writes_decodes_to_the_same(seed):
    rng = random.Random(seed)
    encoder, decoder = HpackEncoder(), hpack.Decoder(1 << 20)
    for _ in range(800):
        while rng.random() < 0.01:
            decoder.max_allowed_table_size = rng.choice([0, 40, 100, 1000, 4096, 1 << 30])
            encoder.resize(decoder.max_allowed_table_size)
        fields = random_fields(rng) * rng.choice([1, 1, 3])
        assert as_fields(decoder.decode(encode(encoder, fields), raw=True)) == fields


def test_one_off_values_leave_the_table_alone():
    encoder = HpackEncoder()
    steady = [(b":path", b"/a.B/C", False), (b"x-tenant", b"acme", False)]
    for number in range(2000):
        encode(encoder, [*steady, (b"x-request-id", b"%036d" % number, False)])
    assert encode(encoder, steady) == b"\xbf\xbe"


def test_a_table_that_shrank_and_grew_is_announced_twice():
    encoder = HpackEncoder()
    encoder.resize(0), encoder.resize(100)
    assert encode(encoder, [(b":method", b"GET", False)]) == b"\x20\x3f\x45\x82"


@pytest.mark.parametrize("sizes", [[0], [0, 0], [100, 100], [0, 4096], [1 << 30]])
def test_the_peers_table_size_is_obeyed(server, sizes):
    for number in range(8):
        if number == 4:
            server.feed(*(frames.settings(header_table_size=size) for size in sizes))
            server.reader.decoder.max_allowed_table_size = min(sizes[-1], 4096)
        n = server.open(end=True)
        server.send_headers(n, RESPONSE), server.send_headers(n, TRAILERS, end=True)
        assert [sent.headers for sent in server.sent(frames.HEADERS)] == [dict(RESPONSE), dict(TRAILERS)]


@pytest.mark.parametrize("together", [True, False])
def test_the_smallest_of_several_table_sizes_is_signalled_first(server, together):
    each = [frames.settings(header_table_size=size) for size in (2000, 0, 100, 4096)]
    server.feed(*([frames.frame(frames.SETTINGS, 0, 0, b"".join(f[9:] for f in each))] if together else each))
    server.send_headers(server.open(end=True), RESPONSE)
    assert server.sent(frames.HEADERS)[0].payload.startswith(b"\x20\x3f\xe1\x1f\x88")


@pytest.mark.parametrize(("block", "accepted"), [(b"\x20", True), (b"", False), (b"\x21", False)])
def test_our_smaller_table_binds_once_acknowledged(make_rig, block, accepted):
    rig = make_rig(greet=False, header_table_size=0)
    rig.feed(b"" if rig.client else frames.PREFACE, frames.settings())
    rig.establish()
    rig.feed(frames.settings_ack(), frames.headers(1, block, end=True))
    assert (rig.failure is None) == accepted
