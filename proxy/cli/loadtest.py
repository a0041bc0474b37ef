"""`matchgate loadtest`."""

import importlib.util
import time
from pathlib import Path

import click

from filters.core.reading.errors import ConfigError

_EXAMPLES = """\b
Examples:
  matchgate loadtest
  matchgate loadtest --host 127.0.0.1:10000 --grpc-method /shop.Orders/Get \\
      --grpc-message '{"sku": "a"}' --tenant acme=OK
  matchgate loadtest --worker --master-host master.internal

Other flags go to locust, which has --tenant, --think-time and more from Matchgate.
"""
_COUNT = click.IntRange(1)


@click.command(
    "loadtest", epilog=_EXAMPLES, context_settings={"ignore_unknown_options": True, "show_default": True}
)
@click.option("--host", metavar="HOST:PORT", help="A proxy that is already running.  [default: the demo]")
@click.option("--users", type=_COUNT, default=20, metavar="N", help="Each has a connection.")
@click.option("--seconds", type=_COUNT, default=30, metavar="N", help="How long to run.")
@click.option("--processes", type=int, metavar="N", help="Run a locust master with this many workers.")
@click.option("--concurrency", type=_COUNT, default=1, metavar="N", help="Workers of the demo's proxy.")
@click.option("--report", type=Path, default="reports/loadtest.html", metavar="FILE", help="The HTML report.")
@click.option("--grpc-method", "method", default="", metavar="/PKG.SERVICE/METHOD", help="A unary method.")
@click.option(
    "--grpc-stream-method", "stream_method", default="", metavar="METHOD", help="One with a stream."
)
@click.option("--grpc-message", "message", default="", metavar="JSON|HEX", help="The request.")
@click.option("--grpc-stream-message", "stream_message", metavar="JSON|HEX", help="The stream's, if another.")
@click.option(
    "--grpc-metadata", "metadata", multiple=True, metavar="NAME:VALUE", help="Sent with every call."
)
@click.option("--grpc-tls", "has_tls", is_flag=True, help="Use TLS.")
@click.option(
    "--schema",
    multiple=True,
    metavar="FILE",
    help="A descriptor set or .proto file, for JSON.  [default: ask the server's reflection]",
)
@click.option("--proto-path", multiple=True, metavar="DIR", help="Where .proto imports start.")
@click.option("--worker", "is_worker", is_flag=True, help="Work for a master, which sends its flags.")
@click.argument("others", nargs=-1, type=click.UNPROCESSED, metavar="[LOCUST'S FLAGS]")
def command(
    host: str | None,
    users: int,
    seconds: int,
    processes: int | None,
    concurrency: int,
    report: Path,
    method: str,
    stream_method: str,
    message: str,
    stream_message: str | None,
    metadata: tuple[str, ...],
    has_tls: bool,
    schema: tuple[str, ...],
    proto_path: tuple[str, ...],
    is_worker: bool,
    others: tuple[str, ...],
) -> None:
    """Load a proxy with locust, and check the status of every call."""
    if not all(map(importlib.util.find_spec, ("locust", "grpc_reflection"))):
        raise click.ClickException("the load test needs its extra; run `pip install 'matchgate[loadtest]'`")
    from proxy.tools.load import messages
    from proxy.tools.load.running import start_locust

    if is_worker:
        raise SystemExit(
            start_locust(["--worker", *["--processes", processes] * bool(processes), *others]).wait()
        )

    def as_hex(text: str, of_method: str) -> str:
        if not text.lstrip().startswith(("{", "[", '"')):
            return text
        if not (of_method and (schema or host)):
            raise click.UsageError("a message in JSON needs --grpc-method, and --schema or --host")
        if schema:
            return messages.encoded(text, of_method, messages.schema_from_files(schema, proto_path)).hex()
        pairs = [(name.lower(), value.strip()) for name, _, value in (m.partition(":") for m in metadata)]
        try:
            found = messages.schema_by_reflection(messages.Server(str(host), has_tls, pairs), of_method)
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="--grpc-metadata") from None
        return messages.encoded(text, of_method, found).hex()

    method, stream_method = (each and "/" + each.removeprefix("/") for each in (method, stream_method))
    flags: list[object] = ["--headless", "--only-summary", "--html", report, "--stop-timeout", 30]
    flags += ["--users", users, "--spawn-rate", users, "--run-time", seconds]
    flags += ["--processes", processes, "--master-bind-host", "127.0.0.1"] * bool(processes)
    try:
        settings = {
            "method": method,
            "stream-method": stream_method,
            "message": as_hex(message, method or stream_method),
            "stream-message": (stream_method or stream_message)
            and as_hex(stream_message or message, stream_method),
        }
    except ConfigError as error:
        raise click.ClickException(str(error)) from None
    flags += [f"--grpc-{name}={value}" for name, value in settings.items() if value]
    flags += [f"--grpc-metadata={each}" for each in metadata] + ["--grpc-tls"] * has_tls
    _run([*flags, *others], host, concurrency, report)


def _run(flags: list[object], host: str | None, concurrency: int, report: Path) -> None:
    import signal

    from proxy.tools.demo.stack import DemoError
    from proxy.tools.load.running import against_the_demo, start_locust

    signal.signal(signal.SIGINT, signal.default_int_handler)  # so that the demo is taken down
    started = time.time()
    try:
        report.parent.mkdir(parents=True, exist_ok=True)
        if host:
            status = start_locust(["--host", host, *flags]).wait()
        else:
            status, swaps = against_the_demo(flags, concurrency)
            click.echo(f"The matchers were swapped {swaps} times under this load.")
    except (DemoError, OSError) as error:
        raise click.ClickException(str(error)) from None
    has_report = report.exists() and report.stat().st_mtime >= started
    click.echo(("FAILED." if status else "Passed.") + (f" The report is {report}." if has_report else ""))
    raise SystemExit(status)
