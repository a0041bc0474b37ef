"""`matchgate cel`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from proxy.cli.caller import add_claims, call_after_filters, caller_options
from proxy.cli.options import cel_engine_option, config_option, header_option
from proxy.process.settings import ConfigFlags

if TYPE_CHECKING:
    from config.report.explain import Request
    from filters.cel.expression import Expression
    from filters.core.base.call import Call

Profile = Literal["envoy", "grpc"]

_EVAL_EXAMPLES = """\b
Examples:
  matchgate cel eval "request.path.startsWith('/shop.')" /shop.Orders/Create
  matchgate cel eval "int(request.headers['x-tier']) > 2" -H x-tier:3
  matchgate cel eval "request.time.getDayOfWeek('Europe/Paris')"
  matchgate cel eval "metadata.filter_metadata" --claims '{"sub": "ann"}'
"""
_COMPILE_EXAMPLES = """\b
Examples:
  matchgate cel compile "request.path.startsWith('/shop.')"
  matchgate cel compile --profile grpc --json "'x-debug' in request.headers"
"""
_EXAMPLES = """\b
Examples:
  matchgate cel eval "request.headers['x-tenant'] == 'acme'" -H x-tenant:acme
  matchgate cel compile "request.path.startsWith('/shop.')"
"""


def _expression_options(command: Callable[..., None]) -> Callable[..., None]:
    profile = click.option(
        "--profile",
        type=click.Choice(["envoy", "grpc"]),
        default="envoy",
        show_default=True,
        help="Whose variables there are: Envoy's, or those of proxyless gRPC (gRFC A106).",
    )
    unrestricted = click.option(
        "--cel-unrestricted",
        is_flag=True,
        help="Allow comprehensions, string(), concatenation and the libraries, under a cost budget.",
    )
    return click.argument("text", metavar="EXPR")(profile(unrestricted(command)))


@click.group("cel", epilog=_EXAMPLES)
def command() -> None:
    """Try or compile a CEL expression."""


@command.command("eval", epilog=_EVAL_EXAMPLES)
@_expression_options
@click.argument("path", metavar="[/PKG.SERVICE/METHOD]", default="/example.Service/Method")
@header_option
@caller_options
@config_option(required=False)
@cel_engine_option
def evaluate(
    text: str,
    profile: Profile,
    cel_unrestricted: bool,
    path: str,
    headers: tuple[str, ...],
    token: str | None,
    claims: str | None,
    config_path: Path | None,
    cel_engine: str,
) -> None:
    """Print the value of an expression for a gRPC call from 127.0.0.1.

    With -c, it sees the call as that config's filters leave it, with the claims of its token.
    """
    from config.report.explain import Request, RequestError, split_header
    from filters.cel.errors import EvaluationError
    from filters.cel.unparser import show_value

    try:
        path = path if path.startswith("/") else f"/{path}"
        request = Request(path, list(map(split_header, headers)), token=token, claims=claims)
        flags = ConfigFlags(profile, cel_unrestricted)
        call = _call(request) if config_path is None else call_after_filters(config_path, flags, request)
    except RequestError as error:
        raise click.UsageError(str(error)) from None
    try:
        value = _compile(text, profile, cel_unrestricted, cel_engine).evaluate(call)
    except EvaluationError as error:
        click.echo(f"error: {error}", err=True)
        raise SystemExit(1) from None
    click.echo(show_value(value))


@command.command("compile", epilog=_COMPILE_EXAMPLES)
@_expression_options
@click.option("--json", "wants_json", is_flag=True, help="Print a whole CelExpression as JSON.")
def compile_expression(text: str, profile: Profile, cel_unrestricted: bool, wants_json: bool) -> None:
    """Print the cel_expr_checked that Envoy and gRPC need.

    It is one line of YAML, so it can be pasted under expr_match at any indentation.
    """
    from google.protobuf import json_format

    checked = _compile(text, profile, cel_unrestricted).checked()
    fields = json_format.MessageToDict(checked, preserving_proto_field_name=True)
    if wants_json:
        click.echo(json.dumps({"cel_expr_checked": fields}, indent=2, sort_keys=True))
        return
    # YAML has no surrogate pairs, so only what it cannot take as it is gets escaped.
    line = json.dumps(fields, ensure_ascii=False, sort_keys=True)
    escaped = (c if c.isprintable() or c > "\uffff" else f"\\u{ord(c):04x}" for c in line)
    click.echo(f"cel_expr_checked: {''.join(escaped)}")


def _compile(text: str, profile: Profile, cel_unrestricted: bool, engine: str = "compiled") -> "Expression":
    from filters.cel.expression import compile_text
    from filters.core.chain.context import Options
    from filters.core.reading.errors import Where

    where = Where()
    expression = compile_text(
        text, where, Options(profile, cel_unrestricted, cel_engine=engine), result="any"
    )
    for warning in where.warnings:
        click.echo(f"warning: {warning}", err=True)
    return expression


def _call(request: "Request") -> "Call":
    import uuid

    from config.report.explain import request_headers
    from filters.core.base.call import Call, Connection

    connection = Connection(source_port=50000, destination_port=10000)
    call = Call(request_headers(request, connection), connection)
    if "x-request-id" not in call.request_headers:
        call.request_headers.add("x-request-id", str(uuid.uuid4()))
    add_claims(call, request)
    return call
