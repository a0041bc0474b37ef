"""A management server that does only what a test tells it to. It shares no code with Matchgate."""

import contextlib
import itertools
import queue
import threading

import grpc
from envoy.service.discovery.v3 import discovery_pb2
from google.protobuf import any_pb2
from google.protobuf.wrappers_pb2 import StringValue

from tests.support import configs
from tests.support.backend import Server
from tests.support.fakes import pack
from tests.support.waiting import wait_until

LDS = "type.googleapis.com/envoy.config.listener.v3.Listener"
RDS = "type.googleapis.com/envoy.config.route.v3.RouteConfiguration"
CDS = "type.googleapis.com/envoy.config.cluster.v3.Cluster"
EDS = "type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment"
SDS = "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret"
ECDS = "type.googleapis.com/envoy.config.core.v3.TypedExtensionConfig"
RTDS = "type.googleapis.com/envoy.service.runtime.v3.Runtime"

ADS = {"ads": {}}


def grpc_api(delta=False, cluster="xds", **fields):
    services = [{"envoy_grpc": {"cluster_name": cluster}}]
    return {"api_type": "DELTA_GRPC" if delta else "GRPC", "grpc_services": services, **fields}


def ads_bootstrap(port, delta=False, source=ADS, listeners=(), clusters=(), api=None, **cluster_fields):
    dynamic = {"ads_config": grpc_api(delta, **(api or {})), "lds_config": source, "cds_config": source}
    clusters = [configs.cluster("xds", port, **cluster_fields), *clusters]
    return configs.bootstrap(listeners, clusters, dynamic_resources=dynamic)


def eds_cluster(name, source=ADS, **fields):
    cluster = configs.cluster(name, type="EDS", eds_cluster_config={"eds_config": source}, **fields)
    del cluster["load_assignment"]
    return cluster


def rds_listener(port, routes="routes", source=ADS, **fields):
    return configs.listener(port, rds={"route_config_name": routes, "config_source": source}, **fields)


def routes_to(cluster, name="routes"):
    return configs.route_config([configs.route(cluster=cluster)], name)


def with_type(type_url, resource):
    return {"@type": type_url, **resource}


def packed(type_url, resource):
    return resource if isinstance(resource, any_pb2.Any) else pack(with_type(type_url, resource))


def response(type_url, resources, version, nonce, delta=False, removed=(), **fields):
    if not delta:
        resources = [packed(type_url, resource) for resource in resources]
        return discovery_pb2.DiscoveryResponse(
            type_url=type_url, resources=resources, version_info=version, nonce=nonce, **fields
        )
    wrapped = [
        resource
        if isinstance(resource, discovery_pb2.Resource)
        else discovery_pb2.Resource(
            name=StringValue.FromString(packed(type_url, resource).value).value,
            version=version,
            resource=packed(type_url, resource),
        )
        for resource in resources
    ]
    return discovery_pb2.DeltaDiscoveryResponse(
        type_url=type_url,
        resources=wrapped,
        removed_resources=removed,
        system_version_info=version,
        nonce=nonce,
        **fields,
    )


class Stream:
    """The server's end of one stream."""

    _nonces = itertools.count(1)

    def __init__(self, method):
        self.method = method
        self.delta = method.rpartition("/")[2].startswith("Delta")
        self.requests = []
        self.on_request = lambda request: None
        self.outbox = queue.SimpleQueue()
        self.ended = threading.Event()

    def of_type(self, type_url):
        return [request for request in self.requests if request.type_url == type_url]

    def first(self, type_url):
        return wait_until(lambda: self.of_type(type_url), f"a request for {type_url}")[0]

    def names(self, type_url):
        """The names that the client is subscribed to now."""
        names = set()
        for request in self.of_type(type_url):
            if self.delta:
                names -= set(request.resource_names_unsubscribe)
                names |= set(request.resource_names_subscribe)
            else:
                names = set(request.resource_names)
        return names

    def wait_for_names(self, type_url, *names):
        wait_until(lambda: self.names(type_url) == set(names), f"a subscription to exactly {names}")

    def send(self, type_url, *resources, version="1", **fields):
        nonce = f"nonce-{next(self._nonces)}"
        message = response(type_url, resources, version, nonce, self.delta, **fields)
        self.outbox.put(message.SerializeToString())
        return nonce

    def answer_to(self, nonce):
        found = wait_until(lambda: [r for r in self.requests if r.response_nonce == nonce], "an answer")
        return found[0]

    def exchange(self, type_url, *resources, **fields):
        self.first(type_url)
        return self.answer_to(self.send(type_url, *resources, **fields))

    def push(self, type_url, *resources, **fields):
        """Sends a response that must be accepted."""
        answer = self.exchange(type_url, *resources, **fields)
        assert not answer.HasField("error_detail"), answer.error_detail.message
        return answer

    def end(self):
        self.outbox.put(None)


class ScriptedServer(Server):
    def __init__(self, **options):
        self.streams = []
        super().__init__(options=[("grpc.http2.max_ping_strikes", 0)], **options)

    def stream(self, number=0, method=""):
        def matching():
            return [stream for stream in self.streams if stream.method.endswith(method)][number:]

        return wait_until(matching, f"stream {number} {method}")[0]

    def on_request(self, stream, request):
        stream.on_request(request)

    def serve(self, method, requests, context):
        stream = Stream(method)
        request_type = discovery_pb2.DeltaDiscoveryRequest if stream.delta else discovery_pb2.DiscoveryRequest

        def read():
            with contextlib.suppress(grpc.RpcError):
                for data in requests:
                    request = request_type.FromString(data)
                    stream.requests.append(request)
                    self.on_request(stream, request)
            stream.ended.set()
            stream.end()

        threading.Thread(target=read, daemon=True).start()
        self.streams.append(stream)
        yield from iter(stream.outbox.get, None)
