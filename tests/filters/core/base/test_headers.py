"""Uses that filters written in Python make of headers, and that compiled code could refuse by their types."""

import copy

import pytest

from filters.core.base.headers import Headers


@pytest.mark.parametrize("default", [0, b"", [], "text", None])
def test_a_default_may_be_anything(default):
    assert Headers.of().get("absent", default) is default


def test_pairs_may_be_lists():
    assert Headers.of([["A", "1"], ("a", b"2")]).items() == [("a", "1"), ("a", "2")]


@pytest.mark.parametrize("make_copy", [copy.copy, copy.deepcopy])
def test_a_copy_is_independent(make_copy):
    original = Headers.of({"a": "1"})
    changed = make_copy(original)
    changed.add("a", "2")
    assert (original.items(), changed["a"]) == ([("a", "1")], "1,2")


@pytest.mark.parametrize(
    ("change", "value", "expected"),
    [("add", "gzip", ["trailers"]), ("set", "gzip", []), ("set", "gzip, Trailers", ["trailers"])],
)
def test_te_stays_what_http2_allows(change, value, expected):
    headers = Headers.of({":path": "/", "te": "trailers"})
    getattr(headers, change)("te", value)
    assert headers.get_all("te") == expected


def test_a_joined_field_keeps_the_never_index_mark_and_ends_in_no_space():
    headers = Headers([(b":path", b"/", False), (b"cookie", b"a", False), (b"cookie", b"", True)])
    assert (headers.fields[1:], headers["cookie"]) == ([(b"cookie", b"a;", True)], "a; ")
    assert headers.came_with_repeats
