"""Which calls are sampled, and what a backend is told. Real Envoy runs the same table."""

import re
from types import SimpleNamespace

import pytest

from tests.support import configs
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.collector import PROMPTLY, Collector, provider
from tests.support.processes import PROXIES
from tests.support.waiting import free_port, wait_until

SAMPLERS = "envoy.extensions.tracers.opentelemetry.samplers.v3."
OPERATION = "x-envoy-decorator-operation"
TRACE, SPAN = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"


def sampler(name, kind, **fields):
    return configs.extension(f"envoy.tracers.opentelemetry.samplers.{name}", SAMPLERS + kind, **fields)


def ids(**fields):
    kind = "envoy.extensions.request_id.uuid.v3.UuidRequestIdConfig"
    return {"request_id_extension": {"typed_config": configs.typed(kind, **fields)}}


def request_id(number, mark="4"):
    return {"x-request-id": f"{number:08x}-0000-{mark}000-8000-000000000000"}


def parent(flags, trace=TRACE):
    return {"traceparent": f"00-{trace}-{SPAN}-{flags}"}


def ratio_trace(number):
    return number.to_bytes(8, "little").hex() + "1" * 16


TENTH = {"random_sampling": {"value": 10}}
RATIO = sampler(
    "trace_id_ratio_based", "TraceIdRatioBasedSamplerConfig", sampling_percentage={"numerator": 30}
)
TAGS = [
    {"tag": "team", "literal": {"value": "shop"}},
    {"tag": "path", "environment": {"name": "NOT_SET_ANYWHERE", "default_value": "none"}},
    {"tag": "tenant", "request_header": {"name": "X-Tenant"}},
    {"tag": "absent", "request_header": {"name": "x-absent"}},
    {"tag": "both", "value": "%REQ(x-tenant)%/%REQ(x-absent)%"},
    {
        "tag": "tier",
        "metadata": {"kind": {"route": {}}, "metadata_key": {"key": "a", "path": [{"key": "b"}]}},
    },
]
ROUTES = [
    configs.route("/half.", tracing={"random_sampling": {"numerator": 50}}),
    configs.route("/decorated.", decorator={"operation": "checkout"}),
    configs.route("/quiet.", decorator={"operation": "checkout", "propagate": False}),
    configs.route(
        "/named.", decorator={"operation": "checkout"}, tracing={"operation": "for %REQ(x-tenant)%"}
    ),
    configs.route(
        "/tagged.",
        metadata={"filter_metadata": {"a": {"b": "gold"}}},
        tracing={"custom_tags": [{"tag": "team", "literal": {"value": "billing"}}]},
    ),
    configs.route(),
]
# Its tracing, and other fields of its connection manager.
LISTENERS = {
    "all": ({"custom_tags": TAGS}, {}),
    "outbound": ({}, {}),
    "tenth": (TENTH, {}),
    "no_client": (TENTH | {"client_sampling": {}}, {}),
    "capped": ({"overall_sampling": {"value": 20}}, {}),
    "unmarked": (TENTH, ids(pack_trace_reason=False)),
    "not_by_id": ({"random_sampling": {}}, ids(use_request_id_for_trace_sampling=False)),
    "edge": (TENTH, {"use_remote_address": True, "preserve_external_request_id": True}),
    "always": ({**TENTH, "provider": provider(sampler=sampler("always_on", "AlwaysOnSamplerConfig"))}, {}),
    "ratio": ({"provider": provider(sampler=RATIO)}, {}),
    "by_parent": (
        {
            "provider": provider(
                sampler=sampler("parent_based", "ParentBasedSamplerConfig", wrapped_sampler=RATIO)
            )
        },
        {},
    ),
}


@pytest.fixture(scope="module", params=PROXIES)
def rig(request):
    ports = {name: free_port() for name in LISTENERS}
    listeners = {
        name: configs.listener(
            ports[name], (), ROUTES, name, tracing={"provider": provider(), **tracing}, **fields
        )
        for name, (tracing, fields) in LISTENERS.items()
    }
    listeners["outbound"]["traffic_direction"] = "OUTBOUND"
    with EchoBackend() as backend, Collector() as collector:
        clusters = [configs.cluster("backend", backend.port), *collector.clusters]
        with PROXIES[request.param](
            configs.bootstrap(listeners.values(), clusters, layered_runtime=PROMPTLY)
        ):

            def call(listener, metadata=(), service="test"):
                with channel_to(ports[listener]) as channel:
                    outcome = unary(channel, f"/{service}.Echo/Say", metadata=metadata)
                assert outcome.status == "OK"
                seen = backend.calls[-1]
                context = re.fullmatch(r"00-(\w{32})-(\w{16})-0([01])", seen.header("traceparent"))
                return SimpleNamespace(
                    seen=seen.header,
                    headers=outcome.headers,
                    trace_id=context[1],
                    is_sampled=context[3] == "1",
                    span=lambda: wait_until(
                        lambda: next((s for s in collector.spans if s.id == context[2]), None)
                    ),
                )

            yield call


@pytest.mark.parametrize(
    ("listener", "service", "metadata", "is_sampled", "mark"),
    [
        ("all", "test", {}, True, "9"),
        ("tenth", "test", request_id(30_999), True, "9"),
        ("tenth", "test", request_id(31_000), False, "4"),
        ("tenth", "test", request_id(31_000, "9"), True, "9"),
        ("tenth", "test", request_id(31_000, "a"), True, "a"),
        ("tenth", "test", request_id(31_000) | {"x-client-trace-id": "1"}, True, "b"),
        ("tenth", "test", request_id(31_000) | parent("01"), False, "4"),
        ("tenth", "test", request_id(30_999) | parent("01"), True, "9"),
        ("tenth", "test", request_id(30_999) | parent("00"), False, "9"),
        ("tenth", "half", request_id(9_949), True, "9"),
        ("tenth", "half", request_id(50), False, "4"),
        ("all", "test", {"x-request-id": "not-a-number-at-all"}, False, "t"),
        ("all", "test", {"x-request-id": "0123456789abcdef"}, True, "e"),
        ("no_client", "test", request_id(31_000) | {"x-client-trace-id": "1"}, False, "4"),
        ("capped", "test", request_id(1_999), True, "9"),
        ("capped", "test", request_id(2_000, "9"), False, "4"),
        ("capped", "test", request_id(2_000) | parent("01"), False, "4"),
        ("unmarked", "test", request_id(999), True, "4"),
        ("unmarked", "test", request_id(1_000, "9"), False, "9"),
        ("not_by_id", "test", request_id(1_000), True, "4"),
        ("edge", "test", request_id(1_000, "9"), False, "4"),
        ("always", "test", request_id(999) | parent("00"), True, "9"),
        ("always", "test", request_id(1_000), False, "4"),
        ("ratio", "test", parent("00", ratio_trace(129)), True, "9"),
        ("ratio", "test", parent("01", ratio_trace(130)), False, "9"),
        ("by_parent", "test", parent("00", ratio_trace(129)), False, "9"),
        ("by_parent", "test", parent("01", ratio_trace(130)), True, "9"),
    ],
)
def test_sampling(rig, listener, service, metadata, is_sampled, mark):
    call = rig(listener, metadata, service)
    assert (call.is_sampled, call.seen("x-request-id")[14]) == (is_sampled, mark)


def test_a_context_is_continued(rig):
    call = rig("all", parent("01") | {"tracestate": "a=1,b=2"})
    span = call.span()
    assert (span.trace_id, span.parent, span.state, span.kind) == (TRACE, SPAN, "a=1,b=2", "server")
    assert call.seen("tracestate") == "a=1,b=2"
    assert span.resource["service.name"] == "proxy"


def test_custom_tags(rig):
    tags = rig("all", {"x-tenant": "acme"}, "tagged").span().attributes
    expected = {"team": "billing", "path": "none", "tenant": "acme", "both": "acme/", "tier": "gold"}
    assert {tag["tag"]: tags[tag["tag"]] for tag in TAGS if tag["tag"] in tags} == expected


@pytest.mark.parametrize(
    ("listener", "service", "metadata", "name", "to_backend", "to_client"),
    [
        ("all", "decorated", {}, "checkout", None, "checkout"),
        ("all", "quiet", {}, "checkout", None, None),
        ("all", "decorated", {OPERATION: "mine"}, "mine", None, None),
        ("all", "named", {"x-tenant": "acme"}, "for acme", None, None),
        ("outbound", "decorated", {}, "checkout", "checkout", None),
        ("outbound", "quiet", {}, "checkout", None, None),
    ],
)
def test_names_and_decorators(rig, listener, service, metadata, name, to_backend, to_client):
    call = rig(listener, metadata, service)
    span = call.span()
    assert (span.name, call.seen(OPERATION), call.headers.get(OPERATION)) == (name, to_backend, to_client)
    assert span.kind == ("client" if listener == "outbound" else "server")
