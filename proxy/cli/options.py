"""Flags that several subcommands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import click

from proxy.process.settings import ConfigFlags

Decorator = Callable[[Callable[..., None]], Callable[..., None]]


cel_engine_option = click.option(
    "--cel-engine",
    type=click.Choice(["compiled", "cel-python"]),
    default="compiled",
    show_default=True,
    help="What evaluates CEL on requests. cel-python is far slower, and serves as a check.",
)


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
        help="Allow comprehensions, string(), concatenation and the libraries in CEL, under a cost budget.",
    )
    @cel_engine_option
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
        cel_engine: str,
        python_filters: tuple[str, ...],
        **rest: Any,
    ) -> None:
        command(flags=ConfigFlags(profile, cel_unrestricted, python_filters, cel_engine=cel_engine), **rest)

    return with_flags


def config_option(required: bool = True) -> Decorator:
    return click.option(
        "-c",
        "--config",
        "config_path",
        required=required,
        type=click.Path(path_type=Path),
        metavar="FILE",
        help="A short file, or an Envoy v3 bootstrap in YAML, JSON, or text or binary protobuf.",
    )


header_option = click.option(
    "-H",
    "--header",
    "headers",
    multiple=True,
    metavar="NAME:VALUE",
    help="A request header. May be repeated.",
)
