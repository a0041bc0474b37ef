"""Flags that several subcommands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import click

from proxy.process.settings import ConfigFlags

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def config_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags of a `ConfigFlags`, which the command receives as `flags`."""

    @click.option(
        "--profile",
        type=click.Choice(["envoy", "grpc"]),
        default="envoy",
        show_default=True,
        help="Whose matcher rules apply: Envoy's, or those of proxyless gRPC (gRFC A106).",
    )
    @click.option(
        "--cel-unrestricted",
        is_flag=True,
        help="Allow comprehensions, string() and concatenation in CEL, under a cost budget.",
    )
    @click.option(
        "--filter",
        "python_filters",
        multiple=True,
        metavar="NAME=PATH",
        help="Register a filter written in Python, for config to name. May be repeated.",
    )
    @functools.wraps(command)
    def with_flags(
        profile: Literal["envoy", "grpc"],
        cel_unrestricted: bool,
        python_filters: tuple[str, ...],
        **rest: Any,
    ) -> None:
        command(flags=ConfigFlags(profile, cel_unrestricted, python_filters), **rest)

    return with_flags


def config_option(required: bool = True) -> Decorator:
    return click.option(
        "-c",
        "--config",
        "config_path",
        required=required,
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="An Envoy v3 bootstrap: YAML, JSON, or text or binary protobuf.",
    )


header_option = click.option(
    "-H",
    "--header",
    "headers",
    multiple=True,
    metavar="NAME:VALUE",
    help="A request header. May be repeated.",
)
