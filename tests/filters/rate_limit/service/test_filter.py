import asyncio

import pytest
from envoy.service.ratelimit.v3.rls_pb2 import RateLimitRequest

from filters.core.base.call import Call
from filters.core.base.channel import UnaryCall
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.reading.errors import ConfigError
from tests.support.fakes import build_filter, grpc_headers, new_context, start_call
from tests.support.ratelimit import from_header, generic, global_limit, global_override, rule, verdict
from tests.support.waiting import settle


class Rig:
    def __init__(self, **fields):
        self.context = new_context()
        self.streams = self.context.environment.services.streams
        fields.setdefault("rate_limits", [rule(from_header("user"))])
        self.filter = build_filter(global_limit(**fields), self.context)

    def call(self, user="ann", **headers):
        return start_call(self.filter, headers={"user": user, **headers})

    async def answer(self, *messages, status=Status.OK, at=-1):
        for message in messages:
            self.streams[at].answer(message)
        self.streams[at].close(status)
        await settle()

    def request(self, at=-1):
        return RateLimitRequest.FromString(self.streams[at].sent[0])

    def count(self, outcome):
        return self.context.metrics.total("matchgate_global_ratelimit_calls_total", outcome=outcome)


async def test_a_check_holds_the_call_without_a_task():
    rig = Rig()
    assert isinstance(rig.filter.on_request_headers(start_call(headers={"user": "ann"})), UnaryCall)
    call = rig.call()
    assert (call.backend.headers, len(asyncio.all_tasks())) == (None, 1)
    await rig.answer(verdict())
    assert (call.backend.headers["user"], rig.count("allowed")) == ("ann", 1)


async def test_answers_out_of_order_reach_their_own_calls():
    rig = Rig()
    first, second = rig.call("first"), rig.call("second")
    await rig.answer(verdict("OVER_LIMIT"), at=1)
    assert (first.finished, second.local_reply.http_status) == (False, 429)
    await rig.answer(verdict(), at=0)
    assert (first.local_reply, first.backend.headers["user"]) == (None, "first")


async def test_cancelling_a_call_cancels_its_check():
    rig = Rig()
    rig.call().finish()
    await settle()
    assert rig.streams[0].cancelled


@pytest.mark.parametrize("deny", [False, True])
@pytest.mark.parametrize(
    ("messages", "status"),
    [
        ([], Status.UNAVAILABLE),
        ([], Status.DEADLINE_EXCEEDED),
        ([], Status.OK),
        ([b"\xff\xff"], Status.OK),
        ([b""], Status.OK),
        ([b"\x08\x09"], Status.OK),
        ([verdict()], Status.INTERNAL),
        ([verdict(), verdict()], Status.OK),
    ],
)
async def test_a_failed_check_follows_the_failure_mode(messages, status, deny):
    rig = Rig(failure_mode_deny=deny)
    call = rig.call()
    await rig.answer(*messages, status=status)
    assert (call.backend.headers is None, rig.count("error_refused" if deny else "error_allowed")) == (
        deny,
        1,
    )
    assert (call.local_reply and call.local_reply.http_status) == (500 if deny else None)


async def test_bad_headers_and_metadata_from_the_service_do_not_change_its_verdict():
    pairs = [
        (":path", "/x"),
        ("Host", "h"),
        ("a b", "c"),
        ("x", "\n"),
        ("", ""),
        ("content-length", "1"),
        ("Good", "1"),
    ]
    headers = [{"key": key, "value": value} for key, value in pairs]
    fields = {"response_headers_to_add": headers, "request_headers_to_add": headers}
    fields["statuses"] = [{"current_limit": {"name": "\n", "unit": "SECOND"}}]
    fields["dynamic_metadata"] = {"n": float("nan")}
    rig = Rig(enable_x_ratelimit_headers="DRAFT_VERSION_03")
    allowed, refused = rig.call(), rig.call()
    await rig.answer(verdict(**fields), at=0)
    await rig.answer(verdict("OVER_LIMIT", **fields), at=1)
    assert allowed.backend.headers.items() == grpc_headers(headers={"user": "ann", "good": "1"}).items()
    assert (refused.client.headers["grpc-status"], refused.client.headers["good"]) == ("14", "1")


async def test_bytes_outside_utf8_are_escaped_and_still_checked():
    rig = Rig()
    rig.call(b"\xffann")
    assert rig.request().descriptors[0].entries[0].value == "\\xffann"


async def test_metadata_from_one_check_can_override_the_limit_of_the_next():
    key = {"key": "envoy.filters.http.ratelimit", "path": [{"key": "plan"}]}
    rig = Rig(rate_limits=[rule(generic("a"), limit={"dynamic_metadata": {"metadata_key": key}})])
    for unit, expected in (("MINUTE", (42, 2)), ("FORTNIGHT", (0, 0))):
        start_call(rig.filter, rig.filter)
        assert not rig.request().descriptors[0].HasField("limit")
        await rig.answer(verdict(dynamic_metadata={"plan": {"requests_per_unit": 42, "unit": unit}}))
        limit = rig.request().descriptors[0].limit
        assert (limit.requests_per_unit, limit.unit) == expected


async def test_a_report_at_the_end_of_a_call_is_bounded_in_time_and_awaited_by_nobody():
    rig = Rig(
        timeout="0s",
        rate_limits=[rule(generic("a"), apply_on_stream_done=True, hits_addend={"format": "%RESP(cost)%"})],
    )
    call = rig.call()
    assert not rig.streams
    call.on_response_headers(Headers.of({":status": "200", "cost": "7"}), True)
    assert (rig.request().descriptors[0].hits_addend.value, rig.streams[0].timeout) == (7, 10)
    await rig.answer(status=Status.UNAVAILABLE)
    assert rig.count("error_allowed") == 0


@pytest.mark.parametrize(
    ("own", "of_service", "timeout"),
    [(None, None, 0.02), (None, "2s", 2), ("3s", "2s", 3), ("0s", None, None)],
)
async def test_timeouts(own, of_service, timeout):
    service = {"grpc_service": {"envoy_grpc": {"cluster_name": "ratelimit"}, "timeout": of_service}}
    rig = Rig(timeout=own, rate_limit_service=service)
    rig.call()
    assert rig.streams[0].timeout == timeout


@pytest.mark.parametrize(("kind", "checks"), [("internal", [1, 1]), ("external", [0, 1]), ("both", [1, 2])])
async def test_request_type(kind, checks):
    rig, seen = Rig(request_type=kind), []
    for headers in ({"x-envoy-internal": "true"}, {}):
        rig.call(**headers)
        seen.append(len(rig.streams))
    assert seen == checks


def test_explain_calls_no_server():
    rig = Rig()
    [step] = rig.filter.explain(Call(grpc_headers(headers={"user": "ann"})))
    assert (step.text, rig.streams) == ("would ask about user='ann' in domain 'shop'", [])


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"domain": ""}, "domain: this field is required"),
        ({"rate_limit_service": None}, "rate_limit_service: this field is required"),
        ({"rate_limit_service": {}}, "rate_limit_service.grpc_service: this field is required"),
        ({"request_type": "all"}, "request_type: this must be internal, external or both"),
        ({"timeout": "-1s"}, "timeout: a duration cannot be negative"),
        ({"status_on_error": {}}, "status_on_error.code: 0 is not a known"),
        ({"rate_limits": [rule(generic("a"), stage=1)]}, "rate_limits[0]: stage and disable_key work only"),
    ],
)
def test_bad_config(fields, error):
    with pytest.raises(ConfigError) as raised:
        build_filter(global_limit(**fields))
    assert f"typed_config.{error}" in str(raised.value)


def test_an_unimplemented_override_option_is_rejected():
    with pytest.raises(ConfigError, match="override_option: Matchgate does not support"):
        build_filter(global_limit(), overrides=[global_override(override_option="INCLUDE_POLICY")])
