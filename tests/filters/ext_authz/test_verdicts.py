import asyncio

import pytest

from filters.core.base.framing import frame
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.chain.api import Filter
from filters.core.reading.errors import ConfigError
from filters.ext_authz.answers import MAX_CHANGES
from filters.ext_authz.grpc_check import MAX_REMEMBERED_REPLIES
from tests.support.authz import allow, check_response, deny, ext_authz, option, per_route
from tests.support.fakes import FakeServices, build_filter, new_context, start_call
from tests.support.waiting import settle

FAIL_OPEN = {"failure_mode_allow": True, "failure_mode_allow_header_add": True}
MARK = "x-envoy-auth-failure-mode-allowed"


async def checked(*replies, status=Status.OK, headers=(), before=None, **config):
    services = FakeServices()
    context = new_context(services)
    call = start_call(before, build_filter(ext_authz(**config), context), headers=headers)
    for reply in replies:
        services.streams[0].answer(reply)
    services.streams[0].close(status)
    await settle()
    call.counts = {
        dict(s.labels).get("outcome", "rejected"): s.value for s in context.metrics.samples() if s.value
    }
    return call


def refusal(call):
    assert call.backend.headers is None
    return Status(int(call.client.headers["grpc-status"])).name


async def test_the_body_waits_for_the_verdict_and_no_task_is_made():
    services = FakeServices()
    call = start_call(build_filter(ext_authz(), new_context(services)))
    call.on_request_data(frame(b"hi"), True)
    assert (call.backend.headers, len(asyncio.all_tasks())) == (None, 1)
    services.streams[0].answer(allow())
    services.streams[0].close()
    await settle()
    assert (call.backend.body, call.backend.ended) == (frame(b"hi"), True)


async def test_cancelling_a_call_cancels_its_check():
    services = FakeServices()
    start_call(build_filter(ext_authz(), new_context(services))).finish()
    assert services.streams[0].cancelled


@pytest.mark.parametrize(
    "reply",
    [
        deny(),
        deny(code=14),
        deny(code=-1),
        deny(code=0, body="the status was left out"),
        deny(status={"code": 100}),
        deny(status={"code": 9999}),
        deny(
            headers=[option("bad name", "1"), option("a", "b\r\n"), option("", ""), option(":status", "200")]
        ),
        deny(headers=[option("grpc-status", "0")]),
        deny(headers=[option("connection", "close")] * (MAX_CHANGES + 1)),
        deny(body="é").replace("é".encode(), b"\xff\xff"),
        check_response(status={"code": 7, "message": "é"}).replace("é".encode(), b"\xff\xff"),
        check_response(status={"code": 7}, ok_response={}),
    ],
    ids=lambda reply: reply[:24].hex(),
)
@pytest.mark.parametrize(("extra", "status"), [([], "OK"), ([], "UNAVAILABLE"), ([allow()], "OK")])
async def test_a_denial_never_fails_open(reply, extra, status):
    call = await checked(reply, *extra, status=Status[status], **FAIL_OPEN)
    assert (refusal(call), call.counts) == ("PERMISSION_DENIED", {"denied": 1})
    assert list(call.client.headers)[:3] == [":status", "content-type", "grpc-status"]
    assert set(list(call.client.headers)[3:]) <= {"grpc-message"}


@pytest.mark.parametrize(
    ("replies", "status"),
    [
        ([], "UNAVAILABLE"),
        ([], "DEADLINE_EXCEEDED"),
        ([], "OK"),
        ([b"\xff\xff"], "OK"),
        ([allow(), allow()], "OK"),
        ([allow()], "INTERNAL"),
        ([check_response(status={"code": 13}, error_response={})], "OK"),
    ],
)
async def test_an_outage_follows_the_failure_mode(replies, status):
    call = await checked(*replies, status=Status[status], **FAIL_OPEN)
    assert (call.backend.headers[MARK], call.counts) == ("true", {"failed_open": 1})
    call = await checked(*replies, status=Status[status], failure_mode_allow=True)
    assert MARK not in call.backend.headers
    call = await checked(*replies, status=Status[status], status_on_error={"code": 503})
    assert (refusal(call), call.counts) == ("UNAVAILABLE", {"error": 1})


@pytest.mark.parametrize(
    "status",
    [
        *("RESOURCE_EXHAUSTED", "OUT_OF_RANGE", "INVALID_ARGUMENT", "DATA_LOSS"),
        *("PERMISSION_DENIED", "UNAUTHENTICATED", "NOT_FOUND", "FAILED_PRECONDITION"),
    ],
)
async def test_a_server_that_turns_down_the_request_is_no_outage(status):
    assert refusal(await checked(status=Status[status], **FAIL_OPEN)) == "PERMISSION_DENIED"


@pytest.mark.parametrize("status", ["UNKNOWN", "INTERNAL", "DEADLINE_EXCEEDED", "UNAVAILABLE"])
async def test_a_large_check_fails_open_only_if_the_server_is_unavailable(status):
    call = await checked(status=Status[status], headers={"x-big": "v" * 20_000}, **FAIL_OPEN)
    assert (call.backend.headers is not None) == (status == "UNAVAILABLE")


async def test_a_reply_spoilt_by_the_bytes_that_it_echoes_is_no_outage():
    reply = allow(headers=[option("x-user", "é")]).replace("é".encode(), b"\xff\xff")
    assert refusal(await checked(reply, **FAIL_OPEN)) == "PERMISSION_DENIED"


@pytest.mark.parametrize(
    "changes",
    [
        {"headers": [option("x-user", "a\nb")]},
        {"headers": [option(":path", "no-slash")]},
        {"headers": [option(":nope", "a")]},
        {"response_headers_to_add": [option("bad name", "a")]},
        {"headers_to_remove": ["a"] * (MAX_CHANGES + 1)},
    ],
)
async def test_a_change_that_cannot_be_made_ends_the_call(changes):
    call = await checked(allow(**changes), **FAIL_OPEN)
    assert (refusal(call), call.counts) == ("UNKNOWN", {"invalid": 1})


async def test_changes_that_are_skipped_encoded_or_raw():
    raw = {"header": {"key": "x-raw", "raw_value": "/w=="}}
    headers = [option("content-length", "1"), option("connection", "a"), option("x-envoy-a", "1"), raw]
    reply = allow(headers=headers, query_parameters_to_set=[{"key": "a", "value": "b c&d"}])
    call = await checked(reply, decoder_header_mutation_rules={})
    assert call.backend.headers.items()[6:] == [("x-raw", "\udcff")]
    assert call.backend.headers[":path"] == "/test.Echo/Say"
    assert call.counts == {"allowed": 1, "rejected": 1}

    plain_http = Filter()
    plain_http.on_request_headers = lambda call: setattr(call, "is_grpc", False)
    call = await checked(reply, before=plain_http)
    assert call.backend.headers[":path"] == "/test.Echo/Say?a=b%20c%26d"
    assert (await checked(reply, before=plain_http, validate_mutations=True)).local_reply.http_status == 500


@pytest.mark.parametrize("wanted", [True, False])
async def test_metadata_can_turn_the_filter_on(wanted):
    before, services = Filter(), FakeServices()
    before.on_request_headers = lambda call: call.metadata.update(mine={"check": wanted})
    matcher = {"filter": "mine", "path": [{"key": "check"}], "value": {"bool_match": True}}
    call = start_call(before, build_filter(ext_authz(filter_enabled_metadata=matcher), new_context(services)))
    assert (len(services.streams), call.backend.headers is None) == (wanted, wanted)


async def test_a_forged_failure_mark_goes_but_an_earlier_filters_stays():
    assert MARK not in (await checked(allow(), headers={MARK: "true"})).backend.headers
    off = build_filter(ext_authz(**FAIL_OPEN), overrides=[per_route(disabled=True)])
    assert MARK not in start_call(off, headers={MARK: "true"}).backend.headers

    services = FakeServices()
    call = start_call(build_filter(ext_authz(**FAIL_OPEN), new_context(services)), off)
    services.streams[0].close(Status.UNAVAILABLE)
    await settle()
    assert call.backend.headers[MARK] == "true"


@pytest.mark.parametrize("ingest", [True, False])
async def test_dynamic_metadata(ingest):
    values = {"user": "ann", "roles": ["a", {"b": None}], "level": 2}
    call = await checked(check_response(dynamic_metadata=values), enable_dynamic_metadata_ingestion=ingest)
    assert call.metadata == ({"envoy.filters.http.ext_authz": values} if ingest else {})


@pytest.mark.parametrize("enforce", [True, False])
async def test_response_header_limits(enforce):
    many = [option(f"x-{at}", "1") for at in range(150)]
    call = await checked(allow(response_headers_to_add=many), enforce_response_header_limits=enforce)
    call.on_response_headers(Headers.of({":status": "200"}), False)
    assert ("x-149" in call.client.headers, call.client.ended) == (not enforce, enforce)
    call = await checked(deny(headers=many), enforce_response_header_limits=enforce)
    assert ("x-149" in call.client.headers, refusal(call)) == (not enforce, "PERMISSION_DENIED")


async def test_an_outage_does_not_flood_the_log(caplog):
    services = FakeServices()
    authz = build_filter(ext_authz(), new_context(services))
    for _ in range(5):
        start_call(authz)
        services.streams[-1].close(Status.UNAVAILABLE, "no connection")
    assert ["no connection" in message for message in caplog.messages] == [True]


def test_the_replies_that_are_remembered_are_bounded():
    replies = build_filter(ext_authz()).check.service.replies
    for user in range(MAX_REMEMBERED_REPLIES + 10):
        assert replies[allow(headers=[option("u", str(user))])].request_changes[0][2] == b"%d" % user
    assert replies[deny(body="x" * 1000)].reply.body == b"x" * 1000
    assert len(replies) == 10


def test_explain_names_the_server_and_calls_none():
    services = FakeServices()
    [step] = build_filter(ext_authz(), new_context(services)).explain(start_call())
    assert (step.facts["cluster"], services.streams) == ("authz", [])


BODY = {"max_request_bytes": 1}


@pytest.mark.parametrize(
    ("config", "override", "problem"),
    [
        ({"grpc_service": None}, None, "typed_config: one of grpc_service and http_service"),
        ({"transport_api_version": "V2"}, None, "transport_api_version: only V3"),
        ({"status_on_error": {}}, None, "status_on_error.code: 0 is not a final"),
        ({"with_request_body": {}}, None, "max_request_bytes: this must be greater than 0"),
        ({"allowed_headers": {}}, None, "allowed_headers.patterns: at least one"),
        ({"deny_at_disable": {}}, None, "deny_at_disable.default_value: this field is required"),
        ({"bootstrap_metadata_labels_key": "a"}, None, "bootstrap_metadata_labels_key: Matchgate does not"),
        ({"http_service": {"server_uri": {"uri": "a"}}}, None, "server_uri.cluster: this field is required"),
        ({"http_service": {"path_prefix": "a"}}, None, "path_prefix: a path prefix must start"),
        ({}, {}, r"override\[0\]: one of disabled and check_settings"),
        (
            {},
            {"check_settings": {"disable_request_body_buffering": True, "with_request_body": BODY}},
            "not both",
        ),
    ],
)
def test_bad_config(config, override, problem):
    with pytest.raises(ConfigError, match=problem):
        build_filter(ext_authz(**config), overrides=[] if override is None else [per_route(**override)])
