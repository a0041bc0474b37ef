"""`matchgate replay`."""

import codecs
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import IO, cast

import click

from proxy.cli.options import config_flags, config_option
from proxy.process.settings import ConfigFlags

_EXAMPLES = """\b
Examples:
  matchgate replay -c new.yaml access.log
  matchgate replay -c new.yaml --against proxy.yaml access.log.1.gz
  kubectl logs deploy/gate | matchgate replay -c new.yaml -
"""
# Where a line cannot be written over.
_LINES_PER_PLAIN_REPORT = 50_000


@click.command("replay", epilog=_EXAMPLES)
@config_option()
@click.option(
    "--against",
    "old_path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The config that wrote the log.  [default: compare with the verdicts in the log]",
)
@click.option("--listener", metavar="NAME", help="The listener that took the calls.  [default: the first]")
@click.argument("log", type=click.File("rb"))
@config_flags
def command(
    config_path: Path, old_path: Path | None, listener: str | None, log: IO[bytes], flags: ConfigFlags
) -> None:
    """Say which calls of a JSON access log would get another verdict, by rule. Nothing is sent."""
    import asyncio
    import zlib

    from config.build.bootstrap import load_bootstrap
    from config.report.explain import RequestError
    from proxy.tools.trial.bench import Bench
    from proxy.tools.trial.replay import Replay

    new = Bench(load_bootstrap(config_path), flags)
    old = None if old_path is None else Bench(load_bootstrap(old_path), flags)
    try:
        replay = Replay(new, old, listener)
    except RequestError as error:
        raise click.UsageError(str(error)) from None
    damage = ""
    try:
        asyncio.run(replay.run(_line_reader(log), _show_progress))
    except (EOFError, OSError, zlib.error) as error:
        damage = f"the log cannot be read past line {replay.lines:,}: {error}"
    if sys.stderr.isatty():
        click.echo("\r\x1b[K", err=True, nl=False)
    for line in replay.summary():
        click.echo(line)
    if damage or not (replay.same or replay.changed.counts or replay.unjudged.counts):
        raise click.ClickException(
            damage or "no line could be read; the log must have a UTF-8 JSON object on each"
        )


def _line_reader(log: IO[bytes]) -> Callable[[int], bytes]:
    """Gives UTF-8, also of a log that is gzipped, or in UTF-16 as PowerShell writes it."""
    import gzip

    buffered = log if isinstance(log, io.BufferedReader) else io.BufferedReader(cast(io.RawIOBase, log))
    start = buffered.peek(2)[:2]
    if start in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        text = io.TextIOWrapper(buffered, "utf-16", "replace")
        return lambda most: text.readline(most).encode()
    return gzip.GzipFile(fileobj=buffered).readline if start == b"\x1f\x8b" else buffered.readline


def _show_progress(lines: int) -> None:
    if sys.stderr.isatty():
        click.echo(f"\r{lines:,} lines", err=True, nl=False)
    elif not lines % _LINES_PER_PLAIN_REPORT:
        click.echo(f"{lines:,} lines", err=True)
