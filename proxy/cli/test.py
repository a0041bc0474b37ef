"""`matchgate test`."""

from pathlib import Path

import click

from proxy.cli.options import config_flags, config_option
from proxy.process.settings import ConfigFlags

_EXAMPLES = """\b
Examples:
  matchgate test -c proxy.yaml cases.yaml

\b
A file of cases:
  - {call: /shop.Orders/Delete, jwt: {roles: [clerk]}, expect: PERMISSION_DENIED}
  - {call: /shop.Orders/Create, headers: {x-region: eu}, times: 3, expect: OK}
"""


@click.command("test", epilog=_EXAMPLES)
@config_option()
@click.argument("cases_path", metavar="CASES", type=click.Path(path_type=Path))
@config_flags
def command(config_path: Path, cases_path: Path, flags: ConfigFlags) -> None:
    """Run cases through the real filters, without sockets. Explains each failure, and then exits with 1."""
    import asyncio

    from config.build.bootstrap import load_bootstrap
    from proxy.tools.trial.bench import Bench
    from proxy.tools.trial.cases import read_cases
    from proxy.tools.trial.running import run_cases

    bench = Bench(load_bootstrap(config_path), flags)
    if not asyncio.run(run_cases(bench, read_cases(cases_path, bench), click.echo)):
        raise SystemExit(1)
