"""Each of a call's timeouts, and `grpc-timeout`. The client is raw, so only the proxy keeps time."""

import pytest

from filters.core.base.framing import frame as grpc_message
from proxy.upstream import replay
from proxy.upstream.grpc_timeout import parse_timeout
from tests.support import configs, frames, scripted
from tests.support.frames import RawClient
from tests.support.in_process import InProcess
from tests.support.scripted import Scripted, begin_response, ignore
from tests.support.waiting import wait_until

SOON = "0.05s"
_SLOW_FILTER = """
import asyncio

async def on_request_headers(call):
    await asyncio.sleep(float(call.request_headers.get("pause")))
"""


def start(backend, action=None, route=None, **listener):
    routes = [configs.route(action=action, **(route or {}))]
    return InProcess(configs.cluster("backend", backend.port), routes=routes, **listener)


def call(proxy, end=True, **extra):
    with RawClient(proxy.port) as client:
        fields = [(name.replace("_", "-"), value) for name, value in extra.items()]
        client.request(1, body=grpc_message(b""), extra=fields, end=end)
        return client.response(1)


def time_given_to(backend):
    return parse_timeout(backend.requests[-1]["grpc-timeout"].encode())


@pytest.mark.parametrize(
    ("action", "manager", "end", "status", "reason"),
    [
        ({"timeout": SOON}, {}, True, 14, "response_timeout"),
        ({"idle_timeout": SOON}, {}, True, 14, "stream_idle_timeout"),
        ({}, {"stream_idle_timeout": SOON}, False, 2, "stream_idle_timeout"),
        ({}, {"request_timeout": SOON}, False, 2, "request_overall_timeout"),
        ({"max_stream_duration": {"max_stream_duration": SOON}}, {}, False, 4, "max_duration_timeout"),
        (
            {},
            {"common_http_protocol_options": {"max_stream_duration": SOON}},
            True,
            4,
            "max_duration_timeout",
        ),
        ({"retry_policy": {"per_try_timeout": SOON}}, {}, True, 14, "upstream_per_try_timeout"),
        ({"max_grpc_timeout": SOON}, {}, True, 4, "grpc_timeout"),
    ],
)
def test_a_timeout_answers_the_client_and_cancels_the_backend(action, manager, end, status, reason):
    with Scripted([ignore]) as backend, start(backend, action, **manager) as proxy:
        assert call(proxy, end).grpc_status == status
        proxy.wait_for_metric("local_replies_total", 1, reason=reason)
        wait_until(lambda: len(backend.resets) == len(backend.requests))


def test_a_timeout_in_mid_response_ends_it_with_trailers():
    with Scripted([begin_response]) as backend, start(backend, {"timeout": "0.5s"}) as proxy:
        response = call(proxy)
        assert (response.body, response.trailers["grpc-status"]) == (grpc_message(b"first"), "14")


def test_timeouts_for_the_response_wait_for_the_end_of_the_request():
    action = {"timeout": "0.02s", "retry_policy": {"per_try_timeout": "0.02s"}}
    with Scripted() as backend, start(backend, action) as proxy:
        assert call(proxy, end=False, grpc_timeout="150m").grpc_status == 4


def test_the_request_timeout_stops_at_the_end_of_the_request():
    with Scripted([ignore]) as backend, start(backend, request_timeout="0.02s") as proxy:
        assert call(proxy, grpc_timeout="150m").grpc_status == 4


def test_traffic_puts_the_idle_timeout_off(backend):
    action = {"idle_timeout": "0.5s", "max_stream_duration": {"max_stream_duration": "0.7s"}}
    with start(backend, action) as proxy, RawClient(proxy.port) as client:
        client.send(frames.headers(1, frames.grpc_request()))
        while not (last := client.expect((frames.HEADERS, frames.DATA), 1)).end:
            client.send(frames.data(1, grpc_message(b"again")))
        assert last.headers["grpc-message"] == "downstream duration timeout"


def test_a_try_that_times_out_is_retried():
    policy = {"retry_on": "reset", "per_try_timeout": "0.3s", "num_retries": 10}
    with Scripted([ignore]) as backend, start(backend, {"retry_policy": policy}) as proxy:
        assert call(proxy, grpc_timeout="60S").grpc_status == 0
        assert backend.resets and time_given_to(backend) < 59.71


def test_grpc_timeout_loses_the_time_spent_in_filters_and_can_expire_there(tmp_path):
    (tmp_path / "slow.py").write_text(_SLOW_FILTER)
    slow = configs.extension("slow", "xds.type.v3.TypedStruct", type_url="test.Slow")
    with (
        Scripted() as backend,
        start(backend, filters=[slow], python_filters=(f"test.Slow={tmp_path}/slow.py",)) as proxy,
    ):
        assert call(proxy, pause="0.1", grpc_timeout="60S").grpc_status == 0
        assert 30 < time_given_to(backend) < 59.91
        assert call(proxy, pause="60", grpc_timeout="30m").grpc_status == 4
        assert len(backend.requests) == 1


def test_a_deadline_cuts_the_wait_between_retries_and_for_a_connection():
    policy = {"retry_on": "unavailable", "retry_back_off": {"base_interval": "1000000s"}}
    with Scripted([scripted.answer(14)]) as backend, start(backend, {"retry_policy": policy}) as proxy:
        assert call(proxy, grpc_timeout="100m").grpc_status == 4
    with Scripted(max_concurrent_streams=0) as backend, start(backend) as proxy:
        assert call(proxy, grpc_timeout="30m").grpc_status == 4


@pytest.mark.parametrize(
    ("action", "asked", "given"),
    [
        ({"max_grpc_timeout": "100s"}, "1H", 100),
        ({"max_grpc_timeout": "0s", "grpc_timeout_offset": "100s"}, "1H", 3500),
        ({"max_stream_duration": {"grpc_timeout_header_max": "100s"}}, "50S", 50),
        ({}, "99999999H", 99999999 * 3600),
    ],
)
def test_a_route_caps_and_offsets_grpc_timeout(action, asked, given):
    with Scripted() as backend, start(backend, action) as proxy:
        assert call(proxy, grpc_timeout=asked).grpc_status == 0
        assert given - 20 < time_given_to(backend) <= given


def test_a_grpc_timeout_that_config_sets_is_not_put_back():
    header = {
        "header": {"key": "grpc-timeout", "value": "50S"},
        "append_action": "OVERWRITE_IF_EXISTS_OR_ADD",
    }
    with (
        Scripted([scripted.refuse] * 3) as backend,
        start(backend, route={"request_headers_to_add": [header]}) as proxy,
    ):
        assert call(proxy, grpc_timeout="1H").grpc_status == 0
        assert 30 < time_given_to(backend) < 50


@pytest.mark.parametrize(("limit", "status"), [(None, 14), (20_000, 0)])
def test_a_buffer_limit_can_raise_what_is_kept_for_a_retry(monkeypatch, limit, status):
    monkeypatch.setattr(replay, "MAX_REPLAY_BYTES", 1000)
    fields = {"request_body_buffer_limit": limit} if limit else {}
    with (
        Scripted([scripted.after_data(10_000, scripted.answer(14))]) as backend,
        start(backend, {"retry_policy": {"retry_on": "unavailable"}}, fields) as proxy,
        RawClient(proxy.port) as client,
    ):
        client.request(1, body=grpc_message(bytes(10_000)))
        assert client.response(1).grpc_status == status
