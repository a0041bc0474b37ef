"""Weights from load reports, and hosts that a call names, in Matchgate and in real Envoy."""

import base64
import contextlib
import json

import pytest
from xds.data.orca.v3.orca_load_report_pb2 import OrcaLoadReport

from tests.support import configs
from tests.support.backend import Server
from tests.support.hosts import assignment, at, group, routed, typed_policy
from tests.support.processes import PROXIES
from tests.support.waiting import free_port, wait_until


def binary(**report):
    return "endpoint-load-metrics-bin", OrcaLoadReport(rps_fractional=100, **report).SerializeToString()


def text(value):
    return "endpoint-load-metrics", value


LIGHT = binary(cpu_utilization=0.1)
# Backend a reports LIGHT. The policy's settings, what b reports, and b's calls in 40.
REPORTS = {
    "binary": ({}, binary(cpu_utilization=0.9), 4),
    "text": ({}, text("TEXT cpu_utilization=0.3, rps_fractional=100"), 10),
    "json": ({}, text("JSON " + json.dumps({"cpu_utilization": 0.3, "rps_fractional": 100})), 10),
    "base64": ({}, text("BIN " + base64.b64encode(binary(cpu_utilization=0.3)[1]).decode()), 10),
    "application": ({}, binary(cpu_utilization=0.1, application_utilization=0.9), 4),
    "errors": ({"error_utilization_penalty": 2}, binary(cpu_utilization=0.1, eps=40), 4),
    "named": (
        {"metric_names_for_computing_utilization": ["named_metrics.queue"]},
        binary(cpu_utilization=0.1, named_metrics={"queue": 0.9}),
        4,
    ),
    "garbled": ({}, text("TEXT cpu_utilization=much"), 20),
    "blackout": ({"blackout_period": "1000s"}, binary(cpu_utilization=0.9), 20),
}


def reporting(name):
    def serve(method, requests, context):
        if (case := REPORTS.get(method.split("/")[1])) is not None:
            context.set_trailing_metadata([LIGHT if name == "a" else case[1]])
        yield name.encode()

    return Server(serve)


def by_load(**settings):
    timing = {"blackout_period": "0s", "weight_update_period": "0.1s"}
    return typed_policy("client_side_weighted_round_robin", **timing | settings)


@pytest.fixture(scope="module", params=PROXIES)
def rig(request):
    with contextlib.ExitStack() as stack:
        ports = {name: stack.enter_context(reporting(name)).port for name in "abc"} | {"down": free_port()}
        a, b = ports["a"], ports["b"]
        clusters = [
            configs.cluster(name, a, b, load_balancing_policy=by_load(**case[0]))
            for name, case in REPORTS.items()
        ]
        zones = [
            group(at(port), locality={"zone": zone}, load_balancing_weight=weight)
            for port, zone, weight in [(a, "x", 3), (b, "y", 1)]
        ]
        policy = typed_policy("wrr_locality", endpoint_picking_policy=by_load())
        clusters.append(
            configs.cluster("zones", load_assignment=assignment(*zones), load_balancing_policy=policy)
        )
        policy = typed_policy(
            "override_host",
            override_host_sources=[{"header": "first"}, {"header": "second"}],
            fallback_policy=typed_policy("round_robin"),
        )
        hosts = assignment(group(at(a)), group(at(b), at(ports["down"]), priority=1))
        clusters.append(configs.cluster("override", load_assignment=hosts, load_balancing_policy=policy))
        routes = [configs.route("/override/", "override", {"retry_policy": {"retry_on": "connect-failure"}})]
        proxy = stack.enter_context(routed(request.param, clusters, routes))
        for name in REPORTS:
            proxy.answers(name, 4)
        yield proxy, {name: f"127.0.0.1:{port}" for name, port in ports.items()}


@pytest.mark.parametrize("name", REPORTS)
def test_a_backend_gets_calls_by_the_load_it_reports(rig, name):
    wait_until(lambda: abs(rig[0].answers(name, 40)["b"] - REPORTS[name][2]) <= 1, "the weights", timeout=10)


def test_localities_keep_their_weights(rig):
    assert rig[0].answers("zones", 40) == pytest.approx({"a": 30, "b": 10}, abs=2)


@pytest.mark.parametrize(
    ("headers", "answer"),
    [
        ({}, "a"),
        ({"first": "{b}"}, "b"),
        ({"second": "{b}"}, "b"),
        ({"first": "{a}", "second": "{b}"}, "a"),
        ({"first": "{c}", "second": "{b}"}, "b"),
        ({"first": "{c}"}, "a"),
        ({"first": "{c},{b}"}, "b"),
        ({"first": "{down},{b}"}, "b"),
        ({"first": "{down}"}, "a"),
        ({"first": "nonsense"}, "a"),
    ],
)
def test_a_call_can_name_only_a_host_of_its_cluster(rig, headers, answer):
    proxy, addresses = rig
    metadata = {name: value.format(**addresses) for name, value in headers.items()}
    assert proxy.answer("override", metadata=metadata) == answer
