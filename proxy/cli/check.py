"""`matchgate check`."""

from pathlib import Path

import click

from proxy.cli.options import config_flags, config_option
from proxy.process.settings import ConfigFlags

_EXAMPLES = """\b
Examples:
  matchgate check -c proxy.yaml
  matchgate check -c proxy.yaml --profile grpc
"""


@click.command("check", epilog=_EXAMPLES)
@config_option()
@config_flags
def command(config_path: Path, flags: ConfigFlags) -> None:
    """Validate a config file. Reports every mistake, and exits with 1 if there is any.

    It opens no port and calls no server.
    """
    from proxy.cli.loading import load_offline

    bootstrap, snapshot = load_offline(config_path, flags)
    for warning in bootstrap.locate(bootstrap.warnings + snapshot.warnings):
        click.echo(f"warning: {warning}", err=True)
    if bootstrap.short is not None:
        from config.short.coverage import uncovered_methods

        for method in uncovered_methods(bootstrap.short):
            click.echo(f"no entry covers {method}")
    click.echo(f"{config_path}: OK")
