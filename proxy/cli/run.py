"""`matchgate run`."""

import os
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from proxy.cli.options import Policy, config_option, policy_options
from proxy.limits import ServeOptions

if TYPE_CHECKING:
    from config.addresses import Address

_USUAL = ServeOptions()
_DEFAULT_LISTEN = "127.0.0.1:10000"

_EXAMPLES = """\b
Examples:
  matchgate run --upstream 127.0.0.1:50051
  matchgate run --upstream orders.internal:50051 --listen 0.0.0.0:8080 --admin 127.0.0.1:9901
  matchgate run -c proxy.yaml --concurrency 4 --watch

\b
Signals:
  SIGHUP reloads the file. SIGTERM and SIGINT drain open calls; a second one stops at once.
"""


@click.command("run", epilog=_EXAMPLES, context_settings={"show_default": True})
@config_option(required=False)
@click.option(
    "--upstream",
    "upstreams",
    multiple=True,
    metavar="HOST:PORT",
    help="In place of a file: send every call to this backend. May be repeated.",
)
@click.option(
    "--listen", metavar="IP:PORT", help=f"With --upstream: where to listen.  [default: {_DEFAULT_LISTEN}]"
)
@click.option("--admin", metavar="IP:PORT", help="With --upstream: where the admin server listens.")
@click.option("--concurrency", type=click.IntRange(1, 256), default=1, metavar="N", help="Worker processes.")
@click.option(
    "--http2-engine",
    "engine",
    type=click.Choice(["fast", "h2"]),
    default=_USUAL.engine,
    help="The HTTP/2 engine.",
)
@click.option("--watch", is_flag=True, help="Reload the file when it changes.")
@click.option(
    "--drain-time",
    type=click.FloatRange(0, 86400),
    default=_USUAL.drain_time,
    metavar="SECONDS",
    help="How long open calls may go on after SIGTERM.",
)
@click.option(
    "--max-connections",
    type=click.IntRange(1),
    default=_USUAL.max_connections,
    metavar="N",
    help="Client connections per worker.",
)
@click.option(
    "--max-calls",
    type=click.IntRange(1),
    default=_USUAL.max_calls,
    metavar="N",
    help="Open calls per worker.",
)
@click.option(
    "--max-buffered-mib",
    type=click.IntRange(1),
    default=_USUAL.max_buffered_mib,
    metavar="N",
    help="MiB that a worker may hold for slow peers and filters.",
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"]),
    default=_USUAL.log_level,
    help="Of stderr.",
)
@policy_options
def command(
    config_path: Path | None,
    upstreams: tuple[str, ...],
    listen: str | None,
    admin: str | None,
    policy: Policy,
    **serve_options: Any,
) -> None:
    """Run the proxy, from a config file or in front of one backend."""
    _expect_signals()
    from config.bootstrap import load_bootstrap
    from config.quick_start import quick_bootstrap
    from proxy.serve import serve

    options = ServeOptions(**serve_options)
    if (config_path is None) == (not upstreams):
        raise click.UsageError("give either -c FILE or --upstream HOST:PORT")
    if config_path is not None:
        if listen or admin:
            raise click.UsageError("--listen and --admin go with --upstream; a file names its own addresses")
        bootstrap = load_bootstrap(config_path)
    elif options.watch:
        raise click.UsageError("--watch needs a file to watch: -c FILE")
    else:
        bootstrap = quick_bootstrap(
            _address(listen or _DEFAULT_LISTEN, "--listen"),
            [_address(upstream, "--upstream") for upstream in upstreams],
            _address(admin, "--admin") if admin else None,
        )
    serve(bootstrap, policy, options)


def _expect_signals() -> None:
    """Until the event loop takes them over, SIGHUP waits, and a stop has nothing to drain."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))


def _address(text: str, flag: str) -> "Address":
    from config.quick_start import parse_address

    try:
        return parse_address(text)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint=flag) from None
