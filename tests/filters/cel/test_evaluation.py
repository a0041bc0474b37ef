"""Attributes, header bytes, shared code and the cost budget."""

import gc

import pytest

from filters.cel import attributes, parser, template
from filters.cel.environment import Environment
from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_in, compile_text, read_expr
from filters.cel.unparser import show_value
from filters.core.base.call import Call, Certificate, Connection
from filters.core.chain.context import Options
from filters.core.reading.errors import Where
from tests.support.fakes import grpc_headers

ERROR = object()


def value(text, headers=(), path="/a.B/C", connection=None, **options):
    call = Call(grpc_headers(path, headers), connection)
    call.start_time = 1700000000.25
    try:
        return compile_text(text, Where(), Options(**options), result="any").evaluate(call)
    except EvaluationError:
        return ERROR


@pytest.mark.parametrize(
    ("name", "envoy", "grpc"),
    [
        ("path", "/a.B/C?q=1#f", "/a.B/C?q=1#f"),
        ("url_path", "/a.B/C", "/a.B/C?q=1#f"),
        ("query", "q=1", ""),
        ("host", "example.test", "example.test"),
        ("scheme", "http", ERROR),
        ("method", "POST", "POST"),
        ("referer", "r", "r"),
        ("useragent", "u", "u"),
        ("id", "i", "i"),
        ("protocol", "HTTP/2", ERROR),
        ("time", 1700000000_250_000_000, ERROR),
    ],
)
def test_request_attributes(name, envoy, grpc):
    request = {"referer": "r", "user-agent": "u", "x-request-id": "i"}, "/a.B/C?q=1#f"
    for profile, expected in (("envoy", envoy), ("grpc", grpc)):
        for text in (f"request.{name}", f"dyn(request).{name}", f"request['{name}']"):
            assert value(text, *request, profile=profile) == expected
        assert value(f"has(request.{name})", *request, profile=profile) is (expected is not ERROR)


def test_absent_attributes():
    assert (value("request.referer"), value("has(request.referer)")) == (ERROR, False)
    assert (value("request.query"), value("'referer' in request")) == ("", False)
    assert attributes.resolve("request.referer", Call(grpc_headers())) is None


@pytest.mark.parametrize("headers", ["request.headers", "dyn(request).headers"])
def test_headers_are_looked_up_as_in_envoy(headers):
    sent = [("x-a", "1"), ("x-a", "2"), ("x-empty", ""), ("k-bin", "AAE=")]
    assert value(f"{headers}['X-A']", sent) == "1,2"
    assert value(f"{headers}['x-empty']", sent) == ""
    assert value(f"{headers}['k-bin']", sent) == "AAE="
    assert value(f"[{headers}.host, {headers}[':method'], {headers}.te]") == [
        "example.test",
        "POST",
        "trailers",
    ]
    assert value(f"['X-A' in {headers}, 'x-b' in {headers}, has({headers}.te)]", sent) == [True, False, True]
    assert value(f"{headers}['x-b']", sent) is ERROR


def test_connection_attributes():
    peer = Certificate("CN=client", ("spiffe://a", "spiffe://b"), (), "ab12", "A B\n")
    secure = Connection(
        "::1", 5, "10.0.0.1", 443, 9, "TLSv1.3", "shop", peer, Certificate("CN=shop", (), ("shop",))
    )
    assert value("[source, destination, connection]", connection=secure) == [
        {"address": "[::1]:5", "port": 5},
        {"address": "10.0.0.1:443", "port": 443},
        {
            "id": 9,
            "mtls": True,
            "peer_certificate_valid": True,
            "requested_server_name": "shop",
            "tls_version": "TLSv1.3",
            "subject_local_certificate": "CN=shop",
            "dns_san_local_certificate": "shop",
            "subject_peer_certificate": "CN=client",
            "uri_san_peer_certificate": "spiffe://a",
            "sha256_peer_certificate_digest": "ab12",
            "peer_certificate": "A%20B%0A",
        },
    ]
    assert value("connection") == {
        "id": 0,
        "mtls": False,
        "peer_certificate_valid": False,
        "requested_server_name": "",
    }
    assert value("connection.tls_version") is ERROR
    assert value("destination", connection=Connection(destination_address="/run/a")) == {"address": "/run/a"}


@pytest.mark.parametrize(
    "test",
    [
        "H != 'admin'",
        "H > 'admin'",
        "H == H",
        "H.startsWith('admin')",
        "H.endsWith('!')",
        "H.contains('min')",
        "H.matches('^admin.*$')",
        "H.matches(true ? '^admin.!$' : '')",
        "size(H) == 7",
        "!(H in ['a', 'b'])",
        "!(H in {'a': 1})",
        "!(H in request.headers)",
        "!(H in google.protobuf.Struct{fields: {'a': 1.0}})",
        r"bytes(H) == b'admin\xff!'",
        r"H != 'admin\xff!'",
    ],
)
@pytest.mark.parametrize("header", ["request.headers['x']", "dyn(request).headers['x']"])
def test_a_header_outside_utf8_compares_without_error(test, header):
    assert value(test.replace("H", header), {"x": b"admin\xff!"}) is True


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A && false", False),
        ("false && A", False),
        ("A || true", True),
        ("true || A", True),
        ("A && true", ERROR),
        ("false || A", ERROR),
        ("!A", ERROR),
        ("(A || 1 / 0 == 1 || true) && !(A && false)", True),
        ("(true ? true : A) && true", True),
        ("(A ? true : true) && true", ERROR),
        ("request.path == request.headers['absent'] && true", ERROR),
        ("int('a') == 1", ERROR),
        ("int('a') == 1 || true", True),
    ],
)
def test_only_logical_operators_absorb_errors(text, expected):
    assert value(text.replace("A", "(request.headers['absent'] == 'a')")) is expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("([1] + dyn(['a']))[1] + 1", ERROR),
        ("[duration('1s'), null][1] < duration('2s')", ERROR),
        ("(true ? dyn(b'a') : 'a') == 'a'", False),
        ("dyn(b'a').startsWith('a')", ERROR),
        ("dyn(true) in [1]", False),
        ("{true: 'bool', 1: 'int'}[1]", "int"),
        ("0.0 / 0.0 in [0.0 / 0.0]", False),
        ("source.port == 0u && request.path != null && 1u in [1]", True),
        ("int('1_0')", ERROR),
        ("int('٣')", ERROR),
        (f"int('{'0' * 5000}7')", 7),
        (f"int('{'9' * 5000}')", ERROR),
        (r"'\ud83d\ude00'", "😀"),
        ("timestamp('0001-01-01T00:00:00Z').getFullYear('-08:00')", 0),
        ("timestamp('9999-12-31T23:59:59Z').getFullYear('Asia/Tokyo')", 10000),
        ("timestamp(0).getHours('../zoneinfo/UTC')", ERROR),
        ("timestamp(0).getHours('America')", ERROR),
        ("duration('-1.234s').getMilliseconds()", -234),
    ],
    ids=lambda part: str(part)[:40] if part is not ERROR else "error",
)
def test_python_does_not_show_through(text, expected):
    assert value(text, cel_unrestricted=True) == expected


@pytest.mark.parametrize(
    "data",
    ["'", '"""', "\\", "a\nb\r", "') or exit() or ('", "{__import__('os')}", "%s", "\0", "call", "é😀"],
)
def test_text_stays_data(data):
    quoted = show_value(data)
    for text in (quoted, f"{{{quoted}: {quoted}}}[{quoted}]", f"{quoted} in request.headers ? '' : {quoted}"):
        expression = compile_text(text, Where(), Options(), result="string")
        reloaded = read_expr(expression.checked().expr, Where(), Options(), result="string")
        assert (value(text), value(reloaded.text)) == (data, data)
    # A tree can hold names that text cannot.
    expr = (
        compile_text(
            f"[{{{quoted}: 7}}].map(x, x.field)", Where(), Options(cel_unrestricted=True), result="any"
        )
        .checked()
        .expr
    )
    loop = expr.comprehension_expr
    select = loop.loop_step.call_expr.args[1].list_expr.elements[0].select_expr
    loop.iter_var = select.operand.ident_expr.name = select.field = data
    assert read_expr(expr, Where(), Options(cel_unrestricted=True), result="any").evaluate(None) == [7]


def test_expressions_that_differ_in_literals_share_code_but_not_values():
    rules = [
        compile_text(f"request.headers['x-{n}'] == 'v{n}' && {n} > 1", Where(), Options()) for n in (1, 2, 3)
    ]
    assert len({rule.evaluate.__code__ for rule in rules}) == 1
    call = Call(grpc_headers(headers={"x-1": "v1", "x-2": "v2", "x-3": "v2"}))
    assert [rule.evaluate(call) for rule in rules] == [False, True, False]
    assert [value(f"int('{digits}')") for digits in ("1", "x", "2")] == [1, ERROR, 2]


@pytest.mark.parametrize(
    "pattern",
    ["{}", "-{}", "1 - {}", "{}u", "1e-{}", "b'{}'", "r'{}'", "'''{}'''", "'{}' // '{}' {}", "'\\n{}'"],
)
def test_remembered_text_parses_as_fresh_text_does(pattern):
    for fill in ("0", "5", "12", "0", "7"):
        text = pattern.replace("{}", fill)
        remembered, fresh = parser.parse(text), parser.parse(text + " " * 3000)
        assert remembered.root == fresh.root
        assert [(type(v), v) for v in remembered.literals] == [(type(v), v) for v in fresh.literals]


def test_the_table_of_compiled_shapes_is_bounded():
    environment = Environment({})
    for number in range(template.MAX_TEMPLATES + 10):
        compile_in(environment, f"has({{}}.f{number})", Where())
    assert 0 < len(environment.templates) <= template.MAX_TEMPLATES


@pytest.mark.parametrize(
    "text",
    [
        "[0, 1].all(x, " * 25 + "true" + ")" * 25,
        "[0, 1].exists(x, " * 25 + "1 / 0 == 1" + ")" * 25,
        "['ab']" + ".map(x, x + x)" * 40,
        "[[1]]" + ".map(x, x + x)" * 40,
        "[1]" + ".map(x, [x, x])" * 40,
        "[1]" + ".map(x, [x, x])" * 40 + ".all(x, x == x)",
        "[1]" + ".map(x, [x, x])" * 40 + ".all(x, google.protobuf.ListValue{values: x} != [])",
        f"{list(range(500))}.all(x, !request.headers['big'].contains('b'))",
    ],
    ids=range(8),
)
def test_the_budget_stops_what_grows_too_fast(text):
    expression = compile_text(text, Where(), Options(cel_unrestricted=True), result="any")
    with pytest.raises(EvaluationError, match="cost budget"):
        expression.evaluate(Call(grpc_headers(headers={"big": "a" * 60_000})))


def test_a_value_cannot_be_nested_until_the_stack_runs_out():
    assert value("[1]" + f".map(x, {'[' * 28}x{']' * 28})" * 30, cel_unrestricted=True) is ERROR


def test_each_evaluation_has_a_budget_of_its_own():
    text = f"{list(range(5000))}.map(x, x * 2).all(x, x >= 0)"
    expression = compile_text(text, Where(), Options(cel_unrestricted=True))
    assert [expression.evaluate(None) for _ in range(5)] == [True] * 5


def test_an_absorbed_error_leaves_no_cycle_that_would_keep_the_call():
    text = "1 / 0 == 1 || [0, 1].exists(x, 1 / x == 1)"
    evaluate = compile_text(text, Where(), Options(cel_unrestricted=True)).evaluate
    gc.collect()
    gc.disable()
    try:
        assert (evaluate(None), gc.collect()) == (True, 0)
    finally:
        gc.enable()


def test_only_the_grpc_profile_ends_durations_at_292_years():
    text = "(timestamp('2400-01-01T00:00:00Z') - timestamp('2000-01-01T00:00:00Z')).getHours()"
    assert value(text) == 146097 * 24
    assert value(text, profile="grpc") is ERROR
