"""Endpoints as config, and a proxy in which each cluster has a route of its name."""

import contextlib
from collections import Counter

from envoy.config.endpoint.v3.endpoint_pb2 import ClusterLoadAssignment
from google.protobuf.json_format import ParseDict

from config.loading.kinds import Key, Kind, Resource
from tests.support import configs
from tests.support.backend import channel_to, unary
from tests.support.processes import PROXIES
from tests.support.waiting import free_port, wait_until

EDS = {"type": "EDS", "eds_cluster_config": {"eds_config": {"ads": {}}}, "load_assignment": None}


def assignment(*groups, **fields):
    return {"cluster_name": "backend", "endpoints": list(groups), **fields}


def group(*endpoints, **fields):
    return {"lb_endpoints": list(endpoints), **fields}


def at(address, endpoint=(), **fields):
    address = configs.address(address) if isinstance(address, int) else address
    return {"endpoint": {"address": address, **dict(endpoint)}, **fields}


def by_eds(*groups, **fields):
    data = ParseDict(assignment(*groups, **fields), ClusterLoadAssignment()).SerializeToString()
    return [Resource(Key(Kind.ENDPOINTS, "backend"), data, "endpoints", False)]


def typed_policy(name, /, **fields):
    message = "".join(word.title() for word in name.split("_"))
    type_name = f"envoy.extensions.load_balancing_policies.{name}.v3.{message}"
    extension = configs.extension(f"envoy.load_balancing_policies.{name}", type_name, **fields)
    return {"policies": [{"typed_extension_config": extension}]}


class Routed:
    def __init__(self, channel):
        self.channel = channel

    def call(self, cluster, **options):
        return unary(self.channel, f"/{cluster}/Call", **options)

    def answer(self, cluster, **options):
        """The name of the backend that answered, or why none did."""
        outcome = self.call(cluster, **options)
        return outcome.details if outcome.reply is None else outcome.reply.decode()

    def answers(self, cluster, count=12):
        return Counter(self.answer(cluster) for _ in range(count))

    def wait_for(self, cluster, *expected):
        """Until just these answer."""
        wait_until(lambda: self.answers(cluster, 6).keys() == set(expected), f"answers from {expected}")


@contextlib.contextmanager
def routed(kind, clusters, routes=(), env=None, **fields):
    port = free_port()
    action = {"hash_policy": [{"header": {"header_name": "user"}}]}
    routes = [*routes, *(configs.route(f"/{each['name']}/", each["name"], action) for each in clusters)]
    config = configs.bootstrap([configs.listener(port, routes=routes)], clusters, **fields)
    flags = ["--file-flush-interval-msec", "20"] if kind == "envoy" else []
    with PROXIES[kind](config, *flags, env=env), channel_to(port) as channel:
        yield Routed(channel)
