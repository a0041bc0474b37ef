"""`matchgate explain`."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from proxy.cli.caller import caller_options
from proxy.cli.options import config_flags, config_option, header_option
from proxy.process.settings import ConfigFlags

if TYPE_CHECKING:
    from filters.core.chain.api import Step

_EXAMPLES = """\b
Examples:
  matchgate explain -c proxy.yaml /shop.Orders/Create -H x-tenant:acme
  matchgate explain -c proxy.yaml /shop.Orders/Create --listener public \\
      --source-address 10.1.2.3 --peer-identity spiffe://shop/checkout
  matchgate explain -c proxy.yaml /shop.Orders/Delete --claims '{"roles": ["clerk"]}'
  matchgate explain -c proxy.yaml /v1/orders/7 -H :method:GET
  matchgate explain -c proxy.yaml /shop.Orders/Create --json | jq .result
"""
_ASCII_BRANCHES = str.maketrans("├└│─", "+`|-")


def _check_json(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    if text is not None:
        try:
            json.loads(text)
        except (ValueError, RecursionError) as error:
            raise click.BadParameter(f"this is not JSON: {error}") from None
    return text


@click.command("explain", epilog=_EXAMPLES)
@config_option()
@click.argument("path", metavar="/PKG.SERVICE/METHOD")
@header_option
@click.option("--listener", metavar="NAME", help="The listener that is called.  [default: the first]")
@click.option("--authority", default="localhost", show_default=True, metavar="HOST", help="The :authority.")
@click.option(
    "--source-address", default="127.0.0.1", show_default=True, metavar="IP", help="The client's IP."
)
@click.option("--server-name", default="", metavar="NAME", help="The TLS server name (SNI).")
@click.option(
    "--peer-identity",
    "peer_identities",
    multiple=True,
    metavar="NAME",
    help="A URI, a DNS name or the subject (CN=...) of the client's certificate. May be repeated.",
)
@caller_options
@click.option(
    "--message", metavar="JSON", callback=_check_json, help="The request message, or a JSON request's body."
)
@click.option("--json", "wants_json", is_flag=True, help="Print JSON, for scripts.")
@config_flags
def command(
    config_path: Path,
    path: str,
    headers: tuple[str, ...],
    listener: str | None,
    authority: str,
    source_address: str,
    server_name: str,
    peer_identities: tuple[str, ...],
    token: str | None,
    claims: str | None,
    message: str | None,
    wants_json: bool,
    flags: ConfigFlags,
) -> None:
    """Show how a request would be routed and matched, and why. Nothing is sent.

    For config that comes over xDS, ask /explain on the admin server.
    """
    from config.report.explain import Request, RequestError, explain, split_header
    from filters.core.chain.explanation import as_json, as_lines
    from proxy.cli.loading import load_offline

    bootstrap, snapshot = load_offline(config_path, flags)
    path = path if path.startswith("/") else f"/{path}"
    try:
        pairs = [split_header(header) for header in headers]
        request = Request(
            path, pairs, listener, authority, source_address, server_name, peer_identities, message
        )
        steps = bootstrap.reword(explain(snapshot, replace(request, token=token, claims=claims)))
    except RequestError as error:
        raise click.UsageError(str(error)) from None
    if wants_json:
        click.echo(json.dumps({"result": steps[-1].facts, "steps": as_json(steps)}, indent=2))
        return
    is_unicode = str(getattr(sys.stdout, "encoding", "")).lower().startswith("utf")
    for line, step in as_lines(steps):
        if step.kind in ("filter", "result") and line.startswith(step.kind):
            click.echo()
        click.echo(_styled(line if is_unicode else line.translate(_ASCII_BRANCHES), step))


def _styled(line: str, step: "Step") -> str:
    """Dims what did not match, so that the way to the result stands out. Click drops this in a pipe."""
    if step.kind == "result":
        return click.style(line, bold=True, fg="green" if step.facts["outcome"] == "forward" else "red")
    if "error" in step.facts:
        return click.style(line, fg="yellow")
    if step.kind in ("listener", "route", "filter", "action"):
        return click.style(line, bold=True)
    return click.style(line, dim=True) if step.facts.get("matched") is False else line
