"""What is encoded by hand is what protobuf would encode."""

import random

from envoy.config.core.v3.base_pb2 import HeaderMap
from envoy.extensions.filters.http.ext_authz.v3.ext_authz_pb2 import ExtAuthz
from envoy.service.auth.v3.external_auth_pb2 import CheckRequest

from filters.core.base.header_messages import header_map
from filters.ext_authz.check_request import CheckRequests, encode_extensions
from filters.ext_authz.service import HeaderChoice
from tests.support.fakes import start_call

SIZES = [0, 1, 110, 120, 127, 128, 300, 16_380, 16_384]


def random_calls():
    pick = random.Random(1)
    for _ in range(100):
        names = pick.choices(["a", "b", "hidden", "n" * 130], k=pick.randrange(5))
        call = start_call(headers=[(name, "v" * pick.choice(SIZES)) for name in names])
        call.start_time = 1_700_000_000 + pick.choice([0, pick.random()])
        yield call


def test_a_check(monkeypatch):
    extensions = encode_extensions({"zone": "a"})
    for call in random_calls():
        requests = CheckRequests(ExtAuthz(), HeaderChoice(None, b"hidden".__eq__, False))
        # The first check meets new names, which leaves it to protobuf.
        plain = CheckRequest.FromString(requests.encode(call, None, extensions))
        monkeypatch.setattr(requests, "_encode_any", None)
        quick = CheckRequest.FromString(requests.encode(call, None, extensions))
        assert int(quick.attributes.request.http.id) > int(plain.attributes.request.http.id)
        quick.attributes.request.http.id = plain.attributes.request.http.id
        assert quick == plain


def test_a_header_map():
    for call in random_calls():
        fields = [*call.request_headers.fields, (b"raw", b"\xff", False)]
        wanted = [{"key": name, "raw_value": value} for name, value, _ in fields if name != b"hidden"]
        assert HeaderMap.FromString(header_map(fields, b"hidden".__ne__)) == HeaderMap(headers=wanted)
