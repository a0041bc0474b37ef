"""Both engines get the same frames, valid and broken, in different splits, and must behave alike."""

import os
import random
from collections import Counter

import hpack
import pytest

from tests.proxy.http2.rig import ENGINES, REQUEST, RESPONSE, TRAILERS, Rig
from tests.proxy.http2.scripts import ACTIONS, SIZES, Actor, check_accounts
from tests.proxy.http2.test_messages import BAD_REQUESTS, BAD_RESPONSES, GOOD_REQUESTS
from tests.support import frames as f

SEEDS = int(os.environ.get("HTTP2_SEEDS", "250"))


class Peer:
    """Writes frames that mostly make sense."""

    def __init__(self, rng, rig):
        self.rng, self.rig = rng, rig
        self.encoder = hpack.Encoder()
        self.last_id = -1
        self.answered = set()

    def frames(self):
        rng = self.rng
        sent = self._sensible()
        if sent and rng.random() < 0.02:
            # The length stays, so that what follows is still read as frames.
            at = rng.randrange(3, min(len(sent), 9 + int.from_bytes(sent[:3]), 30))
            return sent[:at] + bytes([sent[at] ^ 1 << rng.randrange(8)]) + sent[at + 1 :]
        if rng.random() < 0.01:
            payload = rng.randbytes(rng.choice([0, 1, 4, 5, 6, 8]))
            return sent + f.frame(rng.randrange(12), rng.randrange(256), rng.randrange(4), payload)
        return sent

    def _sensible(self):
        rng, client = self.rng, self.rig.client
        if client:
            self.last_id = max(self.rig.handlers, default=-1)
        elif self.last_id < 0 or rng.random() < 0.2:
            self.last_id += rng.choice([2, 2, 2, 4])
            return self._headers(
                self.last_id, rng.choice([[REQUEST], [REQUEST], GOOD_REQUESTS, BAD_REQUESTS])
            )
        if self.last_id < 0:
            return f.ping()
        live = list(self.rig.engine.streams)
        if client and not live and rng.random() < 0.8:
            return b""
        n = rng.choice(live) if live and rng.random() < 0.9 else self.last_id
        if client and n not in self.answered and rng.random() < 0.9:
            if rng.random() < 0.1:
                return self._headers(n, [[(":status", "100")]])
            self.answered.add(n)
            return self._headers(n, rng.choice([[RESPONSE]] * 4 + [[[(":status", "204")]], BAD_RESPONSES]))
        if any(self.rig.call("queued_on", stream_id) for stream_id in live) and rng.random() < 0.5:
            return f.window_update(n, 70_000) + f.window_update(0, rng.choice([1000, 70_000]))
        if rng.random() < 0.15 and (live or client):
            return self._headers(n, [TRAILERS], ends=0.9)
        return rng.choice(
            [f.data(n, rng.randbytes(rng.choice(SIZES)), rng.random() < 0.2)] * 8
            + [f.window_update(rng.choice([0, n]), rng.choice([1, 1000, 100_000]))] * 6
            + [
                f.frame(f.DATA, f.PADDED, n, b"\x02data\0\0"),
                f.reset(n, rng.choice([0, 7, 8, 999])),
                f.settings(initial_window_size=rng.choice([0, 10, 65535, 1 << 20])),
                f.settings(header_table_size=rng.choice([0, 100, 4096]), max_concurrent_streams=5),
                f.ping(ack=rng.random() < 0.5),
                f.priority(n),
                f.goaway(n) if rng.random() < 0.2 else b"",
            ]
        )

    def _headers(self, stream_id, choices, ends=0.2):
        rng = self.rng
        extras = [("content-length", str(rng.choice(SIZES))), ("x-id", str(rng.random())), ("x", " padded")]
        pairs = [*rng.choice(choices), *(extra for extra in extras if rng.random() < 0.15)]
        block = self.encoder.encode(pairs, huffman=rng.random() < 0.5)
        return f.headers(stream_id, block, rng.random() < ends, piece=rng.choice([16384, 16384, 7]))


def digest(rig):
    """Leaves out where data was cut, and which code ends a connection whose frame had several faults."""
    events = []
    for event in rig.events():
        if event[0] == "failure":
            events.append(("failure",))
            break
        if event[0] == "data" and events and events[-1][:2] == event[:2]:
            events[-1] = ("data", event[1], events[-1][2] + event[2], event[3])
        else:
            events.append(event)
    written = [
        (frame.kind, frame.stream_id, frame.flags, frame.fields if frame.kind == f.HEADERS else frame.payload)
        for frame in rig.sent()
        if frame.kind != f.WINDOW_UPDATE
    ]
    return (events,) if rig.failure else (events, written, list(rig.engine.streams), rig.engine.max_streams)


@pytest.mark.parametrize("client", [False, True], ids=["server", "client"])
def test_the_engines_agree(client):
    seen = Counter()
    for seed in range(SEEDS):
        rng = random.Random(seed)
        window = {"initial_window_size": rng.choice([50, 65535])}
        rigs = [Rig(engine, client=client, peer=window, max_concurrent_streams=4) for engine in ENGINES]
        actors = [Actor(rig) for rig in rigs]
        peer = Peer(rng, rigs[0])
        for step in range(80):
            if rng.random() < 0.45:
                action = rng.randrange(ACTIONS), rng.randrange(256)
                for actor in actors:
                    actor.act(*action)
            else:
                sent = b"".join(peer.frames() for _ in range(rng.choice([1, 1, 3])))
                for rig in rigs:
                    cuts = sorted(rng.randrange(len(sent) + 1) for _ in range(rng.choice([0, 0, 1, 4])))
                    for start, stop in zip([0, *cuts], [*cuts, len(sent)], strict=True):
                        rig.engine.receive(sent[start:stop])
            fast, reference = map(digest, rigs)
            assert fast == reference, f"seed {seed}, step {step}"
            check_accounts(rigs[0])
            seen.update(event[0] for event in fast[0])
            if rigs[0].failure:
                break
    for kind in ("headers", "data", "trailers", "reset", "writable", "failure"):
        assert seen[kind] >= 10, seen
