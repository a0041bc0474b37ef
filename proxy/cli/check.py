"""`matchgate check`."""

from pathlib import Path

import click

from proxy.cli.options import Policy, config_option, policy_options

_EXAMPLES = """\b
Examples:
  matchgate check -c proxy.yaml
  matchgate check -c proxy.yaml --profile grpc
"""


@click.command("check", epilog=_EXAMPLES)
@config_option()
@policy_options
def command(config_path: Path, policy: Policy) -> None:
    """Validate a config file. Reports every mistake, and exits with 1 if there is any.

    It opens no port and calls no server.
    """
    from proxy.cli.loading import load_offline

    bootstrap, snapshot = load_offline(config_path, policy)
    for warning in bootstrap.locate(bootstrap.warnings + snapshot.warnings):
        click.echo(f"warning: {warning}", err=True)
    click.echo(f"{config_path}: OK")
