"""What is refused at load, and how it is said."""

import contextlib
import random

import pytest
from cel.expr.syntax_pb2 import Expr
from google.protobuf import text_format
from google.protobuf.message import DecodeError
from xds.type.v3.cel_pb2 import CelExpression, CelExtractString

from filters.cel import tree
from filters.cel.errors import EvaluationError
from filters.cel.expression import compile_text, read_expr, read_expression, read_extract_string
from filters.core.base.call import Call
from filters.core.chain.context import Options
from filters.core.reading.errors import ConfigError, Where
from tests.support.cel_expressions import random_expression
from tests.support.fakes import grpc_headers

ENVOY, GRPC, UNRESTRICTED = Options(), Options("grpc"), Options(cel_unrestricted=True)
CALL = Call(grpc_headers(headers={"x-a": "a"}))


def refusal(text, options=ENVOY):
    with pytest.raises(ConfigError) as caught:
        compile_text(text, Where("place"), options)
    (problem,) = caught.value.problems
    assert problem.path == "place"
    return problem.cause


def checked(text, result="any"):
    return compile_text(text, Where(), UNRESTRICTED, result=result).checked()


RESTRICTED = [
    ("[1].all(x, x > 0)", "the comprehension all()"),
    ("[1].exists(x, x > 0)", "the comprehension exists()"),
    ("[1].exists_one(x, x > 0)", "the comprehension exists_one()"),
    ("[1].map(x, x) == [1]", "the comprehension map()"),
    ("[1].filter(x, true) == [1]", "the comprehension filter()"),
    ("string(1) == '1'", "string()"),
    ("string(dyn('1')) == '1'", "string()"),
    ("'a' + 'b' == 'ab'", "string concatenation"),
    ("dyn('a') + 'b' == 'ab'", "string concatenation"),
    ("b'a' + b'b' == b'ab'", "bytes concatenation"),
    ("[1] + [2] == [1, 2]", "list concatenation"),
]


@pytest.mark.parametrize(("text", "feature"), RESTRICTED)
def test_a_restricted_feature_needs_the_flag(text, feature):
    assert refusal(text).startswith(f"{feature} is not allowed without --cel-unrestricted")
    for options in (ENVOY, GRPC):
        with pytest.raises(ConfigError, match="is not allowed without"):
            read_expression(CelExpression(cel_expr_checked=checked(text)), Where(), options)
    assert compile_text(text, Where(), UNRESTRICTED).evaluate(CALL) is True


@pytest.mark.parametrize("operand", ["'a'", "b'a'", "[1]", "request.path"])
def test_concatenation_behind_dyn_fails_when_it_runs(operand):
    text = f"size(dyn({operand}) + dyn({operand})) > 1"
    with pytest.raises(EvaluationError, match="concatenation is not allowed"):
        compile_text(text, Where(), ENVOY).evaluate(CALL)
    assert compile_text(text, Where(), UNRESTRICTED).evaluate(CALL) is True


@pytest.mark.parametrize("options", [ENVOY, UNRESTRICTED])
def test_a_regex_program_is_at_most_100(options):
    assert "the limit is 100" in refusal("request.path.matches('[a-z]{200}')", options)
    computed = compile_text("request.path.matches(true ? '[a-z]{200}' : '')", Where(), options)
    with pytest.raises(EvaluationError, match="the limit is 100"):
        computed.evaluate(CALL)


def test_a_result_behind_dyn_must_still_be_a_bool():
    with pytest.raises(EvaluationError, match="expected bool"):
        compile_text("dyn(1)", Where(), ENVOY).evaluate(CALL)


@pytest.mark.parametrize(
    ("text", "cause", "pointed_at"),
    [
        ("request.pth == 'a'", "request has no attribute 'pth'; did you mean 'path'?", "pth"),
        ("request['pth'] == 'a'", "request has no attribute 'pth'; did you mean 'path'?", "'pth'"),
        ("has(request.nope)", "request has no attribute 'nope'", "nope"),
        ("reqest.path == 'a'", "unknown variable 'reqest'; did you mean 'request'?", "reqest"),
        ("True", "unknown variable 'True'; did you mean 'true'?", "True"),
        ("'a'.startswith('/')", "unknown function 'startswith'; did you mean 'startsWith'?", "startswith"),
        ("startsWith('a', 'b')", "this function is called as x.startsWith(...)", "startsWith"),
        ("request.path", "the expression must give a bool, not string", "path"),
        ("request.path == 1", "no overload of '==' takes (string, int)", "=="),
        ("size(1, 2) == 1", "no overload of size() takes (int, int)", "size"),
        ("true && request.path", "expected bool, found string", "path"),
        ("true ? 1 : 'a'", "the two results differ in type: int, string", "?"),
        ("request.path.x", "a value of type string has no field 'x'", "x"),
        ("{1.5: 1} == {}", "a map key cannot be of type double", "1.5"),
        ("Nope{} == null", "unknown message type 'Nope'", "{"),
        ("google.protobuf.Duration{secs: 1} == null", "has no field 'secs'; did you mean 'seconds'?", "1"),
        ("google.protobuf.Duration{nanos: 1, nanos: 2} == null", "'nanos' is set twice", "2"),
        ("request.path.matches('(')", "not a valid RE2 regex", "'('"),
        (r"request.path.matches('\d')", "write r'...' or double the backslash", r"'\d'"),
        (r"'\ud800' == ''", "not a Unicode character", r"'\ud800'"),
        ("request.path = 'a'", "did you mean '=='?", "= 'a'"),
        ("true and false", "did you mean '&&'?", "and"),
        ("request.path == 'a", "this string is never closed", "'a"),
        ("(true", "expected ')', found the end", ""),
        ("true ||\n  nope ||\n  false", "unknown variable 'nope'", "nope"),
        ("has(request.headers['a'])", "write 'key' in map", "has"),
        ("9223372036854775808 > 0", "this number is out of range", "9223"),
        ("1" * 5000 + " > 0", "this number is out of range", "111"),
        ("if", "'if' is a reserved word", "if"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named_and_pointed_at(text, cause, pointed_at):
    first, line, caret = refusal(text).split("\n")
    assert cause in first
    assert caret.strip() == "^"
    assert line[len(caret) - 1 :].startswith(pointed_at)


def test_a_mistake_in_a_tree_is_pointed_at_in_its_text():
    expr = checked("request.path == 'a'").expr
    expr.call_expr.args[0].select_expr.field = "pth"
    with pytest.raises(ConfigError) as caught:
        read_expr(expr, Where(), ENVOY)
    assert str(caught.value).split("\n")[1:] == ["    request.pth == 'a'", "            ^"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" " * tree.MAX_TEXT_LENGTH + "true", "the limit is 100000"),
        ("(" * 40_000 + "true" + ")" * 40_000, "nested more than 64 deep"),
        ("1" + " + 1" * 64 + " > 0", "nested more than 64 deep"),
        ("request" + ".a" * 40_000, "nested more than 64 deep"),
        ("1 in [" + "1," * tree.MAX_NODES + "]", "more than 10000 nodes"),
        ("true" + " || true" * tree.MAX_OPERATIONS, "use `in` with a list"),
    ],
    ids=range(6),
)
def test_size_and_depth_are_limited(text, cause):
    said = refusal(text)
    assert cause in said
    assert len(said) < 400


@pytest.mark.parametrize(
    "text",
    [
        "0" + " + 1" * 62 + " > 0",
        "(true && (false || " * 31 + "true" + "))" * 31,
        "[1].all(x, " * 30 + "x == 1 && true" + ")" * 30,
        "'9899' in [" + ",".join(f"'{n}'" for n in range(9900)) + "]",
        "false || " * 900 + "true",
        "[1]" + ".map(x, {1: x, 2: [x]})" * 6 + " != []",
    ],
    ids=range(6),
)
def test_an_expression_just_inside_the_limits_runs(text):
    assert compile_text(text, Where(), UNRESTRICTED).evaluate(CALL) is True


def test_a_deep_tree_is_refused_but_a_long_chain_is_not_deep():
    def nested(function, count):
        root = inner = Expr()
        for _ in range(200):
            inner.call_expr.function = function
            inner, *others = [inner.call_expr.args.add() for _ in range(count)]
            for other in others:
                other.const_expr.bool_value = True
        inner.const_expr.bool_value = True
        return root

    assert read_expr(nested("_&&_", 2), Where(), ENVOY).evaluate(CALL) is True
    with pytest.raises(ConfigError, match="nested more than 64 deep"):
        read_expr(nested("!_", 1), Where(), ENVOY)


def in_form(form, text):
    message = CelExpression()
    if form == "cel_expr_string":
        message.cel_expr_string = text
    elif "checked" in form:
        getattr(message, form).ParseFromString(checked(text).SerializeToString())
    else:
        getattr(message, form).expr.ParseFromString(checked(text).expr.SerializeToString())
    return message


FORMS = ["cel_expr_string", "cel_expr_checked", "cel_expr_parsed", "checked_expr", "parsed_expr"]


@pytest.mark.parametrize("form", FORMS)
def test_envoy_takes_every_form_and_grpc_only_the_checked_one(form):
    text = "request.path.endsWith('/Say') && !('x-b' in request.headers)"
    message = in_form(form, text)
    expression = read_expression(message, Where(), ENVOY)
    assert (expression.text, expression.evaluate(CALL)) == (text, True)
    if form == "cel_expr_checked":
        assert read_expression(message, Where(), GRPC).evaluate(CALL) is True
    else:
        with pytest.raises(ConfigError, match="gRPC takes only cel_expr_checked"):
            read_expression(message, Where(), GRPC)


@pytest.mark.parametrize("first", range(3))
def test_forms_have_an_order_of_precedence(first):
    message = in_form(FORMS[first], "true")
    for form in FORMS[first + 1 : 4]:
        message.MergeFrom(in_form(form, "false"))
    assert read_expression(message, Where(), ENVOY).evaluate(CALL) is True


def test_no_form_at_all_is_refused():
    with pytest.raises(ConfigError, match="an expression is required"):
        read_expression(CelExpression(), Where(), ENVOY)
    with pytest.raises(ConfigError, match="cel_expr_checked: the expression with id 0 is empty"):
        read_expression(CelExpression(cel_expr_checked={}), Where(), ENVOY)


def test_a_supplied_type_map_is_not_believed():
    lying = checked("request.path")
    lying.type_map[lying.expr.id].primitive = "BOOL"
    with pytest.raises(ConfigError, match="must give a bool, not string"):
        read_expression(CelExpression(cel_expr_checked=lying), Where(), GRPC)


def test_grpc_needs_a_boolean_output_type_and_has_only_request():
    with pytest.raises(ConfigError, match="type_map: gRPC requires"):
        read_expression(in_form("cel_expr_checked", "dyn(true)"), Where(), GRPC)
    for text in ("source.port == 1", "destination.port == 1", "connection.mtls"):
        assert "the grpc profile has only 'request'" in refusal(text, GRPC)


def test_a_comprehension_that_is_no_macro_is_refused():
    expr = checked("[1].all(x, x > 0)").expr
    expr.comprehension_expr.accu_init.const_expr.bool_value = False
    with pytest.raises(ConfigError, match="the only comprehensions are"):
        read_expr(expr, Where(), UNRESTRICTED)


def test_extracting_a_string():
    def extractor(text, **fields):
        message = CelExtractString(expr_extract={"cel_expr_string": text}, **fields)
        return read_extract_string(message, Where(), ENVOY)

    assert extractor("request.headers['x-a']")(Call(grpc_headers(headers={"x-a": b"\xff"}))) == b"\xff"
    assert extractor("request.headers['x-b']")(CALL) is None
    assert extractor("request.headers['x-b']", default_value={"value": ""})(CALL) == b""
    assert extractor("dyn(b'bytes')", default_value={"value": "other"})(CALL) == b"other"
    with pytest.raises(ConfigError, match="must give a string, not int"):
        extractor("1")
    with pytest.raises(ConfigError, match="expr_extract: this field is required"):
        read_extract_string(CelExtractString(), Where(), ENVOY)


def test_damaged_text_and_trees_give_only_config_errors_and_evaluation_errors():
    dice, loaded = random.Random(3), 0
    for _ in range(300):
        text = random_expression(dice, unrestricted=True)
        data = checked(text).expr.SerializeToString()
        for _ in range(4):
            at, byte = dice.randrange(len(text)), dice.randrange(len(data))
            damaged = (
                text[:at] + dice.choice([*"()[]{}.,'\"\\`-!?:1ux \0é", ""]) + text[at + dice.randrange(3) :]
            )
            with contextlib.suppress(ConfigError, EvaluationError):
                compile_text(damaged, Where(), UNRESTRICTED).evaluate(CALL)
            with contextlib.suppress(ConfigError, EvaluationError, DecodeError):
                expr = Expr.FromString(data[:byte] + dice.randbytes(1) + data[byte + 1 :])
                read_expr(expr, Where(), UNRESTRICTED).evaluate(CALL)
                loaded += 1
    assert loaded > 50


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("request.headers.x-role == 'a'", "this is a subtraction; a name with '-' is written"),
        ("reply.code == 200", "unknown variable 'reply'; the variables are request, source"),
        ("'pth' in request", "request has no attribute 'pth'; did you mean 'path'?"),
        ("request['path'] + 'a' == 'b'", "string concatenation is not allowed"),
        ("(true ? 'a' : 1) == 1", "the two results differ in type"),
    ],
)
def test_common_slips_are_named(text, said):
    assert refusal(text).startswith(said)


def test_the_caret_allows_for_wide_and_combining_characters():
    assert refusal("'日本e\u0301' == nope").endswith("\n    " + " " * len("'....e' == ") + "^")


def test_an_attribute_goes_with_any_other_result_as_it_does_when_declared_dyn():
    text = "('x-a' in request.headers ? request.headers['x-a'] : null) == 'a'"
    expression = compile_text(text, Where(), ENVOY)
    assert (expression.evaluate(CALL), expression.evaluate(Call(grpc_headers()))) == (True, False)


ONE = "args {const_expr {int64_value: 1}}"


@pytest.mark.parametrize(
    ("written", "said"),
    [
        (f"call_expr {{function: '_==_' {ONE}}}", "no overload of '==' takes (int), in "),
        (f"call_expr {{function: '_==_' {ONE * 3}}}", "no overload of '==' takes (int, int, int), in "),
        (f"call_expr {{function: 'optional.of' {ONE}}}", "unknown function 'optional.of'"),
        ("ident_expr {name: 'a b'}", "unknown variable 'a b'"),
    ],
)
def test_a_tree_that_no_text_gives_is_blamed_for_its_own_mistake(written, said):
    with pytest.raises(ConfigError) as caught:
        read_expr(text_format.Parse(written, Expr()), Where(), ENVOY)
    assert str(caught.value).startswith(said)
