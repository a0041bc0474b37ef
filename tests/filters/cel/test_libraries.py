"""What the conformance cases leave out: costs, restrictions, clients' bytes, and dynamic metadata."""

import pytest
from envoy.config.core.v3.cel_pb2 import CelExpressionConfig

from filters.cel.errors import EvaluationError, OverBudgetError
from filters.cel.expression import compile_for_output, compile_text, read_expr
from filters.core.base.call import Call
from filters.core.chain.context import Options
from filters.core.reading.errors import ConfigError, Where
from tests.support.fakes import grpc_headers

UNRESTRICTED = Options(cel_unrestricted=True)
CLAIMS = {"sub": "ann", "level": 3, "roles": ["clerk", 7, "é", None], "half": "\ud800", "huge": 10**400}
JWT, LONG = "metadata.filter_metadata.jwt", "request.headers.long"


def evaluate(text, options=UNRESTRICTED, **headers):
    call = Call(grpc_headers(headers=headers))
    call.metadata["jwt"] = CLAIMS
    return compile_text(text, Where(), options, result="any").evaluate(call)


@pytest.mark.parametrize("engine", ["compiled", "cel-python"])
@pytest.mark.parametrize(
    "text",
    [
        f"{JWT}.sub == 'ann' && {JWT}['level'] == 3 && {JWT}.level > 2 && {JWT}.level + 1.0 == 4.0",
        f"'clerk' in {JWT}.roles && 7 in {JWT}.roles && 'é' in {JWT}.roles && !('7' in {JWT}.roles)",
        f"{JWT}.roles[3] == null && size({JWT}.roles) == 4 && {JWT}.roles.exists(r, r == 7u)",
        f"has({JWT}.sub) && !has({JWT}.other) && {JWT}.exists(claim, claim == 'sub')",
        f"{JWT}.half != '' && {JWT}.huge > 1e308",
        f"({JWT}.sub || true) && ({JWT}.other.deeper == 1 || true)",
        "request.headers['CONTENT-TYPE'] == 'application/grpc' && 'host' in request.headers",
        "has(metadata.filter_metadata) && !has(metadata.typed_filter_metadata)",
        "!has(response.code) && !has(xds.route_name)",
        "request.time - duration('1ns') < request.time && request.size == 0",
    ],
)
def test_attributes_in_both_engines(text, engine):
    assert evaluate(text, Options(cel_unrestricted=True, cel_engine=engine)) is True


@pytest.mark.parametrize(
    "text",
    [
        "request.headers[?'absent'].orValue('') == '' && request.headers.?x.value() == 'é,b'",
        "optional.of(1).orValue(1 / 0) == 1 && cel.bind(x, request.headers.absent, x == '' || true)",
        "cel.bind(x, request.path, [1].all(i, cel.bind(i, i + 1, i == 2 && x.size() > i)))",
        "request.headers.x.split('') == ['é', ',', 'b'] && request.headers.x.split('', 2) == ['é', ',b']",
        "request.headers.x.replace('', '-') == '-é-,-b-' && dyn(request.headers.x).indexOf(dyn('b')) == 2",
        "cidr('127.0.0.0/8').containsIP(source.address.split(':')[0]) && !isCIDR('10.0.0.0/08')",
        "cidr('10.0.0.0/8').containsIP('::ffff:a00:1') && string(dyn(ip('::1'))) == '::1'",
        "'%s %d'.format([1e21, 2.0]) == '1000000000000000000000 2'",
        "re.extract(request.path, request.headers.x.substring(0, 0) + '(E.)', '<\\\\1>') == '<Ec>'",
        f"{JWT}.?other.?deeper.orValue('none') == 'none' && {JWT}.?roles[?9].hasValue() == false",
    ],
)
def test_true_as_text_and_as_a_checked_expression(text):
    call = Call(grpc_headers(headers={"x": "é,b"}))
    call.metadata["jwt"] = CLAIMS
    expression = compile_text(text, Where(), UNRESTRICTED)
    assert expression.evaluate(call) is True
    assert read_expr(expression.checked().expr, Where(), UNRESTRICTED).evaluate(call) is True


@pytest.mark.parametrize(
    "text",
    [
        f"{LONG}.replace('a', {LONG})",
        f"{LONG}.replace('', {LONG})",
        f"{LONG}.split('').join({LONG})",
        f"{LONG}.lastIndexOf({LONG}.substring(30000).replace('a', 'b', 1))",
        f"{LONG}.replace('a', '%s').format({LONG}.split(''))",
        f"re.extract({LONG}, '.*', {LONG}.replace('a', '\\\\0'))",
        f"{LONG}.split('').all(c, {LONG}.lowerAscii() != c)",
        f"{LONG}.split('').all(c, base64.encode(bytes({LONG})) != c)",
        f"{LONG}.split('').all(c, isIP(c) || true)",
        f"{LONG}.split('').all(c, request.headers.?long != optional.of(c))",
        "".join(f"cel.bind(v{n + 1}, [v{n}, v{n}], " for n in range(25)).replace("v0", "1")
        + "v25"
        + ")" * 25,
        # The error that is kept is the absent header's.
        f"{LONG}.replace('a', {LONG}) == '' || request.headers.absent == ''",
    ],
)
def test_work_that_a_client_can_multiply_goes_over_the_budget(text):
    with pytest.raises(OverBudgetError):
        evaluate(text, long="a" * 60_000)


def test_the_second_engine_has_the_budget_too():
    options = Options(cel_unrestricted=True, cel_engine="cel-python")
    with pytest.raises(OverBudgetError):
        evaluate(f"{list(range(200))}.all(i, {LONG} + 'a' != '')", options, long="a" * 60_000)


def test_the_second_engine_loops_over_no_string():
    with pytest.raises(EvaluationError):
        evaluate(f"{JWT}.sub.exists(c, c == 'a')", Options(cel_unrestricted=True, cel_engine="cel-python"))


@pytest.mark.parametrize("text", ["base64.decode('a')", "base64.decode('a b=')", "'%.9999f'.format([1.0])"])
def test_bad_input_is_an_evaluation_error(text):
    with pytest.raises(EvaluationError):
        evaluate(text)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("request.path.lowerAscii()", Options(), "needs --cel-unrestricted"),
        ("ip('::1').isLoopback()", Options(), "needs --cel-unrestricted"),
        ("request.headers[?'a']", Options(), "without --cel-unrestricted"),
        ("[?request.path]", Options(), "without --cel-unrestricted"),
        ("cel.bind(a, 1, a)", Options(), "without --cel-unrestricted"),
        ("re.capture(request.path, '(')", Options(), "not a valid RE2 regex"),
        ("re.capture(request.path, '(a)')", Options("grpc"), "unknown function"),
        ("request.size", Options("grpc"), "no attribute 'size'"),
        ("metadata.filter_metadata", Options("grpc"), "the grpc profile has only 'request'"),
        ("re.capture(request.path, '(a)')", Options(cel_engine="cel-python"), "cel-python cannot run this"),
        ("request.headers.`x-a`", Options(cel_engine="cel-python"), "cel-python cannot parse"),
    ],
)
def test_refusals(text, options, cause):
    with pytest.raises(ConfigError, match=cause):
        evaluate(text, options)


def test_each_switch_allows_only_its_own():
    texts = {"conversion": "string(1)", "concat": "'a' + 'b'", "functions": "'A'.lowerAscii()"}
    for switch, allowed in texts.items():
        config = CelExpressionConfig(**{f"enable_string_{switch}": True})
        assert compile_for_output(allowed, Where(), Options(), config).evaluate(Call(grpc_headers()))
        for text in {*texts.values(), "[1].all(i, true)"} - {allowed}:
            with pytest.raises((ConfigError, EvaluationError), match="--cel-unrestricted"):
                compile_for_output(text, Where(), Options(), config).evaluate(Call(grpc_headers()))


@pytest.mark.parametrize(
    ("compile", "text", "warning"),
    [
        (compile_text, "response.code == 200", "response.code is not known yet"),
        (compile_text, "request.headers.a || request.path == '/'", "expected bool, found string"),
        (compile_text, "'a' in filter_state", "filter_state is always empty"),
        (compile_for_output, "response.cod", "can never work: response has no attribute 'cod'"),
    ],
)
def test_what_cannot_work_is_pointed_out(compile, text, warning):
    compile(text, where := Where(), Options())
    assert warning in " ".join(map(str, where.warnings))
