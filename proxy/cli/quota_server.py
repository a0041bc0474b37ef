"""`matchgate quota-server`."""

import asyncio
import logging
import signal
from pathlib import Path

import click

from filters.core.reading.addresses import split_host_and_port
from proxy.servers.quota.server import QuotaServer
from proxy.servers.quota.settings import Settings, load_settings

_EXAMPLES = """\b
Examples:
  matchgate quota-server -c examples/quota_server/limits.yaml
  matchgate quota-server -c limits.yaml --check
  matchgate quota-server -c limits.yaml --listen 0.0.0.0:18081 \\
      --redis redis://127.0.0.1:6379/0
"""


@click.command(epilog=_EXAMPLES)
@click.option(
    "-c",
    "--config",
    "config_path",
    required=True,
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The limits, in YAML or JSON.",
)
@click.option(
    "--listen", default="127.0.0.1:18081", show_default=True, metavar="HOST:PORT", help="Where to serve."
)
@click.option(
    "--redis",
    "redis_url",
    metavar="URL",
    envvar="MATCHGATE_REDIS_URL",
    show_envvar=True,
    help="Share the limits with other replicas through this Redis.",
)
@click.option("--check", "check_only", is_flag=True, help="Check the file and exit.")
def command(config_path: Path, listen: str, redis_url: str | None, check_only: bool) -> None:
    """Serve RLQS, and divide each bucket's limit among the proxies by their demand."""
    if split_host_and_port(listen) is None:
        raise click.BadParameter("expected HOST:PORT, such as 127.0.0.1:18081", param_hint="--listen")
    settings = load_settings(config_path)
    if check_only:
        click.echo(f"{config_path}: valid")
        return
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    asyncio.run(_serve(settings, listen, redis_url))


async def _serve(settings: Settings, listen: str, redis_url: str | None) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    try:
        server = QuotaServer(settings, redis_url)
    except ValueError:
        # The library's own words can quote a part of the password.
        expected = (
            "expected redis://[USER:PASSWORD@]HOST[:PORT][/DB], or the same with rediss://, or unix://PATH"
        )
        raise click.BadParameter(expected, param_hint="--redis") from None
    try:
        bound = server.listen(listen)
    except OSError as error:
        raise click.ClickException(str(error)) from None
    click.echo(f"serving quotas on {listen.rpartition(':')[0]}:{bound}")
    await server.serve(stop)
