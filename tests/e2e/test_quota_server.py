import signal

import grpc
import pytest
import yaml
from envoy.service.rate_limit_quota.v3.rlqs_pb2 import RateLimitQuotaResponse, RateLimitQuotaUsageReports

from filters.rate_limit.quota.stream import METHOD
from tests.support.backend import OpenStream, channel_to, unary
from tests.support.examples import EXAMPLES, load_example
from tests.support.processes import PROXIES, matchgate
from tests.support.ratelimit import run_quota_server, run_redis
from tests.support.waiting import free_port, wait_until

LIMITS = {"rebalance_interval": "0.1s", "limits": [{"requests": 1000}]}


@pytest.fixture(scope="module")
def port():
    limits = yaml.safe_load((EXAMPLES / "quota_server" / "limits.yaml").read_text())
    with run_quota_server(limits, port := free_port()):
        yield port


def subscribe(channel, **id):
    stream = OpenStream(channel, METHOD.decode())
    usage = {"bucket_id": {"bucket": id}}
    stream.send(RateLimitQuotaUsageReports(domain="shop", bucket_quota_usages=[usage]).SerializeToString())
    return stream


def next_burst(stream):
    [action] = RateLimitQuotaResponse.FromString(stream.receive()).bucket_action
    return action.quota_assignment_action.rate_limit_strategy.token_bucket.max_tokens


@pytest.mark.parametrize("proxy", PROXIES)
def test_the_examples(proxy, port, backend):
    front = free_port()
    config = load_example("quota", {10000: front, 50051: backend.port, 50052: port})
    with PROXIES[proxy](config), channel_to(front) as channel:

        def status(tenant):
            return unary(channel, metadata={"x-tenant": tenant}).status

        wait_until(lambda: status("suspended") == "RESOURCE_EXHAUSTED")
        wait_until(lambda: status(proxy) == "RESOURCE_EXHAUSTED")
        # Its burst of 20, and the few that passed before the assignment came.
        assert 20 <= sum(call.header("x-tenant") == proxy for call in backend.calls) < 200
        assert status(f"another for {proxy}") == "OK"


@pytest.mark.parametrize("message", [b"\xff\xff", b""])
def test_a_bad_report_ends_only_its_own_stream(port, message):
    with channel_to(port) as channel:
        bad = OpenStream(channel, METHOD.decode())
        bad.send(message)
        assert bad.finish() == "INVALID_ARGUMENT"
        good = subscribe(channel, tenant=f"after {len(message)}")
        assert (next_burst(good), good.finish()) == (20, "OK")


def test_two_replicas_share_a_limit_and_one_takes_over_after_a_sigterm():
    redis_port, ports = free_port(), (free_port(), free_port())
    flags = ("--redis", f"redis://127.0.0.1:{redis_port}")
    with (
        run_redis(redis_port),
        run_quota_server(LIMITS, ports[0], *flags) as stopping,
        run_quota_server(LIMITS, ports[1], *flags),
        channel_to(ports[0]) as one,
        channel_to(ports[1]) as two,
    ):
        first, second = subscribe(one, name="all"), subscribe(two, name="all")
        for stream in (first, second):
            wait_until(lambda stream=stream: 490 <= next_burst(stream) <= 510)
        stopping.popen.send_signal(signal.SIGTERM)
        assert (stopping.popen.wait(30), first.call.code()) == (0, grpc.StatusCode.UNAVAILABLE)
        assert "Traceback" not in stopping.log
        wait_until(lambda: next_burst(second) == 1000)


def test_mistakes_on_the_command_line(tmp_path, port):
    good, bad = EXAMPLES / "quota_server" / "limits.yaml", tmp_path / "bad.yaml"
    bad.write_text("limits:\n- per: 1s\n")
    for arguments, code, text in [
        ([good, "--check"], 0, "limits.yaml: valid"),
        ([bad], 1, "bad.yaml:2: limits[0].requests: this field is required"),
        ([good, "--listen", "8080"], 2, "expected HOST:PORT"),
        ([good, "--listen", f"127.0.0.1:{port}"], 1, "cannot listen on"),
        ([good, "--redis", "nonsense"], 2, "expected redis://"),
    ]:
        result = matchgate("quota-server", "-c", *arguments)
        output = result.stdout + result.stderr
        assert (result.returncode, text in output, "Traceback" in output) == (code, True, False), output
