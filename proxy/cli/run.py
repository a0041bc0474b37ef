"""`matchgate run`."""

import math
import os
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from filters.core.reading.errors import ConfigError, Problem
from proxy.cli.options import Decorator, config_flags, config_option
from proxy.net.limits import ServeOptions
from proxy.process.settings import ConfigFlags

if TYPE_CHECKING:
    from config.build.bootstrap import Bootstrap
    from filters.core.reading.addresses import Address

_USUAL = ServeOptions()
_DEFAULT_LISTEN = "127.0.0.1:10000"
_FLAG_OF_FIELD = {"listeners[": "--listen", "clusters[": "--upstream", "admin.": "--admin"}

_EXAMPLES = """\b
Examples:
  matchgate run --upstream 127.0.0.1:50051
  matchgate run --upstream orders.internal:50051 --listen 0.0.0.0:8080
  matchgate run -c proxy.yaml --concurrency 4 --watch

\b
Signals:
  SIGHUP reloads the file.
  SIGTERM and SIGINT drain open calls; a second one stops at once.
"""


def _limit(flag: str, default: int | None, help: str) -> Decorator:
    return click.option(flag, type=click.IntRange(1), default=default, metavar="N", help=help)


@click.command("run", epilog=_EXAMPLES, context_settings={"show_default": True})
@config_option(required=False)
@click.option(
    "--upstream",
    "upstreams",
    multiple=True,
    metavar="HOST:PORT",
    help="In place of a file: send every call to this backend, over HTTP/2 without TLS. May be repeated.",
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
    help="h2 is slower, and serves to check the fast one.",
)
@click.option("--watch", is_flag=True, help="Reload the file when it changes.")
@click.option(
    "--state-dir",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Keep what xDS servers sent here, and serve it at the next start until they answer.",
)
@click.option(
    "--recheck-open-calls",
    is_flag=True,
    help="End the open calls that new RBAC rules deny, or whose token has expired.",
)
@click.option(
    "--drain-time",
    type=click.FloatRange(0, 86400),
    default=_USUAL.drain_time,
    metavar="SECONDS",
    help="How long open calls may go on after SIGTERM.",
)
@_limit("--max-connections", _USUAL.max_connections, "Client connections per worker.")
@_limit("--max-calls", _USUAL.max_calls, "Open calls per worker.")
@_limit("--max-connections-per-address", None, "Connections per worker from one IPv4 address or IPv6 /64.")
@_limit("--max-calls-per-address", None, "Open calls per worker from one IPv4 address or IPv6 /64.")
@_limit(
    "--max-buffered-mib", _USUAL.max_buffered_mib, "MiB that a worker may hold for slow peers and filters."
)
@click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"]),
    default=_USUAL.log_level,
    help="Of the log on stderr. debug says why a connection was refused.",
)
@config_flags
def command(
    config_path: Path | None,
    upstreams: tuple[str, ...],
    listen: str | None,
    admin: str | None,
    flags: ConfigFlags,
    **serve_options: Any,
) -> None:
    """Run the proxy, from a config file or in front of the backends that --upstream names."""
    expect_signals()
    from config.build.bootstrap import load_bootstrap
    from proxy.process.serve import serve

    options = ServeOptions(**serve_options)
    if math.isnan(options.drain_time):
        raise click.BadParameter("nan is not a time", param_hint="--drain-time")
    if (config_path is None) == (not upstreams):
        raise click.UsageError("give either -c FILE or --upstream HOST:PORT")
    if config_path is not None:
        if listen or admin:
            raise click.UsageError("--listen and --admin go with --upstream; a file names its own addresses")
        serve(load_bootstrap(config_path), flags, options)
        return
    if options.watch:
        raise click.UsageError("--watch needs a file to watch: -c FILE")
    try:
        serve(_bootstrap_from_flags(upstreams, listen or _DEFAULT_LISTEN, admin), flags, options)
    except ConfigError as error:
        raise ConfigError(*map(_at_its_flag, error.problems)) from None


def _bootstrap_from_flags(upstreams: tuple[str, ...], listen: str, admin: str | None) -> "Bootstrap":
    from config.build.quick_start import quick_bootstrap

    listener = _own_address(listen, "--listen")
    backends = [_address(upstream, "--upstream") for upstream in upstreams]
    for backend in backends:
        if not (backend.port or backend.is_unix):
            raise click.BadParameter("a backend cannot be on port 0", param_hint="--upstream")
        if backend == listener:
            raise click.UsageError(f"the proxy would call itself on {backend}; give --listen another address")
    return quick_bootstrap(listener, backends, _own_address(admin, "--admin") if admin else None)


def _at_its_flag(problem: Problem) -> Problem:
    """The user wrote flags, and has never seen the bootstrap that they stand for."""
    for field, flag in _FLAG_OF_FIELD.items():
        if field in problem.path:
            return Problem(flag, problem.cause)
    return problem


def expect_signals() -> None:
    """Until the event loop takes them over, SIGHUP waits, and a stop has nothing to drain."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: os._exit(0))


def _own_address(text: str, flag: str) -> "Address":
    from filters.core.reading.addresses import normal_ip

    address = _address(text, flag)
    if not address.is_unix and normal_ip(address.host) is None:
        advice = f"{address.host!r} is not an IP address; use 127.0.0.1 for this host alone, or 0.0.0.0"
        raise click.BadParameter(advice, param_hint=flag)
    return address


def _address(text: str, flag: str) -> "Address":
    from filters.core.reading.addresses import parse_address

    try:
        return parse_address(text)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint=flag) from None
