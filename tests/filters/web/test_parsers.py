import base64

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from filters.core.base.framing import frame
from filters.web.transcoder.templates import Paths, parse_template
from tests.filters.web.checks import check_base64, check_edges, check_template

SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)
cuts = st.lists(st.integers(0, 40), max_size=6).map(sorted)


def split(data, places):
    return [data[start:stop] for start, stop in zip([0, *places], [*places, None], strict=True)]


def joined(*options):
    return st.lists(st.sampled_from(options), min_size=1, max_size=4).map("".join)


@SEEDED
@given(st.lists(st.binary(max_size=7).map(base64.b64encode) | st.sampled_from([b"=", b"A", b"*AAA"])), cuts)
def test_base64_in_any_split_and_with_padding_inside(runs, places):
    check_base64(split(b"".join(runs), places))


@SEEDED
@given(st.lists(st.binary(max_size=7).map(frame)), cuts)
def test_the_ends_of_messages_in_any_split(frames, places):
    check_edges(split(b"".join(frames), places))


@SEEDED
@given(joined("/a", "/*", "/**", "/{x}", "/{y=a/*}", "/{z=**}", ":v"), joined("/a", "/b", "/", ":v"))
def test_a_template_fits_what_its_regex_does(template, path):
    check_template(template, b"/a" + path.encode())


@pytest.mark.parametrize("text", ["", "a", "/a//b", "/{a", "/{a={b}}", "/**/*", "/a:", "/a?b", "/a" * 101])
def test_a_bad_template_is_refused(text):
    with pytest.raises(ValueError):
        parse_template(text)


def test_the_most_literal_template_wins_and_a_dead_end_is_left():
    paths = Paths()
    for text in ("/**", "/a/*/c", "/a/b", "/a/*"):
        paths.add(b"*", parse_template(text), text)
    found = [paths.find(b"PUT", path)[0] for path in (b"/a/b", b"/a/x", b"/a/b/c", b"/a/b/d")]
    assert found == ["/a/b", "/a/*", "/a/*/c", "/**"]
