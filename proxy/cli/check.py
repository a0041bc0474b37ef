"""`matchgate check`."""

from pathlib import Path

import click

from proxy.cli.options import config_flags, config_option
from proxy.process.settings import ConfigFlags

_EXAMPLES = """\b
Examples:
  matchgate check -c proxy.yaml --strict
  matchgate check -c proxy.yaml --profile grpc
"""


@click.command("check", epilog=_EXAMPLES)
@config_option()
@click.option("--strict", is_flag=True, help="Exit with 1 after a warning too.")
@config_flags
def command(config_path: Path, strict: bool, flags: ConfigFlags) -> None:
    """Validate a config file. Reports every mistake, and exits with 1 if there is any.

    It also warns of policy that cannot work. It opens no port and calls no server.
    """
    from config.build.parsing import SILENT_ON_HTTP2
    from config.report.warnings.survey import policy_warnings
    from proxy.cli.loading import load_offline

    bootstrap, snapshot = load_offline(config_path, flags)
    warnings = bootstrap.locate(
        [*bootstrap.warnings, *snapshot.warnings, *policy_warnings(bootstrap.message)]
    )
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)
    if bootstrap.short is not None:
        from config.short.coverage import uncovered_methods

        for method in uncovered_methods(bootstrap.short):
            click.echo(f"no entry covers {method}")
    # A cluster that names no protocol is right for a plain HTTP backend, and works for a gRPC one.
    if strict and any(warning.cause != SILENT_ON_HTTP2 for warning in warnings):
        click.echo(f"error: {config_path} has warnings, which --strict does not allow", err=True)
        raise SystemExit(1)
    click.echo(f"{config_path}: OK")
