import pytest
from envoy.config.accesslog.v3.accesslog_pb2 import AccessLogFilter
from google.protobuf.json_format import ParseDict

from filters.core.base.verdict import Reply
from filters.core.reading.errors import Where
from filters.formats.log_filters import read_log_filter
from tests.support.fakes import start_call


def took(op, milliseconds):
    return {"duration_filter": {"comparison": {"op": op, "value": {"default_value": milliseconds}}}}


@pytest.mark.parametrize(
    ("config", "is_logged"),
    [
        (took("GE", 1000_000), True),
        (took("GE", 2000_000), False),
        ({"or_filter": {"filters": [took("LE", 1), took("GE", 1)]}}, True),
        ({"and_filter": {"filters": [took("LE", 1), took("GE", 1)]}}, False),
        ({"status_code_filter": {"comparison": {"op": "EQ", "value": {"default_value": 200}}}}, True),
        ({"grpc_status_filter": {"statuses": ["UNIMPLEMENTED"]}}, True),
        ({"grpc_status_filter": {"statuses": ["UNIMPLEMENTED"], "exclude": True}}, False),
        ({"response_flag_filter": {}}, True),
        ({"response_flag_filter": {"flags": ["UH"]}}, False),
    ],
)
def test_a_slow_call_without_a_route(config, is_logged):
    call = start_call()
    call.record.started -= 1500
    call.reply(Reply(404, reason="route_not_found"))
    assert read_log_filter(ParseDict(config, AccessLogFilter()), Where())(call) is is_logged
