"""What only Matchgate can be asked. The comparison with Envoy covers each action's ordinary use."""

from types import SimpleNamespace

import pytest
from envoy.config.core.v3.base_pb2 import Metadata
from envoy.config.route.v3.route_components_pb2 import RateLimit
from google.protobuf.json_format import ParseDict

from config.loading.types import import_types_in
from filters.core.base.call import Call, Connection
from filters.core.chain.api import RouteSettings
from filters.core.reading.errors import ConfigError, Where
from filters.rate_limit.common.descriptors import read_route_rules
from tests.support.configs import extension
from tests.support.fakes import grpc_headers, new_context, start_call
from tests.support.ratelimit import from_header, generic, rule

KEY = {"key": "space", "path": [{"key": "a"}, {"key": "b"}]}


def read(config):
    import_types_in(config)
    route = RouteSettings(route_rate_limits=[(ParseDict(config, RateLimit()), Where("limit"))])
    return read_route_rules(route, 0, "OVERRIDE", new_context())[0]


def values(action, call):
    described = read(rule(action)).describe(call)
    return described and described[1]


def expr(text):
    name = "envoy.extensions.rate_limit_descriptors.expr.v3.Descriptor"
    return {"extension": extension("expr", name, descriptor_key="k", text=text)}


@pytest.mark.parametrize(
    ("address", "plain", "masked"),
    [
        ("10.1.2.3", (b"10.1.2.3",), (b"10.1.0.0/16",)),
        ("2001:db8:1:2:3::4", (b"2001:db8:1:2:3::4",), (b"2001:db8:1::/48",)),
        ("/run/proxy.sock", None, None),
        ("", None, None),
    ],
)
def test_addresses(address, plain, masked):
    call = Call(grpc_headers(), Connection(address))
    mask = {"masked_remote_address": {"v4_prefix_mask_len": 16, "v6_prefix_mask_len": 48}}
    assert (values({"remote_address": {}}, call), values(mask, call)) == (plain, masked)


def test_query_parameters():
    call = Call(grpc_headers("/search?q=a&flag&q=b"))

    def parameter(name):
        return values({"query_parameters": {"query_parameter_name": name, "descriptor_key": "k"}}, call)

    def matches(**matcher):
        action = {"query_parameter_value_match": {"descriptor_value": "v", "query_parameters": [matcher]}}
        return values(action, call) is not None

    assert [parameter(name) for name in ("q", "flag", "no")] == [(b"a",), (b"",), None]
    assert matches(name="q", string_match={"exact": "a"}) and not matches(
        name="q", string_match={"exact": "b"}
    )
    assert matches(name="flag") and matches(name="no", present_match=False) and not matches(name="no")


@pytest.mark.parametrize(
    ("held", "value"), [({"a": {"b": "x"}}, b"x"), ({"a": {"b": 1}}, b"d"), ({"a": "b"}, b"d")]
)
@pytest.mark.parametrize("source", ["DYNAMIC", "ROUTE_ENTRY"])
def test_metadata_must_be_a_string(source, held, value):
    metadata = ParseDict({"filter_metadata": {"space": held} if source == "ROUTE_ENTRY" else {}}, Metadata())
    call = start_call(route=SimpleNamespace(metadata=metadata))
    if source == "DYNAMIC":
        call.metadata["space"] = held
    action = {
        "metadata": {"descriptor_key": "k", "metadata_key": KEY, "default_value": "d", "source": source}
    }
    assert values(action, call) == (value,)
    assert values(action, Call(grpc_headers())) == (b"d",)


@pytest.mark.parametrize(
    ("text", "hits"),
    [("3", 3), ("1.9", 1), ("0", 0), *[(t, None) for t in ("-1", "x", "nan", "inf", "1e10")]],
)
def test_hits_from_a_header(text, hits):
    read_hits = read(rule(generic("a"), hits_addend={"format": "%REQ(n)%"})).hits
    assert (read_hits(start_call(headers={"n": text})), read_hits(start_call())) == (hits, None)


@pytest.mark.parametrize(
    ("config", "error"),
    [
        (rule(), "actions: at least one"),
        (rule({}), "actions[0]: an action such as"),
        (rule(from_header("a b")), "actions[0].request_headers.header_name: 'a b' is not a valid"),
        (rule(generic("a"), generic("")), "actions[1].generic_key.descriptor_value: this field is required"),
        (rule({"header_value_match": {"descriptor_value": "v"}}), "actions[0].header_value_match.headers"),
        (rule({"masked_remote_address": {"v4_prefix_mask_len": 33}}), "actions[0].masked_remote_address.v4"),
        (rule({"metadata": {"metadata_key": {"key": "a"}}}), "actions[0].metadata.metadata_key.path"),
        (rule(expr("request.nope")), "actions[0].extension.typed_config.text"),
        (rule(generic("a"), stage=11), "stage: this must be at most 10"),
        (rule(generic("a"), limit={}), "limit.dynamic_metadata.metadata_key.key: this field is required"),
        (rule(generic("a"), hits_addend={}), "hits_addend: exactly one"),
        (rule(generic("a"), hits_addend={"number": 2 * 10**9}), "hits_addend.number: this must be at most"),
        (
            rule(generic("a"), hits_addend={"format": "%REQ(a)%%REQ(b)%"}),
            "hits_addend.format: this must be a",
        ),
    ],
)
def test_bad_config(config, error):
    with pytest.raises(ConfigError) as raised:
        read(config)
    assert f"limit.{error}" in str(raised.value)
