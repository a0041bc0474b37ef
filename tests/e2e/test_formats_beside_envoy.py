"""Operators in headers and logs, and the filters of logs. Each test runs on Matchgate and on Envoy."""

import json
import re
from types import SimpleNamespace

import pytest

from tests.support import authz, configs, plain_http2
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.processes import PROXIES
from tests.support.tcp_relay import TcpRelay
from tests.support.waiting import free_port, wait_until

METADATA = {"b": True, "n": 1.5, "i": 3, "big": 1e21, "l": ["a", 1], "o": {"n": 2, "k": "é"}}
NOTED = "%DYNAMIC_METADATA(envoy.filters.http.ext_authz:{})%"
WITHOUT_QUERY = "envoy.extensions.formatter.req_without_query.v3.ReqWithoutQuery"
# Each format, and a pattern for what a response header makes of it.
IN_HEADERS = {
    "%REQ(x-a)% %REQ(user-agent)%": "1 a,b",
    "%UPSTREAM_REMOTE_ADDRESS% %UPSTREAM_HOST_NAME%": r"(127.0.0.1:\d+) \1",
    "%UPSTREAM_LOCAL_ADDRESS% %UPSTREAM_LOCAL_PORT%": r"127.0.0.1:(\d+) \1",
    "%UPSTREAM_REMOTE_ADDRESS_WITHOUT_PORT% %UPSTREAM_HOST_NAME_WITHOUT_PORT%": "127.0.0.1 127.0.0.1",
    "%RESPONSE_FLAGS% %RESPONSE_CODE_DETAILS% %BYTES_RECEIVED% %PROTOCOL%": "- via_upstream 2 HTTP/2",
    "%UPSTREAM_CLUSTER% %UPSTREAM_CLUSTER_RAW% %UPSTREAM_REQUEST_ATTEMPT_COUNT%": "other plain 1",
    "%PATH% %PATH(NQ:PATH)% [%PATH(NQ:ORIG)%]": r"/plain\?q=1 /plain \[\]",
    "%START_TIME(%E4Y%ET%E3S|%E*S|%Ez|%E2f)%": r"20\d\dT\d\d\.\d{3}\|\d\d(\.\d*[1-9])?\|\+00:00\|\d\d",
    "%ENVIRONMENT(NO_SUCH_VARIABLE)% [%CONNECTION_TERMINATION_DETAILS%]": r"- \[\]",
    NOTED.format("l") + NOTED.format("big") + NOTED.format("b"): r'\["a",1\]1e\+21true',
    '%DYNAMIC_METADATA(["envoy.filters.http.ext_authz", "o", "n"])%': "2",
    NOTED.format("o:k").replace(")%", "):2%") + "%REQ(x-wide):3%": "Ã©Ã©a",
}


def log(folder, name, log_filter=None, **log_format):
    kind = "envoy.extensions.access_loggers.file.v3.FileAccessLog"
    entry = configs.extension(name, kind, path=str(folder / name), log_format=log_format)
    return {**entry, "filter": log_filter} if log_filter else entry


def text(template):
    return {"text_format_source": {"inline_string": template + "\n"}}


def config_for(port, ticking_port, folder, clusters):
    sparse = {"flags": "%RESPONSE_FLAGS%", "list": ["%REQ(none)%"], "object": {"a": "%REQ(none)%"}}
    is_plain = {"header_filter": {"header": {"name": "x-a", "present_match": True}}}
    half = {"runtime_filter": {"runtime_key": "half", "percent_sampled": {"numerator": 50}}}
    logs = [
        log(folder, "flags", **text("%REQ(:PATH)% %RESPONSE_FLAGS% %UPSTREAM_REQUEST_ATTEMPT_COUNT%")),
        log(folder, "typed", is_plain, json_format={key: NOTED.format(key) for key in METADATA}),
        log(folder, "sparse", is_plain, json_format=sparse, omit_empty_values=True),
        log(folder, "half", half, **text("%REQ(:PATH)% %REQ(x-request-id):8%")),
        log(
            folder,
            "unimplemented",
            {"grpc_status_filter": {"statuses": ["UNIMPLEMENTED"]}},
            formatters=[configs.extension("envoy.formatter.req_without_query", WITHOUT_QUERY)],
            **text("%REQ_WITHOUT_QUERY(X-ENVOY-ORIGINAL-PATH?:PATH)%"),
        ),
    ]
    added = [authz.option(f"x-{at}", value) for at, value in enumerate(IN_HEADERS)]
    retry = {"retry_policy": {"retry_on": "unavailable,connect-failure"}}
    routes = [
        configs.route("/plain", "plain", response_headers_to_add=added),
        configs.route("/test.Down/", "down", retry),
        configs.route("/test.", "backend", retry),
    ]
    listener = configs.listener(
        port, [{"name": "a", "typed_config": authz.ext_authz()}], routes, access_log=logs
    )
    line = "%REQ(:PATH)% %RESPONSE_CODE% %RESPONSE_FLAGS% %GRPC_STATUS% %BYTES_SENT% %BYTES_RECEIVED%"
    options = {"flush_upstream_log_on_upstream_stream": True}
    _set_router(listener, upstream_log=[log(folder, "tries", **text(line))], upstream_log_options=options)
    ticking = configs.listener(ticking_port, name="ticking")
    options = {"upstream_log_flush_interval": "0.02s"}
    _set_router(ticking, upstream_log=[log(folder, "ticks", **text(line))], upstream_log_options=options)
    return configs.bootstrap([listener, ticking], clusters)


def _set_router(listener, **fields):
    router = configs.extension("router", "envoy.extensions.filters.http.router.v3.Router", **fields)
    listener["filter_chains"][0]["filters"][0]["typed_config"]["http_filters"][-1] = router


@pytest.fixture(scope="module", params=PROXIES)
def rig(request, tmp_path_factory):
    port, ticking, folder = free_port(), free_port(), tmp_path_factory.mktemp("logs")
    allowed = authz.check_response(status={}, dynamic_metadata=METADATA)
    with EchoBackend() as backend, plain_http2.PlainBackend() as plain, authz.GrpcAuthz(allowed) as checker:
        clusters = [
            configs.cluster("backend", backend.port),
            configs.cluster("plain", plain.port, alt_stat_name="other"),
            configs.cluster("authz", checker.port),
            configs.cluster("down", free_port()),
        ]
        flags = ["--file-flush-interval-msec", "10"] if request.param == "envoy" else []
        with (
            PROXIES[request.param](config_for(port, ticking, folder, clusters), *flags) as proxy,
            channel_to(port) as channel,
        ):
            sent = [("x-a", "1"), ("x-a", "2"), ("user-agent", "a"), ("user-agent", "b"), ("x-wide", "éab")]
            response = post(port, "/plain?q=1", sent)
            yield SimpleNamespace(
                port=port, ticking=ticking, folder=folder, channel=channel, response=response
            )
            assert "Traceback" not in proxy.log


def post(port, path, headers=()):
    start = {":method": "POST", ":scheme": "http", ":authority": "a", ":path": path}
    return plain_http2.request(port, [*start.items(), *headers], [b"hi"])


def logged(rig, name, start="", count=1):
    """What follows `start` in the lines that begin with it."""

    def found():
        lines = (rig.folder / name).read_text().splitlines() if (rig.folder / name).exists() else []
        rests = [line.removeprefix(start).strip() for line in lines if line.startswith(start)]
        return len(rests) >= count and rests

    return wait_until(found, f"{count} lines in {name}", timeout=10)


@pytest.mark.parametrize("template", IN_HEADERS)
def test_an_operator_in_a_header(rig, template):
    value = dict(rig.response.headers)[f"x-{list(IN_HEADERS).index(template)}"]
    assert re.fullmatch(IN_HEADERS[template], value), value


def test_metadata_keeps_its_type_in_json(rig):
    assert json.loads(logged(rig, "typed")[0]) == METADATA


def test_what_omit_empty_values_leaves_out(rig):
    assert json.loads(logged(rig, "sparse")[0]) == {"flags": "-", "list": []}


def test_a_sample_goes_by_the_request_id(rig):
    for start in ("00000032", "00000001", "00000063", "00000031", "00000064"):
        post(rig.port, "/sampled", [("x-request-id", f"{start}-0000-4000-8000-000000000000")])
    assert logged(rig, "half", "/sampled", 3) == ["00000001", "00000031", "00000064"]


def test_a_grpc_status_is_inferred_for_other_requests(rig):
    post(rig.port, "/missing?secret=1")
    assert logged(rig, "unimplemented", "/missing") == [""]


def test_retries_that_are_used_up_are_flagged(rig):
    unary(rig.channel, "/test.Down/Flags")
    unary(rig.channel, "/test.Echo/Flags", metadata={"fail-with": "14"})
    assert logged(rig, "flags", "/test.Down/Flags") == ["URX,UF 2"]
    assert logged(rig, "flags", "/test.Echo/Flags") == ["URX 2"]


def test_a_lost_connection_is_told_from_a_cancelled_call(rig):
    cancelled = OpenStream(rig.channel, "/test.Echo/Cancelled")
    assert cancelled.echoes()
    cancelled.call.cancel()
    relay = TcpRelay(rig.port)
    with channel_to(relay.port) as channel:
        with relay:
            stream = OpenStream(channel, "/test.Echo/Lost")
            assert stream.echoes()
        assert logged(rig, "flags", "/test.Echo/Lost") == ["DC 1"]
    assert logged(rig, "flags", "/test.Echo/Cancelled") == ["DR 1"]


def test_the_upstream_log_has_each_try(rig):
    stream = OpenStream(rig.channel, "/test.Echo/Once", {"repeat": "2"})
    assert stream.echoes(b"hello") and stream.finish() == "OK"
    unary(rig.channel, "/test.Down/Twice")
    unary(rig.channel, "/test.Echo/Twice", metadata={"fail-with": "14"})
    assert logged(rig, "tries", "/test.Echo/Once", 2) == ["0 - - 0 0", "200 - OK 10 20"]
    assert [line.split()[:2] for line in logged(rig, "tries", "/test.Down/Twice", 2)] == [["0", "UF"]] * 2
    twice = [line.split()[:3:2] for line in logged(rig, "tries", "/test.Echo/Twice", 4)]
    assert twice == [["0", "-"], ["200", "Unavailable"]] * 2


def test_a_long_try_is_logged_while_it_lasts(rig):
    with channel_to(rig.ticking) as channel:
        stream = OpenStream(channel, "/test.Echo/Long")
        assert stream.echoes()
        wait_until(
            lambda: logged(rig, "ticks", "/test.Echo/Long", 2)[-1].endswith(" 9 9"), "a line with its bytes"
        )
        assert stream.finish() == "OK"
