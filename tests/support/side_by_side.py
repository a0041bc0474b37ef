"""One config on Matchgate and on real Envoy, in front of a backend that records its requests."""

import contextlib
import json

from tests.support import plain_http2
from tests.support.processes import PROXIES
from tests.support.waiting import free_port


class SideBySide:
    def __init__(self, ports, backend, processes):
        self.ports, self.backend, self.processes = ports, backend, processes

    def agreed(self, path, headers=()):
        """What the client and the backend got, which must be the same from both."""
        envoy, ours = (self.observe(proxy, path, headers) for proxy in ("envoy", "matchgate"))
        assert ours == envoy, f"\nours:  {ours}\nEnvoy: {envoy}"
        return ours

    def observe(self, proxy, path, headers=()):
        start = {":method": "POST", ":scheme": "http", ":path": path, ":authority": "a"}
        start |= {name: value for name, value in headers if name in start}
        fields = [*start.items(), *(each for each in headers if each[0] not in start)]
        self.backend.requests.clear()
        answer = plain_http2.request(self.ports[proxy], fields)
        response = dict(answer.headers)
        arrived = {}
        for name, value in (each for request in self.backend.requests for each in request.headers):
            if not name.startswith(("x-request-id", "x-envoy", "x-forwarded")):
                is_json = name == "x-metadata"
                arrived.setdefault(name, []).append(json.loads(value.encode("latin-1")) if is_json else value)
        return {
            "status": int(response[":status"]),
            "body": answer.body.partition(b". It should")[0],  # Envoy goes on to list its settings
            # Envoy's realm has the query, which may hold a credential.
            "challenge": response.get("www-authenticate", "").replace(path, path.partition("?")[0]),
            "arrived": arrived,
        }


@contextlib.contextmanager
def side_by_side(config):
    """`config` makes a bootstrap from the listener's port and the backend's."""
    ports = {name: free_port() for name in PROXIES}
    with plain_http2.PlainBackend() as backend, contextlib.ExitStack() as stack:
        processes = {
            n: stack.enter_context(run(config(ports[n], backend.port))) for n, run in PROXIES.items()
        }
        yield SideBySide(ports, backend, processes)
