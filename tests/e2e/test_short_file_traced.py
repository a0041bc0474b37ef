"""A short file's `trace`, against a collector."""

import os
from types import SimpleNamespace

import pytest

from tests.support import tokens
from tests.support.authz import GrpcAuthz, HttpAuthz, deny
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.collector import Collector
from tests.support.short_files import run_short, write
from tests.support.waiting import free_port, wait_until

ASKS = """
async def on_request_headers(call):
    await call.grpc("shop", "/side.Echo/Say", b"hi", timeout=20)
    await call.http("plain", "GET", "/check", timeout=20)
"""
# By the method that each refuses.
ENTRIES = {
    "/jwt.A/B": {"jwt": {"issuer": tokens.ISSUER, "jwks": "keys.json"}},
    "/deny.A/B": {"deny": "No."},
    "/authz.A/B": {"authz": None, "timeout": "20s"},
    "/process.A/B": {"process": None, "timeout": "20s"},
    "/limit.A/B": {"limit": "1/day"},
}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder, port, nobody = tmp_path_factory.mktemp("traced"), free_port(), free_port()
    (folder / "asks.py").write_text(ASKS)
    with EchoBackend() as backend, Collector() as collector, GrpcAuthz(deny()) as authz, HttpAuthz() as plain:
        servers = {"authz": f"127.0.0.1:{authz.port}", "process": f"127.0.0.1:{nobody}"}
        filters = [
            {
                "name": method[1:-4] + "-entry",
                "method": method,
                **{k: v or servers[k] for k, v in entry.items()},
            }
            for method, entry in ENTRIES.items()
        ]
        form = {
            "matchgate": 1,
            "listen": f"127.0.0.1:{port}",
            "trace": f"127.0.0.1:{collector.port}",
            "backends": {
                "shop": f"127.0.0.1:{backend.port}",
                "plain": {"addresses": [f"127.0.0.1:{plain.port}"], "protocol": "http1"},
            },
            "routes": [{"path": "/plain/", "to": "plain"}, {"to": "shop"}],
            "filters": [*filters, {"python": "acme.Asks", "method": "/python.A/B"}],
        }
        traces = {method: os.urandom(16).hex() for method in (*ENTRIES, "/python.A/B")}
        flags = "--filter", f"acme.Asks={folder / 'asks.py'}"
        with run_short(write(folder, form), port, *flags), channel_to(port) as channel:
            unary(channel, "/limit.A/B")
            for method, trace in traces.items():
                unary(channel, method, metadata={"traceparent": f"00-{trace}-b7ad6b7169203331-01"})

            def span_of(method):
                own = (s for s in collector.spans if s.trace_id == traces[method] and s.kind == "server")
                return next(own, None)

            wait_until(lambda: all(map(span_of, traces)))
            yield SimpleNamespace(**locals())


@pytest.mark.parametrize("method", ENTRIES)
def test_a_refused_calls_span_names_its_entry(rig, method):
    found, name = rig.span_of(method).attributes, method[1:-4] + "-entry"
    assert found["matchgate.refusal.filter"].removesuffix("/process") == name
    assert found["matchgate.refusal.rule"] == name


def test_a_python_filters_side_calls_are_child_spans(rig):
    own = rig.span_of("/python.A/B")
    by_grpc, by_http = (span for span in rig.collector.spans if span.parent == own.id)
    assert [(each.name, each.kind) for each in (by_grpc, by_http)] == [
        ("side.Echo/Say", "client"),
        ("GET", "client"),
    ]
    contexts = [call.header("traceparent") for call in rig.backend.calls[-2:]]
    assert contexts == [f"00-{own.trace_id}-{each.id}-01" for each in (by_grpc, own)]
    assert "matchgate.refusal.filter" not in own.attributes
