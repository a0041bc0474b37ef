import re

import pytest

from filters.cel.expression import compile_text
from filters.core.base.call import Call
from filters.core.chain.context import Options
from filters.core.reading.errors import Where
from tests.support.fakes import grpc_headers


def warnings(text, result="bool", profile="envoy"):
    where = Where("rule")
    compile_text(re.sub(r"\bH\b", "request.headers", text), where, Options(profile), result=result)
    return [warning.cause for warning in where.warnings]


@pytest.mark.parametrize(
    "text",
    [
        "H['x'] == 'a'",
        "H.x != 'a'",
        "request['headers']['x'] == 'a'",
        "request['headers'].x == 'a'",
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
        "'referer' in request && request['referer'] == 'a'",
        "'x' in request['headers'] && H['x'] == 'a'",
        "H[':path'] == request.host && H['host'] == request.id",
    ],
)
def test_a_guarded_header_gets_none(text):
    assert warnings(text) == []


def test_a_header_read_as_an_attribute_is_guarded_with_has():
    assert warnings("request.referer == 'a'")[0].endswith("guard it with: has(request.referer) && ...")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("request.time > timestamp('2020-01-01')", "'2020-01-01' is not an RFC 3339 timestamp"),
        ("request.time.getHours('Europe/Pariss') > 8", "unknown time zone 'Europe/Pariss'"),
        ("int('a') == 1", "cannot convert 'a' to int"),
    ],
)
def test_a_part_that_can_only_fail_loads_with_a_warning(text, cause):
    assert warnings(text) == [f"a part of this expression fails whenever it is reached: {cause}"]


def test_a_known_time_zone_gets_no_warning():
    assert warnings("request.time.getHours('Europe/Paris') > request.time.getFullYear('-08:00')") == []


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("request.scheme == 'https'", "gRPC never sets request.scheme"),
        ("H['TE'] == 'trailers'", "gRPC does not show the header 'te'"),
        ("':scheme' in H", "gRPC does not show the header ':scheme'"),
    ],
)
def test_what_grpc_never_has_gets_a_warning_in_its_profile(text, said):
    (warning,) = warnings(text, profile="grpc")
    assert warning.startswith(said)
    assert warnings(text.replace("H['TE']", "H[':path']")) == []


@pytest.mark.parametrize(
    "text",
    ["'te' in H", "has(H.te)", "(true ? 'TE' : '') in H", "':scheme' in H", "'te' in dyn(request).headers"],
)
def test_grpc_hides_headers_however_they_are_asked_for(text):
    call, text = Call(grpc_headers(headers={"te": "trailers"})), text.replace("H", "request.headers")
    assert compile_text(text, Where(), Options()).evaluate(call) is True
    assert compile_text(text, Where(), Options("grpc")).evaluate(call) is False


def test_a_hidden_header_is_no_guard_and_no_input():
    expression = compile_text("request.headers['te'] == 'a'", Where(), Options("grpc"))
    assert expression.guards == [[]]
    assert expression.inputs(Call(grpc_headers())) == {"request.headers['te']": None}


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
        ("request['headers']['x'] == 'a'", [(b"x", "exact", b"a")]),
        ("request.path.endsWith('/Get')", [(b":path", "suffix", b"/Get")]),
        ("request.url_path.endsWith('/Get')", []),
        ("!(request.path == '/p')", []),
        ("request.path != '/p'", []),
        ("'/p'.startsWith(request.path)", []),
        ("request.path == request.host", []),
    ],
)
def test_guards(text, guards):
    assert compile_text(text, Where(), Options()).guards == [guards]


def test_each_operand_of_an_or_has_guards_of_its_own():
    expression = compile_text("request.path == '/p' || (true || request.host == 'a')", Where(), Options())
    assert expression.guards == [[(b":path", "exact", b"/p")], [], [(b":authority", "exact", b"a")]]


def test_inputs_are_what_the_expression_reads():
    text = "request.headers['X-A'] == request.path || 'x-b' in request.headers || source.port > 1"
    assert compile_text(text, Where(), Options()).inputs(Call(grpc_headers(headers={"x-a": "1"}))) == {
        "request.headers['x-a']": "1",
        "request.path": "/test.Echo/Say",
        "request.headers['x-b']": None,
        "source.port": "0",
    }
