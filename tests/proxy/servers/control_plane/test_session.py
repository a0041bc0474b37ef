"""What the control plane sends to one node, and in which order."""

import pytest
from envoy.service.discovery.v3.discovery_pb2 import DeltaDiscoveryRequest, DiscoveryRequest
from google.protobuf.wrappers_pb2 import StringValue

from filters.core.chain.context import Options
from proxy.servers.control_plane.catalog import prepare_all
from proxy.servers.control_plane.session import Session
from tests.support import configs
from tests.support.xds_server import CDS, EDS, LDS, RDS, eds_cluster, rds_listener, routes_to, with_type

pytestmark = pytest.mark.parametrize("delta", [False, True], ids=["world", "delta"])


def catalog(target, *clusters, port=1, **cluster_fields):
    resources = [with_type(LDS, rds_listener(1)), with_type(RDS, routes_to(target))]
    for name in clusters or [target]:
        resources.append(with_type(CDS, eds_cluster(name, **cluster_fields)))
        resources.append(with_type(EDS, configs.load_assignment(name, port)))
    return prepare_all(resources, Options())


class Node:
    """Each method returns what the server sends next, as `(type, names that the node then holds)`."""

    def __init__(self, delta, served):
        self.session, self.served = Session(delta), served
        self.names, self.nonces, self.held = {}, {}, {}

    def publish(self, served):
        self.served = served
        sent = []
        for response in self.session.responses(served):
            url = response.type_url
            self.nonces[url] = response.nonce
            held = self.held.setdefault(url, {})
            if self.session.delta:
                held |= {each.name: each.version for each in response.resources}
                for name in response.removed_resources:
                    held.pop(name, None)
            else:
                if url in (CDS, LDS):
                    held.clear()
                held |= {StringValue.FromString(each.value).value: "" for each in response.resources}
            sent.append((url, " ".join(sorted(held))))
        return sent

    def subscribe(self, url, *names, nonce=None, **fields):
        before, self.names[url] = self.names.get(url, set()), set(names)
        if self.session.delta:
            request = DeltaDiscoveryRequest(
                resource_names_subscribe=set(names) - before,
                resource_names_unsubscribe=before - set(names),
                response_nonce=nonce,
                **fields,
            )
        else:
            request = DiscoveryRequest(
                resource_names=names, response_nonce=nonce or self.nonces.get(url), **fields
            )
        request.type_url = url
        self.session.receive(request)
        return self.publish(self.served)

    def ack(self, url, **fields):
        return self.subscribe(url, *self.names[url], nonce=self.nonces[url], **fields)

    def nack(self, url):
        return self.ack(url, error_detail={"code": 3, "message": "no"})


def serving_old(delta):
    node = Node(delta, catalog("old"))
    for url, names, held in [
        (CDS, [], "old"),
        (EDS, ["old"], "old"),
        (LDS, [], "main"),
        (RDS, ["routes"], "routes"),
    ]:
        assert node.subscribe(url, *names) == [(url, held)]
        assert node.ack(url) == []
    assert not node.session.waiting
    return node


def test_a_move_makes_before_it_breaks(delta):
    node = serving_old(delta)
    assert node.publish(catalog("new")) == [(CDS, "new old")]
    # Envoy, too, asks for the endpoints before it answers for the clusters.
    assert node.subscribe(EDS, "new", "old") == [(EDS, "new old")]
    assert node.ack(EDS) == []
    assert node.ack(CDS) == [(RDS, "routes")]
    assert node.ack(RDS) == [(CDS, "new")]


def test_publishing_the_same_resources_sends_nothing(delta):
    assert serving_old(delta).publish(catalog("old")) == []


def test_a_changed_cluster_is_followed_by_its_endpoints(delta):
    node = serving_old(delta)
    assert node.publish(catalog("old", connect_timeout="3s")) == [(CDS, "old"), (EDS, "old")]


def test_a_nack_stops_the_rollout_and_is_not_answered_with_the_same(delta):
    node = serving_old(delta)
    node.publish(catalog("new"))
    assert node.nack(CDS) == []
    assert node.session.errors == ["no"]
    assert node.publish(catalog("old")) == [(CDS, "old")]
    assert node.ack(CDS) == []
    assert node.session.errors == []


def test_a_cluster_stays_while_the_node_refuses_the_routes_that_leave_it(delta):
    node = serving_old(delta)
    node.publish(catalog("new"))
    assert node.ack(CDS) == [(RDS, "routes")]
    assert node.nack(RDS) == []


def test_refused_endpoints_stop_nothing_once_they_are_withdrawn(delta):
    node = serving_old(delta)
    assert node.publish(catalog("old", port=2)) == [(EDS, "old")]
    node.nack(EDS)
    node.publish(catalog("new"))
    sent = node.ack(CDS)
    assert (node.ack(EDS) if delta else sent) == [(RDS, "routes")]


def test_changes_during_an_unanswered_response_are_coalesced(delta):
    node = serving_old(delta)
    assert node.publish(catalog("old", port=2)) == [(EDS, "old")]
    assert node.publish(catalog("old", port=3)) == node.publish(catalog("old", port=4)) == []
    assert node.subscribe(EDS, "old", nonce="stale") == []
    assert node.ack(EDS) == [(EDS, "old")]
    assert node.ack(EDS) == []


def test_a_name_that_does_not_exist_yet_is_sent_when_it_does(delta):
    node = Node(delta, catalog("old"))
    assert node.subscribe(EDS, "new") == ([(EDS, "")] if delta else [])
    if delta:
        assert node.ack(EDS) == []
    assert node.publish(catalog("new")) == [(EDS, "new")]


def test_naming_clusters_ends_the_wildcard(delta):
    node = Node(delta, catalog("a", "a", "b"))
    assert node.subscribe(CDS, "b") == [(CDS, "b")]
    node.ack(CDS)
    assert node.subscribe(CDS) == []
    assert node.publish(catalog("a", "a", "b", "c")) == []


def test_a_reconnecting_node_gets_what_it_lacks(delta):
    held = serving_old(delta).held
    node = Node(delta, catalog("old"))
    fields = {"initial_resource_versions": held[EDS]} if delta else {}
    assert node.subscribe(EDS, "old", **fields) == ([] if delta else [(EDS, "old")])
