"""Coverage-guided fuzzing of the HTTP/2 engines in both roles. docs/http2.md says how to run it.

An input is a script of raw bytes, frames and things that the owner does. The rig asserts what the interface
promises of every delivery, and reads all output with an independent HPACK decoder. Each header block is also
given to the fast engine's decoder and to the `hpack` package, which must agree.
"""

import sys

import atheris

with atheris.instrument_imports(include=["proxy"]):
    import hpack

    from proxy.http2.hpack_decoder import HpackDecoder
    from proxy.http2.limits import Settings
    from proxy.http2.wire import ConnectionFault
    from tests.proxy.http2.rig import REQUEST, RESPONSE, TRAILERS, Rig
    from tests.proxy.http2.scripts import ACTIONS, Actor, check_accounts
    from tests.support import frames

BLOCKS = [b"", b"\x83\x86\x84", b"\x88", *map(frames.literal_block, (REQUEST, RESPONSE, TRAILERS))]
BLOCKS += [BLOCKS[n] + b"\x5c\x015" for n in (1, 2)]  # with a content-length
LIMITS = [{}, {"max_concurrent_streams": 2, "max_header_count": 8, "max_header_bytes": 200}]
WINDOWS = [{}, {"stream_window": 65535, "connection_window": 65535}]


class Script:
    def __init__(self, data):
        self._data = data
        self._at = 0

    def __bool__(self):
        return self._at < len(self._data)

    def take(self, size):
        self._at += size
        return self._data[self._at - size : self._at]

    def byte(self):
        return int.from_bytes(self.take(1))


def next_bytes(script, step):
    stream_id = script.byte() % 8 * 2 + 1
    match step:
        case 0:
            return script.take(script.byte())
        case 1:
            kind, flags = script.byte() % 12, script.byte()
            return frames.frame(kind, flags, stream_id // 2, script.take(script.byte() % 32))
        case 2 | 3:
            choice = script.byte()
            block = BLOCKS[choice % 8] + (script.take(script.byte() % 48) if step == 3 else b"")
            compare_decoders(block)
            return frames.headers(stream_id, block, end=bool(choice & 8), piece=9 if choice & 16 else 16384)
        case 4:
            choice = script.byte()
            return frames.data(stream_id, bytes([0, 1, 5, 40_000][choice % 4]), end=bool(choice & 4))
        case 5:
            return frames.window_update(stream_id * (script.byte() % 2), 1 << script.byte() % 31)
        case _:
            key = list(frames.SETTING_IDS)[script.byte() % 6]
            return frames.settings(**{key: (1 << script.byte() % 33) - 1})


def compare_decoders(block):
    try:
        expected = [tuple(field) for field in hpack.Decoder(1 << 24).decode(block, raw=True)]
    except hpack.HPACKError:
        expected = None
    try:
        decoded = [field[:2] for field in HpackDecoder(Settings()).decode(block)[0]]
    except ConnectionFault:
        decoded = None
    assert decoded == expected


def play(data):
    script = Script(data)
    mode = script.byte()
    rig = Rig(
        "h2" if mode >= 0xE0 else "fast",
        client=bool(mode & 1),
        greet=bool(mode & 0x18),
        **LIMITS[mode >> 1 & 1],
        **WINDOWS[mode >> 2 & 1],
    )
    actor = Actor(rig)
    while script and rig.failure is None:
        step = script.byte() % 10
        if step < 7:
            sent, cut = next_bytes(script, step), script.byte()
            rig.feed(sent[:cut]), rig.feed(sent[cut:])
        elif step < 9:
            actor.act(script.byte() % ACTIONS, script.byte())
        else:
            pending = [(script.byte() % ACTIONS, script.byte())]
            rig.react = lambda _, pending=pending: pending and actor.act(*pending.pop())
        rig.sent()
        check_accounts(rig)
    rig.engine.connection_lost("the script is over")
    assert not rig.engine.streams and rig.engine.queued_bytes == 0


if __name__ == "__main__":
    atheris.Setup(sys.argv, play)
    atheris.Fuzz()
