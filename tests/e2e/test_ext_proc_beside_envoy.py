"""Each scenario gives what it must on Matchgate, and all three parties see the same as they do with Envoy."""

from dataclasses import replace
from itertools import groupby

import pytest
from google.protobuf.json_format import MessageToDict

from tests.support import plain_http2
from tests.support.configs import bootstrap, cluster, listener, route
from tests.support.processes import run_envoy, run_matchgate
from tests.support.processor import SERVICE, Processor, ext_proc, headers_of, kind_of
from tests.support.processor_scenarios import BODY_SCENARIOS, ENDING_SCENARIOS, HEADER_SCENARIOS
from tests.support.waiting import free_port, wait_until

SCENARIOS = {**HEADER_SCENARIOS, **BODY_SCENARIOS, **ENDING_SCENARIOS}
ADDED_BY_PROXIES = ("x-request-id", "x-forwarded-", "x-envoy-", "date", "server")


def comparable(headers):
    kept = [header for header in headers or () if not header[0].startswith(ADDED_BY_PROXIES)]
    return sorted(kept, key=lambda header: header[0])


def joined(headers, name):
    values = [value for key, value in headers if key == name]
    return ",".join(values) if values else None


def transcript(requests):
    """The messages, with each run of chunks as one: where a body is split is a matter of timing."""
    entries = []
    for kind, run in groupby(requests, kind_of):
        run = list(run)
        entry = {
            key: value
            for key, value in MessageToDict(run[0], preserving_proto_field_name=True).items()
            if value or key == "protocol_config"
        }
        parts = [getattr(request, kind) for request in run]
        content = b"".join(p.body for p in parts) if kind.endswith("body") else comparable(headers_of(run[0]))
        entry[kind] = content, getattr(parts[-1], "end_of_stream", None), kind.endswith("body") or len(run)
        entries.append((kind, entry))
    return entries


class Rig:
    """A proxy with a listener for each scenario, its backend and its processor."""

    def __init__(self, backend, processor):
        self.backend, self.processor = backend, processor
        self.ports = {name: free_port() for name in SCENARIOS}
        self._results = {}

    def config(self):
        clusters = [cluster("backend", self.backend.port), cluster("processor", self.processor.port)]
        return bootstrap(map(self._listener, SCENARIOS), [*clusters, cluster("down", free_port())])

    def result(self, name):
        if name not in self._results:
            self._results[name] = self._run(name, SCENARIOS[name])
        return self._results[name]

    def _listener(self, name):
        scenario = SCENARIOS[name]
        service = {**SERVICE, "initial_metadata": [{"key": "x-scenario", "value": name}]}
        filters = [{"name": "proc", "typed_config": ext_proc(**{"grpc_service": service, **scenario.config})}]
        overrides = {"proc": scenario.route} if scenario.route else {}
        routes = [
            route("/other.", request_headers_to_add=[{"header": {"key": "x-route", "value": "other"}}]),
            route("/test.", name="usual", typed_per_filter_config=overrides),
        ]
        return listener(self.ports[name], filters, routes, name=name)

    def _run(self, name, scenario):
        method = "POST" if scenario.chunks or scenario.is_grpc else "GET"
        start = {
            ":method": method,
            ":scheme": "http",
            ":path": "/test.Echo/Say",
            ":authority": "example.test",
        }
        kind = [("content-type", "application/grpc"), ("te", "trailers")] if scenario.is_grpc else []
        headers = [*start.items(), *kind, ("x-scenario", name), *scenario.headers]
        headers = [(key, value.encode("latin-1")) for key, value in headers]
        response = plain_http2.request(self.ports[name], headers, scenario.chunks, scenario.trailers)

        def streams():
            return [stream for stream in self.processor.streams if stream.metadata["x-scenario"] == name]

        if scenario.config.get("observability_mode"):
            wait_until(lambda: any("response_trailers" in map(kind_of, s.requests) for s in streams()))
        else:
            wait_until(lambda: all(stream.ended.is_set() for stream in streams()), "the side stream to end")
        request = next((r for r in self.backend.requests if ("x-scenario", name) in r.headers), None)
        return response, request, streams()

    def seen(self, name):
        response, request, streams = self.result(name)
        return {
            "client": (comparable(response.headers), response.body, comparable(response.trailers)),
            "backend": request and (comparable(request.headers), request.body, request.trailers),
            "processor": [(s.metadata.get("x-extra"), transcript(s.requests)) for s in streams],
        }


def running(run_proxy):
    def script(request, stream):
        return SCENARIOS[stream.metadata["x-scenario"]].script(request, stream)

    with plain_http2.PlainBackend() as backend, Processor(script) as processor:
        rig = Rig(backend, processor)
        with run_proxy(rig.config()) as proxy:
            yield rig
            assert "Traceback" not in proxy.log


@pytest.fixture(scope="module")
def matchgate():
    yield from running(run_matchgate)


@pytest.fixture(scope="module")
def envoy():
    yield from running(run_envoy)


def outcome(rig, name, scenario):
    """What came of the scenario, and what must."""
    response, request, streams = rig.result(name)
    metadata = [*(response.headers or ()), *(response.trailers or ())]
    kinds = " ".join(kind for stream in streams for kind, _ in transcript(stream.requests))
    came = {
        "status": joined(metadata, "grpc-status" if scenario.is_grpc else ":status"),
        "sent": request and request.body,
        "received": response.body,
        "client_headers": {key: joined(metadata, key) for key in scenario.client_headers},
        "backend_headers": {key: joined(request.headers, key) for key in scenario.backend_headers},
        "shown": None if scenario.shown is None else kinds,
    }
    wanted = {key: getattr(scenario, key) for key in came}
    return came, wanted | ({"received": scenario.sent or b""} if scenario.received is None else {})


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_outcome(matchgate, name):
    came, wanted = outcome(matchgate, name, SCENARIOS[name])
    assert came == wanted


@pytest.mark.parametrize("name", [name for name, each in SCENARIOS.items() if not each.in_envoy])
def test_everyone_sees_what_they_would_with_envoy(matchgate, envoy, name):
    assert matchgate.seen(name) == envoy.seen(name)


@pytest.mark.parametrize("name", [name for name, each in SCENARIOS.items() if each.in_envoy])
def test_what_envoy_does_where_it_differs(envoy, name):
    scenario = SCENARIOS[name]
    outcomes = [outcome(envoy, name, replace(scenario, **fields)) for fields in scenario.in_envoy]
    assert outcomes[0][0] in [wanted for _, wanted in outcomes]
