"""A management server that answers from a snapshot, as go-control-plane's cache does."""

import hashlib
import threading
from functools import partial

from envoy.service.discovery.v3.discovery_pb2 import Resource
from google.protobuf.wrappers_pb2 import StringValue

from tests.support.waiting import wait_until
from tests.support.xds_server import CDS, LDS, ScriptedServer, packed


class SnapshotServer(ScriptedServer):
    """Has one response of a type in flight at a time, and sends only what the client lacks."""

    def __init__(self, snapshot, **options):
        self._lock = threading.RLock()
        self._resources, self._held, self._unanswered = {}, {}, {}
        self.streams = []
        for type_url, resources in snapshot.items():
            self.set(type_url, *resources)
        super().__init__(**options)

    def set(self, type_url, *resources):
        """Replaces all of that type. Returns the nonces of the responses that this causes."""
        with self._lock:
            self._resources[type_url] = {each.name: each for each in map(partial(_wrap, type_url), resources)}
            return [self._respond(stream, kind) for stream, kind in self._held if kind == type_url]

    def verdict_on(self, type_url, *resources):
        """The text of the NACK, or nothing."""
        wait_until(lambda: not self._unanswered, "earlier answers")
        (nonce,) = filter(None, self.set(type_url, *resources))
        answers = wait_until(lambda: [each for each in self.requests if each.response_nonce == nonce])
        return answers[0].error_detail.message

    @property
    def requests(self):
        return [request for stream in self.streams for request in stream.requests]

    @property
    def nacks(self):
        return [each.error_detail.message for each in self.requests if each.HasField("error_detail")]

    def on_request(self, stream, request):
        key = stream, request.type_url
        with self._lock:
            if key not in self._held:
                self._held[key] = dict(request.initial_resource_versions) if stream.delta else None
            for name in request.resource_names_unsubscribe if stream.delta else ():
                self._held[key].pop(name, None)
            if self._unanswered.get(key) == request.response_nonce:
                del self._unanswered[key]
            self._respond(*key)

    def _respond(self, stream, type_url):
        key, names = (stream, type_url), stream.names(type_url)
        if key in self._unanswered or stream.ended.is_set():
            return None
        resources = self._resources.get(type_url, {})
        wanted = [each for name, each in resources.items() if type_url in (LDS, CDS) or name in names]
        held, self._held[key] = self._held[key], {each.name: each.version for each in wanted}
        if held == self._held[key]:
            return None
        if stream.delta:
            fresh = [each for each in wanted if held.get(each.name) != each.version]
            nonce = stream.send(type_url, *fresh, removed=held.keys() - self._held[key].keys())
        else:
            version = "".join(self._held[key].values())
            nonce = stream.send(type_url, *(each.resource for each in wanted), version=version)
        self._unanswered[key] = nonce
        return nonce


def _wrap(type_url, resource):
    message = packed(type_url, resource)
    name, version = StringValue.FromString(message.value).value, hashlib.sha256(message.value).hexdigest()
    return Resource(name=name, version=version, resource=message)
