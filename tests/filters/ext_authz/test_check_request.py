from types import SimpleNamespace
from urllib.parse import unquote

import pytest
from envoy.config.core.v3.base_pb2 import Metadata
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest
from google.protobuf.empty_pb2 import Empty
from google.protobuf.unknown_fields import UnknownFieldSet
from hypothesis import given
from hypothesis import strategies as st

from filters.core.base.call import Certificate, Connection
from filters.core.base.headers import Headers
from filters.core.chain.api import Filter
from filters.core.chain.chain import Chain
from filters.core.chain.recording import RecordedCall
from filters.ext_authz import check_request
from tests.support.authz import ext_authz, names, per_route
from tests.support.fakes import FakeServices, build_filter, grpc_headers, new_context, start_call


def sent(config=None, overrides=(), before=None, **options):
    services = FakeServices()
    authz = build_filter(ext_authz(**config or {}), new_context(services), overrides)
    call = start_call(before, authz, **options)
    return CheckRequest.FromString(services.streams[0].sent[0]).attributes, call, services.streams[0]


def encoder(**config):
    requests = build_filter(ext_authz(**config)).check.service.requests

    def encode(fields, connection=None):
        call = RecordedCall(Chain(), Headers(fields), connection=connection)
        return CheckRequest.FromString(requests.encode(call, None, b"")).attributes

    return encode, requests


async def test_a_check_describes_the_request():
    attributes, call, stream = sent(path="/a.B/C", headers=[("x-r", "1"), ("x-r", "2")])
    http = attributes.request.http
    assert (http.method, http.path, http.host, http.scheme) == ("POST", "/a.B/C", "example.test", "http")
    assert (http.protocol, http.headers["x-r"], http.id.isdigit()) == ("HTTP/2", "1,2", True)
    assert attributes.request.time.ToMilliseconds() == int(call.start_time * 1000)
    assert (stream.method, stream.half_closed) == (b"/envoy.service.auth.v3.Authorization/Check", True)


async def test_no_field_occurs_twice_since_some_parsers_do_not_merge():
    overrides = [per_route(check_settings={"context_extensions": {"a": "1"}})]
    _, _, stream = sent({"include_tls_session": True}, overrides)
    [attributes] = UnknownFieldSet(Empty.FromString(stream.sent[0]))
    numbers = [field.field_number for field in UnknownFieldSet(Empty.FromString(attributes.data))]
    assert sorted(numbers) == [1, 2, 4, 10, 11, 12, 13]


@pytest.mark.parametrize(
    ("service", "timeout"), [({}, 0.2), ({"timeout": "3s"}, 3), ({"timeout": "0s"}, None)]
)
async def test_the_timeout_is_the_configured_one_whatever_the_client_asks(service, timeout):
    config = {"grpc_service": {"envoy_grpc": {"cluster_name": "authz"}, **service}}
    _, _, stream = sent(config, headers={"grpc-timeout": "1n"})
    assert (stream.timeout, stream.metadata) == (timeout, ())


@pytest.mark.parametrize("included", [False, True])
async def test_peer_identity(included):
    client = Certificate("CN=c", ("spiffe://a/b",), ("c.test",), pem="-----BEGIN\na+b/c=\n")
    connection = Connection("::1", 5, "/run/proxy", 0, 1, "TLSv1.3", "sni.test", client, Certificate("CN=s"))
    config = {"include_peer_certificate": included, "include_tls_session": included}
    attributes, _, _ = sent(config, connection=connection)
    assert (attributes.source.principal, attributes.destination.principal) == ("spiffe://a/b", "CN=s")
    assert attributes.source.address.socket_address.port_value == 5
    assert attributes.destination.address.pipe.path == "/run/proxy"
    assert unquote(attributes.source.certificate) == (client.pem if included else "")
    assert attributes.tls_session.sni == ("sni.test" if included else "")


async def test_metadata_goes_only_from_the_listed_namespaces():
    before = Filter()
    before.on_request_headers = lambda call: call.metadata.update(a={"k": ["x\udcff"]}, b={"k": 1})
    metadata = Metadata(typed_filter_metadata={"t": {"type_url": "x/y"}, "u": {}})
    metadata.filter_metadata["r"]["k"], metadata.filter_metadata["s"]["k"] = 1, 2
    config = {
        "metadata_context_namespaces": ["a", "absent"],
        "route_metadata_context_namespaces": ["r", "absent"],
        "route_typed_metadata_context_namespaces": ["t", "absent"],
    }
    attributes, _, _ = sent(config, before=before, route=SimpleNamespace(metadata=metadata))
    assert {n: list(s["k"]) for n, s in attributes.metadata_context.filter_metadata.items()} == {"a": ["x!"]}
    assert list(attributes.route_metadata_context.filter_metadata) == ["r"]
    assert list(attributes.route_metadata_context.typed_filter_metadata) == ["t"]


async def test_context_extensions_merge_and_the_most_specific_wins():
    overrides = [
        per_route(check_settings={"context_extensions": {"a": "host", "b": "host"}}),
        per_route(disabled=True),
        per_route(check_settings={"context_extensions": {"b": "route"}}),
    ]
    assert dict(sent(overrides=overrides)[0].context_extensions) == {"a": "host", "b": "route"}


_NAMES = st.sampled_from([b":path", b":authority", b"a", b"secret", b"n" * 200])
_VALUES = st.binary(max_size=8) | st.integers(0, 20_000).map(lambda size: b"v" * size)
_WARM, _ = encoder(disallowed_headers=names("secret"))


@given(st.dictionaries(_NAMES, _VALUES))
def test_any_headers_make_a_request_that_protobuf_reads_back(headers):
    def marked(value):
        text = value.decode(errors="surrogateescape")
        return "".join("!" if "\udc80" <= character <= "\udcff" else character for character in text)

    expected = {name.decode(): marked(value) for name, value in headers.items() if name != b"secret"}
    for _ in range(2):
        http = _WARM([(name, value, False) for name, value in headers.items()]).request.http
        assert (dict(http.headers), http.path) == (expected, expected.get(":path", ""))


def test_what_is_remembered_is_bounded_and_never_mixes_up_connections(monkeypatch):
    monkeypatch.setattr(check_request, "MAX_REMEMBERED_CONNECTIONS", 10)
    monkeypatch.setattr(check_request, "MAX_REMEMBERED_HEADER_BYTES", 10_000)
    encode, requests = encoder()
    for port in range(1, 300):
        attributes = encode(grpc_headers(headers={f"x-{port}": "v"}).fields, Connection(source_port=port))
        assert attributes.source.address.socket_address.port_value == port
        assert len(attributes.request.http.headers) == 7
        assert len(requests._peers) <= 10 and len(requests._names) <= 40
