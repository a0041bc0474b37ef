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
