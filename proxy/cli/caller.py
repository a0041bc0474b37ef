"""Who is calling, for `explain` and `cel eval`."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from config.report.explain import Request
    from filters.core.base.call import Call
    from proxy.process.settings import ConfigFlags


def _read_token(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    return sys.stdin.read().strip() if text == "-" else text


def caller_options(command: Callable[..., None]) -> Callable[..., None]:
    token = click.option(
        "--token",
        metavar="JWT",
        callback=_read_token,
        help="A bearer token, sent as the authorization header. With -, it is read from stdin.",
    )
    claims = click.option("--claims", metavar="JSON", help="Stands for a verified token with these claims.")
    return token(claims(command))


def call_after_filters(config_path: Path, flags: "ConfigFlags", request: "Request") -> "Call":
    """The call as the config's filters leave it. Exits with the reason if they refuse its token."""
    from config.report.explain import rehearse
    from filters.core.chain.explanation import as_lines, final_reply
    from proxy.cli.loading import load_offline

    steps, call = rehearse(load_offline(config_path, flags)[1], request)
    for step in steps:
        reply = final_reply([step])
        if reply is not None and reply.facts["reason"].startswith("jwt_authn"):
            raise click.ClickException("\n".join(line for line, _ in as_lines([step])))
    for _, step in as_lines(steps):
        if step.kind == "side_call" and "keys" in step.facts:
            click.echo(f"warning: {step.text}", err=True)
    return call


def add_claims(call: "Call", request: "Request") -> None:
    """Where there is no config, and so no key: puts the claims where `payload_in_metadata: jwt` would."""
    from config.report.explain import assumed_claims
    from filters.core.base.credentials import JWT_NAMESPACE, as_metadata
    from filters.jwt.failures import Refused
    from filters.jwt.token import parse_token, token_with

    claims = assumed_claims(request)
    scheme, _, text = call.request_headers.index.get(b"authorization", b"").partition(b" ")
    if claims is None and scheme != b"Bearer":
        return
    try:
        token = parse_token(text) if claims is None else token_with(claims)
        token.check_times(time.time())
    except Refused as refusal:
        if claims is None and request.token is None:
            # The expression may be about the header alone.
            click.echo(f"warning: the authorization header gives no claims: {refusal}", err=True)
            return
        raise click.ClickException(f"the token is refused: {refusal}") from None
    if claims is None:
        click.echo("warning: without -c, the signature, issuer and audience are not checked", err=True)
    call.metadata[JWT_NAMESPACE] = {"jwt": as_metadata(token.claims)}
