import json
import re

import pytest

from tests.support import configs, frames
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.policies import deny_if
from tests.support.processes import PROXIES, run_matchgate
from tests.support.waiting import free_port, wait_until

LOGGERS = "envoy.extensions.access_loggers."


def file_log(path, log_filter=None, **log_format):
    formats = {"log_format": log_format} if log_format else {}
    entry = configs.extension("file", LOGGERS + "file.v3.FileAccessLog", path=str(path), **formats)
    return {**entry, "filter": log_filter} if log_filter else entry


def config_with(port, backend_port, *logs, filters=()):
    routes = [configs.route("/test.Echo/", name="echo"), configs.route("/test.Down/", "down")]
    clusters = [configs.cluster("backend", backend_port), configs.cluster("down", free_port())]
    return configs.bootstrap([configs.listener(port, filters, routes, access_log=list(logs))], clusters)


def lines(path, count):
    return wait_until(
        lambda: path.exists() and len(found := path.read_text().splitlines()) >= count and found
    )


def test_common_operators_give_what_envoy_gives(backend, tmp_path):
    operators = (
        "REQ(:PATH) REQ(NOPE?WHO):3 RESP(ECHO-A) TRAILER(ECHO-A) PROTOCOL RESPONSE_CODE RESPONSE_FLAGS "
    )
    operators += (
        "GRPC_STATUS GRPC_STATUS(SNAKE_STRING) GRPC_STATUS_NUMBER BYTES_SENT ROUTE_NAME UPSTREAM_CLUSTER "
    )
    operators += "UPSTREAM_HOST RESPONSE_CODE_DETAILS DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT START_TIME(%Y)"
    text = " ".join(f"%{name}%" for name in operators.split()) + " 100%%\n"
    logged = {}
    for name, run in PROXIES.items():
        port, path = free_port(), tmp_path / name
        config = config_with(port, backend.port, file_log(path, text_format_source={"inline_string": text}))
        flags = ["--file-flush-interval-msec", "10"] if name == "envoy" else []
        with run(config, *flags), channel_to(port) as channel:
            unary(channel, metadata={"who": "someone", "echo-a": "1"})
            unary(channel, metadata={"fail-with": "5"})
            unary(channel, "/test.Unrouted/Say", metadata={"x-forwarded-for": "192.0.2.1"})
            logged[name] = lines(path, 3)
    assert logged["matchgate"] == logged["envoy"]


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    port, folder = free_port(), tmp_path_factory.mktemp("logs")
    fields = {
        "path": "%REQ(:PATH)%",
        "who": "%REQ(WHO)%",
        "status": "%GRPC_STATUS_NUMBER%",
        "why": {"reason": "%RESPONSE_CODE_DETAILS%", "detail": "%UPSTREAM_TRANSPORT_FAILURE_REASON%"},
    }
    failures = {"grpc_status_filter": {"statuses": ["OK"], "exclude": True}}
    logs = [
        configs.extension("stdout", LOGGERS + "stream.v3.StdoutAccessLog"),
        file_log(folder / "failures", failures, json_format=fields, omit_empty_values=True),
        file_log(folder / "text", text_format_source={"inline_string": '"%REQ(WHO)%"'}),
    ]
    with EchoBackend() as backend:
        config = config_with(
            port, backend.port, *logs, filters=[deny_if("'who' in request.headers", "strangers")]
        )
        with run_matchgate(config) as process, channel_to(port) as channel:
            process.port, process.folder, process.channel = port, folder, channel
            yield process


def entry_for(proxy, method):
    def find():
        return [json.loads(line) for line in lines(proxy.folder / "failures", 1) if method in line]

    (entry,) = wait_until(find)
    return entry


def test_the_default_line_has_the_status_and_the_reason(proxy):
    unary(proxy.channel, "/test.Echo/Default")
    line = wait_until(lambda: re.search(r".*Echo/Default.*", proxy.log))[0]
    pattern = (
        r'\[\d{4}-.*Z\] "POST /test.Echo/Default HTTP/2" 200 - 10 10 \d+ OK via_upstream "-" "grpc-python'
    )
    assert re.match(pattern, line)


def test_json_keeps_types_and_says_why_the_proxy_answered(proxy):
    unary(proxy.channel, "/test.Echo/Fine")
    unary(proxy.channel, "/test.Down/Say")
    reason = "upstream_reset_before_response_started{remote_connection_failure}"
    why = {"reason": reason, "detail": "Connection refused"}
    assert entry_for(proxy, "Down") == {"path": "/test.Down/Say", "status": 14, "why": why}
    assert "Fine" not in (proxy.folder / "failures").read_text()


def test_a_cancelled_call_is_logged(proxy):
    stream = OpenStream(proxy.channel, "/test.Echo/Left")
    assert stream.echoes()
    stream.call.cancel()
    entry = entry_for(proxy, "Left")
    assert (entry["status"], entry["why"]) == (1, {"reason": "downstream_remote_disconnect"})


def test_a_clients_text_stays_text_and_a_rotated_file_is_made_again(proxy):
    (proxy.folder / "text").unlink()
    with frames.RawClient(proxy.port) as client:
        client.request(1, "/test.Echo/Odd", extra=[("who", b'a"\tb\\\xff\xc2\x9b %REQ(:PATH)%')])
        assert client.response(1).grpc_status == 7
    wait_until(lambda: r'"a\"\x09b\\\xff\x9b %REQ(:PATH)%"' in lines(proxy.folder / "text", 1))
    entry = entry_for(proxy, "Odd")
    assert entry["who"] == 'a"\tb\\\ufffd\x9b %REQ(:PATH)%'
    assert "strangers" in entry["why"]["reason"]


def test_a_file_that_cannot_be_written_stops_the_start(tmp_path):
    with run_matchgate(config_with(free_port(), 1, file_log(tmp_path / "no" / "log")), ports=[]) as proxy:
        assert proxy.popen.wait(60) == 1
        assert re.search(r"access_log\[0\].typed_config.path: cannot write to .*No such file", proxy.log)
