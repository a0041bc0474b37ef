"""A backend that does what each request's headers tell it, so that one can serve a whole table of cases."""

import contextlib
import itertools
import threading
from collections import defaultdict
from dataclasses import dataclass

from tests.support import frames
from tests.support.configs import bootstrap, listener
from tests.support.frames import RawClient
from tests.support.processes import PROXIES
from tests.support.waiting import free_port

_call_ids = itertools.count()
_CHUNK = 16_000


@dataclass
class Seen:
    headers: dict
    body: bytes = b""
    trailers: dict | None = None
    ending: str | None = None  # "end" or "reset"


class Puppet(frames.RawServer):
    """Answers a whole request after `x-wait` seconds, with the `grpc-status` in `x-status` if there is one.

    `x-status` lists one for each attempt, and holds only for the backend named in `x-statuses-of`, if any.
    `x-back: NAME=VALUE` adds a response header.
    `seen` holds the attempts of each call, by its `x-call`.
    """

    def __init__(self, name="backend"):
        self.name, self.seen = name, defaultdict(list)
        super().__init__(self._serve_streams)

    def _serve_streams(self, peer):
        streams = {}
        for new in iter(peer.read, None):
            if new.kind == frames.HEADERS and ":path" in new.headers:
                streams[new.stream_id] = Seen(new.headers)
                self.seen[new.headers["x-call"]].append(streams[new.stream_id])
            elif (request := streams.get(new.stream_id)) is None:
                continue
            elif new.kind == frames.HEADERS:
                request.trailers = new.headers
            elif new.kind == frames.DATA:
                request.body += new.payload
            elif new.kind == frames.RST_STREAM:
                request.ending = request.ending or "reset"
            if new.end:
                self._answer(peer, new.stream_id, streams[new.stream_id])

    def _answer(self, peer, stream_id, request):
        request.ending, told = "end", request.headers
        statuses, attempt = told.get("x-status", "").split(), len(self.seen[told["x-call"]])
        statuses = statuses if told.get("x-statuses-of", self.name) == self.name else []
        fields = [*frames.GRPC_RESPONSE, ("x-from", self.name)]
        fields += [tuple(told["x-back"].split("="))] if "x-back" in told else []
        fields += [("grpc-status", statuses[attempt - 1] if attempt <= len(statuses) else "0")]

        def send():
            with contextlib.suppress(OSError):
                peer.send(frames.headers(stream_id, fields, end=True))

        timer = threading.Timer(float(told.get("x-wait", 0)), send)
        timer.daemon = True
        timer.start()


def ask(port, path="/a.B/C", *extra, body=b"", trailers=None, pause=0, grpc=True, **headers):
    """The response, with the call's id in `call_id`. The request stays open for `pause` seconds."""
    call_id = str(next(_call_ids))
    fields = {":method": "POST", ":scheme": "http", ":authority": "shop:80", ":path": path, "x-call": call_id}
    fields |= {"content-type": "application/grpc", "te": "trailers"} if grpc else {}
    for name, value in headers.items():
        fields[":" + name[1:] if name[0] == "_" else name.replace("_", "-")] = value
    with RawClient(port) as client:
        client.send(frames.headers(1, [*fields.items(), *extra]))
        client.send(*(frames.data(1, body[at : at + _CHUNK]) for at in range(0, len(body), _CHUNK)))
        if pause:
            threading.Event().wait(pause)
        client.send(frames.headers(1, trailers, end=True) if trailers else frames.data(1, b"", True))
        response = client.response(1)
    response.call_id = call_id
    return response


@contextlib.contextmanager
def serving(proxy, managers, clusters):
    """Runs one of `PROXIES` with a listener for each connection manager, and gives the ports by name."""
    ports = {name: free_port() for name in managers}
    listeners = [listener(ports[name], name=name, **fields) for name, fields in managers.items()]
    with PROXIES[proxy](bootstrap(listeners, clusters)):
        yield ports
