"""Backends that go wrong on cue, or say who they are."""

import contextlib
import itertools
import zlib

from filters.core.base.framing import frame as grpc_message
from tests.support import frames
from tests.support.backend import Server

REFUSED_STREAM, CANCEL, ENHANCE_YOUR_CALM = 7, 8, 11


def digest(body):
    return b"%d %d" % (len(body), zlib.crc32(body))


class Scripted(frames.RawServer):
    """Each new stream meets the next of `cues`: `cue(peer, stream_id)` deals with it in the backend's place.

    Other streams run: their whole body goes into `runs`, and they are answered with its `digest`.
    """

    def __init__(self, cues=(), **settings):
        self.requests, self.runs, self.resets = [], [], []
        self._cues = iter(cues)
        super().__init__(self._serve_streams, **settings)

    def _serve_streams(self, peer):
        bodies = {}
        for new in iter(peer.read, None):
            stream_id = new.stream_id
            if new.kind == frames.HEADERS and ":path" in new.headers:
                self.requests.append(new.headers)
                if (cue := next(self._cues, None)) is None:
                    bodies[stream_id] = bytearray()
                else:
                    cue(peer, stream_id)
            elif new.kind == frames.RST_STREAM:
                self.resets.append(peer)
            elif new.kind == frames.DATA and stream_id in bodies:
                bodies[stream_id] += new.payload
            if new.end and stream_id in bodies:
                self.runs.append(bytes(bodies.pop(stream_id)))
                peer.send(frames.grpc_reply(stream_id, grpc_message(digest(self.runs[-1]))))


def refuse(peer, stream_id):
    peer.send(frames.reset(stream_id, REFUSED_STREAM))


def go_away(peer, stream_id):
    peer.send(frames.goaway(max(0, stream_id - 2)))


def reset(peer, stream_id):
    peer.send(frames.reset(stream_id, 2))


def hang_up(peer, stream_id):
    peer.close()


def ignore(peer, stream_id):
    pass


def answer(grpc_status=None, http_status=200, extra=()):
    fields = [(":status", str(http_status)), ("content-type", "application/grpc"), *extra]
    fields += [] if grpc_status is None else [("grpc-status", str(grpc_status))]
    return lambda peer, stream_id: peer.send(frames.headers(stream_id, fields, end=True))


def begin_response(peer, stream_id):
    peer.send(frames.headers(stream_id, frames.GRPC_RESPONSE), frames.data(stream_id, grpc_message(b"first")))


def after_data(size, cue):
    """Takes that much of the request first."""

    def delayed(peer, stream_id):
        taken = 0
        while taken < size:
            taken += len(peer.expect(frames.DATA, stream_id).payload)
        cue(peer, stream_id)

    return delayed


def always(cue):
    return itertools.repeat(cue)


class Named(Server):
    """Answers each message with its name, and health checks with `health`: 1 is serving and 2 is not."""

    def __init__(self, name, **options):
        self.name, self.health, self.checks = name.encode(), 1, []
        super().__init__(**options)

    def serve(self, method, requests, context):
        for request in requests:
            if method != "/grpc.health.v1.Health/Check":
                yield self.name
                continue
            self.checks.append(request)
            if self.health is not None:
                yield bytes([8, self.health])


@contextlib.contextmanager
def named_backends(names):
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(Named(name)) for name in names]
