import pytest

from filters.core.base.headers import Headers
from filters.core.reading.errors import ConfigError
from tests.support import matchers as m
from tests.support.fakes import build_filter, start_call


def build(**mutations):
    return build_filter(m.mutation(**mutations)["typed_config"])


def test_trailers_are_changed_in_both_directions_and_bodies_pass():
    changes = [m.add_header("new", "%REQ(x)%"), {"remove": "Old"}]
    call = start_call(
        build(request_trailers_mutations=changes, response_trailers_mutations=changes), headers={"x": "1"}
    )
    call.on_request_data(b"in", False)
    call.on_request_trailers(Headers.of({"old": "1"}))
    call.on_response_headers(Headers.of({":status": "200"}), False)
    call.on_response_data(b"out", False)
    call.on_response_trailers(Headers.of({"old": "1"}))
    assert (call.backend.body, call.client.body) == (b"in", b"out")
    assert call.backend.trailers.items() == call.client.trailers.items() == [("new", "1")]


def test_remove_on_match_spares_pseudo_headers():
    call = start_call(
        build(request_mutations=[{"remove_on_match": {"key_matcher": {"safe_regex": {"regex": ".*"}}}}])
    )
    assert list(call.backend.headers) == [":method", ":scheme", ":path", ":authority"]


def test_an_explanation_changes_the_request_for_later_filters():
    call = m.request({"a": "1"})
    steps = build(request_mutations=[m.add_header("a", "%REQ(te)%"), {"remove": "b"}]).explain(call)
    assert call.request_headers["a"] == "1,trailers"
    assert [step.text for step in steps] == [
        'request headers: add a (a is now "1,trailers")',
        "request headers: remove b (no change)",
    ]


@pytest.mark.parametrize(
    ("mutations", "message"),
    [
        ({"request_mutations": [{}]}, r"request_mutations\[0\]: one of remove"),
        ({"request_mutations": [m.add_header("host", "a")]}, "cannot be changed"),
        ({"response_mutations": [{"remove": ":status"}]}, "cannot be changed"),
        ({"response_mutations": [{"remove_on_match": {}}]}, "key_matcher: one of exact"),
        ({"query_parameter_mutations": [{"remove": "a"}]}, "does not support"),
    ],
)
def test_mistakes(mutations, message):
    with pytest.raises(ConfigError, match=message):
        build(**mutations)


@pytest.mark.parametrize(
    "removal", [{"remove": "Host"}, {"remove_on_match": {"key_matcher": {"exact": "host"}}}]
)
def test_host_can_be_removed_from_a_response(removal):
    call = start_call(build_filter(m.mutation(response_mutations=[removal])["typed_config"]))
    call.on_response_headers(Headers([(b":status", b"200", False), (b"host", b"inner", False)]), True)
    assert call.client.headers.items() == [(":status", "200")]
