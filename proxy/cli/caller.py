"""The options that say who is calling, for `explain` and `cel eval`."""

from collections.abc import Callable

import click


def _read_token(ctx: click.Context, param: click.Parameter, text: str | None) -> str | None:
    return click.get_text_stream("stdin").read().strip() if text == "-" else text


def caller_options(command: Callable[..., None]) -> Callable[..., None]:
    token = click.option(
        "--token",
        metavar="JWT",
        callback=_read_token,
        help="A bearer token, sent as the authorization header. With -, it is read from stdin.",
    )
    claims = click.option("--claims", metavar="JSON", help="Stands for a verified token with these claims.")
    return token(claims(command))
