"""CEL in config: text, parsed and checked expressions in, compiled expressions out."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Final

from envoy.config.core.v3.cel_pb2 import CelExpressionConfig
from xds.type.v3.cel_pb2 import CelExpression, CelExtractString

from filters.cel import attributes, parser, tree, types
from filters.cel.analysis import Guard
from filters.cel.environment import Environment
from filters.cel.errors import CompileError, EvaluationError, with_caret
from filters.cel.libraries.tables import NO_SWITCHES, Switches, functions_for
from filters.cel.proto_reader import read_tree
from filters.cel.template import Result, Template, template_for
from filters.cel.tree import Tree
from filters.cel.types import Type
from filters.cel.unparser import unparse
from filters.core.base.call import Call
from filters.core.base.headers import to_bytes
from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields

if TYPE_CHECKING:
    from cel.expr.checked_pb2 import CheckedExpr
    from cel.expr.syntax_pb2 import Expr
    from google.api.expr.v1alpha1.syntax_pb2 import Expr as OldExpr

    from filters.core.chain.context import Options

FIELDS = Fields({CelExpression: CHECKED_BY_READER, CelExtractString: "expr_extract default_value"})
CONFIG_FIELDS = Fields(
    {CelExpressionConfig: "enable_string_conversion enable_string_concat enable_string_functions"}
)

# In order of precedence, after cel_expr_string.
_TREE_FORMS: Final = ("cel_expr_checked", "cel_expr_parsed", "checked_expr", "parsed_expr")
_MAX_SHOWN_TEXT = 200
_LOGIC = {tree.AND: "&&", tree.OR: "||", tree.NOT: "!"}


class Expression:
    """`evaluate(call)` gives a Python value, or raises `EvaluationError`.

    Strings are `str`, lists `list` and maps `dict`. uint, timestamp and duration are the subclasses of
    `int` in `filters.cel.values`.
    """

    __slots__ = ("__weakref__", "_literals", "_logic", "_template", "_text", "evaluate", "headers")

    def __init__(self, template: Template, source: Tree, text: str | None, where: Where) -> None:
        self.evaluate: Callable[..., Any] = template.bind(source.literals, where.warn)
        if template.environment.engine == "cel-python":
            from filters.cel import second_engine

            self.evaluate = second_engine.bind(template, source, self.evaluate)
        self._template = template
        self._literals = source.literals
        self._text = text
        self._logic: tuple[str, list[Expression]] | None = None
        # The headers whose values it reads by name, or None if it could read any.
        self.headers = template.analysis.headers(source.literals)

    @property
    def text(self) -> str:
        if self._text is None:
            self._text = unparse(Tree(self._template.root, self._literals))
        return self._text

    @property
    def guards(self) -> list[list[Guard]]:
        """For each operand of `||`, or else for the whole: if such a header is present and fails its
        test, that part is false, without an error."""
        return self._template.analysis.guards(self._literals)

    @property
    def header_search(self) -> tuple[bytes, bytes] | None:
        """The header and the pattern, if all that it does is `HEADER.matches('PATTERN')`."""
        return self._template.analysis.header_search(self._literals)

    @property
    def is_metered(self) -> bool:
        """Whether it has a cost budget, and so may raise `OverBudgetError`."""
        return self._template.is_metered

    @property
    def reads_route(self) -> bool:
        return self._template.analysis.reads_route

    @property
    def reads_url(self) -> bool:
        """Whether it reads an attribute that is cut out of `:path`."""
        return self._template.analysis.reads_url

    @property
    def logic(self) -> tuple[str, list["Expression"]]:
        """Its outermost operator with the operands, if that is `&&`, `||` or `!`. Else no operands."""
        if self._logic is None:
            root, environment = self._template.root, self._template.environment
            operator = _LOGIC.get(root.name, "") if root.kind == tree.CALL else ""
            if self._template.findings.doubts:
                operator = ""  # an operand may be no bool
            operands = [
                Expression(template_for(node, environment, "bool"), Tree(node, self._literals), None, Where())
                for node in (root.children if operator else ())
            ]
            self._logic = operator, operands
        return self._logic

    @property
    def required_headers(self) -> frozenset[bytes]:
        """If one of these is absent, the expression is false, without an error."""
        return self._template.analysis.required_headers(self._literals)

    def inputs(self, call: Call) -> dict[str, str | None]:
        """The attributes that it reads, with their values in this call. None for one that is not set."""
        return self._template.analysis.inputs(self._literals, call)

    def checked(self) -> "CheckedExpr":
        from filters.cel.proto_writer import write_checked

        return write_checked(Tree(self._template.root, self._literals), self._template.findings)


def compile_text(text: str, where: Where, options: "Options", *, result: Result = "bool") -> Expression:
    return compile_in(environment_for(options), text, where, result=result)


def compile_in(environment: Environment, text: str, where: Where, *, result: Result = "bool") -> Expression:
    """For a filter that has variables or message types of its own."""
    try:
        return _compile(parser.parse(text), text, environment, where, result)
    except (CompileError, RecursionError) as error:
        raise _config_error(error, text, where) from None


def read_expr(
    expr: "Expr | OldExpr",
    where: Where,
    options: "Options",
    *,
    result: Result = "bool",
    config: CelExpressionConfig | None = None,
) -> Expression:
    """Compiles a bare `Expr`."""
    environment = environment_for(options, config)
    source = None
    try:
        source = read_tree(expr)
        return _compile(source, None, environment, where, result)
    except CompileError as error:
        if source is None:
            raise where.error(error.cause) from None
        text = unparse(source)
        mistake = error
    except RecursionError as error:
        raise _config_error(error, "", where) from None
    try:
        _compile(parser.parse(text), text, environment, Where(), result)
    except (CompileError, RecursionError) as error:
        # In the text the mistake has a place to point at. But some trees are not the tree of any text.
        if isinstance(error, CompileError) and error.cause == mistake.cause:
            raise _config_error(error, text, where) from None
    raise where.error(f"{mistake.cause}, in {text[:_MAX_SHOWN_TEXT]!r}")


def read_expression(
    message: CelExpression, where: Where, options: "Options", *, result: Result = "bool"
) -> Expression:
    """Compiles an `xds.type.v3.CelExpression`."""
    if options.profile == "grpc":
        return _read_for_grpc(message, where, options, result)
    if message.cel_expr_string:
        return compile_text(message.cel_expr_string, where / "cel_expr_string", options, result=result)
    for form in _TREE_FORMS:
        if message.HasField(form):
            return read_expr(getattr(message, form).expr, where / form, options, result=result)
    raise where.error("an expression is required, as cel_expr_string, cel_expr_checked or cel_expr_parsed")


def read_extract_string(
    message: CelExtractString, where: Where, options: "Options"
) -> Callable[[Call], bytes | None]:
    """Compiles a `CelExtractString`. After an error the function gives the default value, or else None."""
    if not message.HasField("expr_extract"):
        raise (where / "expr_extract").error("this field is required")
    evaluate = read_expression(
        message.expr_extract, where / "expr_extract", options, result="string"
    ).evaluate
    default = to_bytes(message.default_value.value) if message.HasField("default_value") else None

    def extract(call: Call) -> bytes | None:
        try:
            return to_bytes(evaluate(call))
        except EvaluationError:
            return default

    return extract


def environment_for(options: "Options", config: CelExpressionConfig | None = None) -> Environment:
    return _environment(
        options.profile, options.cel_unrestricted, _switches(config), options.cel_engine, False
    )


def environment_with(
    options: "Options", variables: Mapping[str, Type], pool: Any = None, container: str = ""
) -> Environment:
    """For `compile_in`. With variables of a filter's own, the engine is always the compiled one."""
    base = environment_for(options)
    return replace(base, variables=variables, pool=pool, container=container, engine="compiled", templates={})


def compile_for_output(
    text: str, where: Where, options: "Options", config: CelExpressionConfig | None = None
) -> Expression:
    """For a log or a format string. gRFC A106 says nothing of those, so the profile does not apply."""
    environment = _environment("envoy", options.cel_unrestricted, _switches(config), "compiled", True)
    return compile_in(environment, text, where, result="any")


def _switches(config: CelExpressionConfig | None) -> Switches:
    if config is None:
        return NO_SWITCHES
    return Switches(
        config.enable_string_conversion, config.enable_string_concat, config.enable_string_functions
    )


@functools.cache
def _environment(
    profile: str, unrestricted: bool, switches: Switches, engine: str, is_lenient: bool
) -> Environment:
    return Environment(
        attributes.BY_PROFILE[profile],
        unrestricted,
        functions=functions_for(profile, unrestricted, switches),
        is_lenient=is_lenient,
        has_switches=any(switches),
        engine=engine,
    )


def _compile(
    source: Tree, text: str | None, environment: Environment, where: Where, result: Result
) -> Expression:
    template = template_for(source.root, environment, result)
    if keyed := template.analysis.keyed_attributes:
        # A shape has no literals, so only as a field is an attribute checked, typed and warned about.
        template = template_for(tree.keys_as_fields(source.root, source.literals, keyed), environment, result)
    expression = Expression(template, source, text, where)
    if (result == "bool" or template.type == types.BOOL) and not environment.is_lenient:
        for warning in template.analysis.warnings(source.literals):
            where.warn(warning)
    return expression


def _read_for_grpc(message: CelExpression, where: Where, options: "Options", result: Result) -> Expression:
    if not message.HasField("cel_expr_checked"):
        raise where.error("gRPC takes only cel_expr_checked; `matchgate cel compile` makes it from text")
    for field, _ in message.ListFields():
        if field.name != "cel_expr_checked":
            (where / field.name).warn("gRPC ignores this field")
    checked, where = message.cel_expr_checked, where / "cel_expr_checked"
    expression = read_expr(checked.expr, where, options, result=result)
    declared = checked.type_map.get(checked.expr.id)
    if result == "bool" and (declared is None or declared.primitive != declared.BOOL):
        raise (where / "type_map").error("gRPC requires the type of the whole expression to be given as bool")
    return expression


def _config_error(error: CompileError | RecursionError, text: str, where: Where) -> ConfigError:
    if isinstance(error, RecursionError):
        return where.error("the expression and the config around it are together nested too deeply")
    offset = error.offset if error.node is None else parser.offset_of(text, error.node)
    return where.error(error.cause if offset is None else with_caret(error.cause, text, offset))
