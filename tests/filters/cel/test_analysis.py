import pytest

from filters.call import Call
from filters.cel.expression import compile_text
from filters.context import Options
from filters.errors import Where
from tests.support.fakes import grpc_headers


def warnings(text, result="bool"):
    where = Where("rule")
    compile_text(text.replace("H", "request.headers"), where, Options(), result=result)
    return [warning.cause for warning in where.warnings]


@pytest.mark.parametrize(
    "text",
    [
        "H['x'] == 'a'",
        "H.x != 'a'",
        "H['x'] == 'a' || H['X'] == 'b'",
        "'y' in H && H['x'] == 'a'",
        "'x' in H || H['x'] == 'a'",
        "!('x' in H) && H['x'] == 'a'",
        "('x' in H || 'y' in H) && H['x'] == 'a'",
        "'x' in H ? true : H['x'] == 'a'",
        "('x' in H && H['x'] == 'a') || H['x'] == 'b'",
    ],
)
def test_an_unguarded_header_gets_one_warning_that_shows_the_guard(text):
    (warning,) = warnings(text)
    assert warning.startswith("request.headers['x'] is an error when the header is absent")
    assert warning.endswith("guard it with: 'x' in request.headers && ...")


@pytest.mark.parametrize(
    "text",
    [
        "'x' in H && H['x'] == 'a'",
        "H['X'] == 'a' && 'x' in H",
        "has(H.x) && (H['x'] == 'a' || H.x == 'b')",
        "!('x' in H) || H['x'] != 'a'",
        "'x' in H ? H['x'] == 'a' : false",
        "!has(H.x) ? false : H['x'] == 'a'",
        "('x' in H && 'y' in H) && H['x'] == H['y']",
        "has(request.referer) && request.referer == H['referer']",
        "H[':path'] == request.host && H['host'] == request.id",
    ],
)
def test_a_guarded_header_gets_none(text):
    assert warnings(text) == []


def test_a_header_read_as_an_attribute_is_guarded_with_has():
    assert warnings("request.referer == 'a'")[0].endswith("guard it with: has(request.referer) && ...")


def test_a_string_may_depend_on_a_header():
    assert warnings("H['x']", "string") == []


@pytest.mark.parametrize(
    ("text", "guards"),
    [
        ("request.headers['X'] == 'a'", [(b"x", "exact", b"a")]),
        (
            "'a' == request.host && (true && request.path.startsWith('/p'))",
            [(b":authority", "exact", b"a"), (b":path", "prefix", b"/p")],
        ),
        ("request.url_path == '/p'", [(b":path", "prefix", b"/p")]),
        ("request.path == '/p' || true", []),
        ("!(request.path == '/p')", []),
        ("request.path != '/p'", []),
        ("'/p'.startsWith(request.path)", []),
        ("request.path == request.host", []),
    ],
)
def test_guards(text, guards):
    assert compile_text(text, Where(), Options()).guards == tuple(guards)


def test_inputs_are_what_the_expression_reads():
    text = "request.headers['X-A'] == request.path || 'x-b' in request.headers || source.port > 1"
    assert compile_text(text, Where(), Options()).inputs(Call(grpc_headers(headers={"x-a": "1"}))) == {
        "request.headers['x-a']": "1",
        "request.path": "/test.Echo/Say",
        "request.headers['x-b']": None,
        "source.port": "0",
    }
