"""`matchgate expand`."""

import json
import re
from pathlib import Path
from typing import Any

import click
import yaml

from filters.core.reading.errors import ConfigError, Problem, Where
from proxy.cli.options import config_flags, config_option
from proxy.process.settings import ConfigFlags

_EXAMPLES = """\b
Examples:
  matchgate expand -c policy.yaml
  matchgate expand -c policy.yaml --for envoy > envoy.yaml
  matchgate expand --json-schema > matchgate.schema.json
"""
# What no reader of YAML takes for anything but text.
_BARE = re.compile(
    r"(?!(?i:y|n|yes|no|on|off|true|false|null|inf|infinity|nan)\Z)[A-Za-z_/][\w./-]*", re.ASCII
)


class _Dumper(yaml.SafeDumper):
    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, None if _BARE.fullmatch(data) else '"')


_Dumper.add_representer(str, _Dumper.represent_str)


@click.command("expand", epilog=_EXAMPLES)
@config_option(required=False)
@click.option(
    "--for",
    "target",
    type=click.Choice(["matchgate", "envoy"]),
    default="matchgate",
    show_default=True,
    help="The proxy that is to run it.",
)
@click.option("--json-schema", is_flag=True, help="Print the short file's JSON Schema, for editors.")
@config_flags
def command(config_path: Path | None, target: str, json_schema: bool, flags: ConfigFlags) -> None:
    """Print the bootstrap that a short file stands for, as YAML."""
    from config.short import form

    if json_schema == (config_path is not None):
        raise click.UsageError("give either -c FILE or --json-schema")
    if config_path is None:
        click.echo(json.dumps(form.json_schema(), indent=2))
        return
    data, warnings = _expand(config_path, target == "envoy", flags)
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)
    click.echo(yaml.dump(data, Dumper=_Dumper, sort_keys=False, width=1 << 30), nl=False)


def _expand(path: Path, for_envoy: bool, flags: ConfigFlags) -> tuple[dict[str, Any], list[Problem]]:
    from config.build.bootstrap import load_bootstrap
    from config.loading.dump import message_to_json
    from proxy.cli.loading import build_offline
    from proxy.servers.control_plane.cel import check_expressions

    bootstrap = load_bootstrap(path, "envoy" if for_envoy else "matchgate")
    short = bootstrap.short
    if for_envoy and short is not None and short.problems:
        raise ConfigError(*short.problems)
    if for_envoy and short is not None and any(rule.entry.envoy for rule in short.rules):
        # Envoy has filters that Matchgate would refuse to build.
        warnings = list(short.warnings)
    else:
        warnings = bootstrap.locate(bootstrap.warnings + build_offline(bootstrap, flags).warnings)
    if for_envoy:
        try:
            check_expressions(bootstrap.message, Where(), flags.environment().options)
        except ConfigError as error:
            raise ConfigError(*bootstrap.locate(error.problems)) from None
    elif short is not None:
        cause = "to run the expansion, give --cel-unrestricted"
        warnings += [short.at(spot, cause) for spot in short.unrestricted]
    return message_to_json(bootstrap.message), warnings
