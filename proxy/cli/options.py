"""Flags that several subcommands share."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

if TYPE_CHECKING:
    from filters.core.chain.context import Environment, Services


@dataclass(frozen=True, slots=True)
class Policy:
    """The flags that change how config is read. Plain data, so that it can be sent to a worker."""

    profile: Literal["envoy", "grpc"] = "envoy"
    cel_unrestricted: bool = False
    python_filters: tuple[str, ...] = ()  # each is NAME=PATH
    # Those files as first read, so that a worker which starts later runs the same code as the others.
    python_texts: dict[str, bytes] = field(default_factory=dict, compare=False)

    def environment(self, services: "Services | None" = None) -> "Environment":
        """Without `services` the config can be built and explained, but cannot serve."""
        from filters.core.chain.context import Environment, Options
        from filters.core.chain.offline import OfflineServices
        from filters.python.registry import PythonRegistry

        options = Options(self.profile, self.cel_unrestricted)
        registry = PythonRegistry(self.python_filters, self.python_texts)
        return Environment(services or OfflineServices(), options, registry=registry)


def policy_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags of a `Policy`, which the command receives as `policy`."""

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
    def with_policy(
        profile: Literal["envoy", "grpc"],
        cel_unrestricted: bool,
        python_filters: tuple[str, ...],
        **rest: Any,
    ) -> None:
        command(policy=Policy(profile, cel_unrestricted, python_filters), **rest)

    return with_policy


def config_option(required: bool = True) -> Callable[[Callable[..., None]], Callable[..., None]]:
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
