"""`matchgate envoy`: Envoy's command line."""

import contextlib
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from proxy.cli import run
from proxy.cli.options import Decorator, config_flags
from proxy.net.limits import EnvoyOptions, ServeOptions
from proxy.process.settings import ConfigFlags

if TYPE_CHECKING:
    from config.build.bootstrap import Bootstrap

# A worker is a process, so one for each core of a large node would take a pod's memory.
MAX_DEFAULT_WORKERS = 4

_LEVELS = {"trace": "debug", "warn": "warning", "off": "critical"} | {
    name: name for name in ("debug", "info", "warning", "error", "critical")
}
# The loggers that do the work of Envoy's components. The others have nothing to say here.
_LOGGERS = {
    "admin": "proxy.admin",
    "config": "config",
    "conn_handler": "proxy.downstream",
    "connection": "proxy.downstream",
    "ext_authz": "filters.ext_authz",
    "ext_proc": "filters.ext_proc",
    "filter": "filters",
    "hc": "proxy.upstream.health",
    "http": "proxy.call",
    "jwt": "filters.jwt",
    "main": "proxy.process",
    "rbac": "filters.rbac",
    "upstream": "proxy.upstream",
}
# Each asks for what holds anyway, or tunes hot restart, which is refused. With `=` it takes a value.
_ALREADY_SO = (
    "base-id= use-dynamic-base-id disable-hot-restart parent-shutdown-time-s= skip-hot-restart-on-no-parent "
    "skip-hot-restart-parent-stats socket-path= socket-mode= cpuset-threads file-flush-interval-msec= "
    "file-flush-min-size-kb= ignore-unknown-dynamic-fields skip-deprecated-logs log-stacktrace-single-entry "
    "local-address-ip-version="
)
_NO_HOT_RESTART = "there is no hot restart; start the new process, then send the old one SIGTERM"
_REFUSED = {
    "allow-unknown-static-fields allow-unknown-fields": "no setting in a bootstrap is dropped in silence",
    "base-id-path= hot-restart-version": _NO_HOT_RESTART,
    "disable-extensions=": "extensions cannot be turned off",
    "enable-core-dump enable-mutex-tracing enable-fine-grain-logging": "this debugs Envoy's own code",
    "stats-tag=": "metrics take no extra labels; add them when you scrape",
}


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Envoy Gateway and Contour put a flag, a space and its value in one argument."""
        valued = {
            name for p in self.params if isinstance(p, click.Option) and not p.is_flag for name in p.opts
        }
        words: list[str] = []
        is_value = False
        for argument in args:
            flag, space, value = argument.partition(" ")
            words += [flag, value] if space and flag in valued and not is_value else [argument]
            is_value = not is_value and argument in valued
        return super().parse_args(ctx, words)


def _other_flags(names: str, refusal: str = "") -> list[click.Option]:
    def check(ctx: click.Context, option: click.Parameter, value: object) -> None:
        if refusal and value not in (None, False):
            raise click.UsageError(f"{option.opts[0]} is not supported: {refusal}")

    return [
        click.Option(
            [f"--{name.rstrip('=')}"],
            is_flag=name[-1] != "=",
            hidden=True,
            expose_value=False,
            callback=check,
        )
        for name in names.split()
    ]


def _path(flag: str, help: str, *other_names: str) -> Decorator:
    return click.option(*other_names, flag, type=click.Path(path_type=Path), metavar="FILE", help=help)


@click.command("envoy", cls=_Command, context_settings={"show_default": True})
@_path("--config-path", "The bootstrap.", "-c")
@click.option("--config-yaml", metavar="TEXT", help="A bootstrap, which is merged over the file.")
@click.option("--service-cluster", metavar="NAME", help="Sets node.cluster.")
@click.option("--service-node", metavar="NAME", help="Sets node.id.")
@click.option("--service-zone", metavar="NAME", help="Sets node.locality.zone.")
@click.option("--mode", type=click.Choice(["serve", "validate"]), default="serve")
@click.option(
    "--concurrency",
    type=click.IntRange(0, 256),
    metavar="N",
    help=f"Worker processes.  [default: one for each usable core, up to {MAX_DEFAULT_WORKERS}]",
)
@click.option("--drain-time-s", type=click.IntRange(0, 2**32), default=600, metavar="SECONDS")
@click.option("--drain-strategy", type=click.Choice(["gradual", "immediate"]), default="gradual")
@click.option("-l", "--log-level", type=click.Choice(list(_LEVELS)), default="info")
@click.option("--component-log-level", default="", metavar="NAME:LEVEL,...")
@click.option("--log-format", metavar="LAYOUT", help="With Envoy's % flags.")
@click.option("--log-format-escaped", is_flag=True, help="Keep each message on one line.")
@_path("--log-path", "In place of stderr.")
@_path("--admin-address-path", "Gets the admin server's address.")
@click.option("--reject-unknown-dynamic-fields", is_flag=True, help="Refuse fields newer than our protos.")
@click.option("--restart-epoch", type=int, default=0, hidden=True)
@click.version_option(package_name="matchgate", message="matchgate %(version)s")
@config_flags
def command(
    config_path: Path | None,
    config_yaml: str | None,
    service_cluster: str | None,
    service_node: str | None,
    service_zone: str | None,
    mode: str,
    concurrency: int | None,
    drain_time_s: int,
    drain_strategy: str,
    log_level: str,
    component_log_level: str,
    log_format: str | None,
    log_format_escaped: bool,
    log_path: Path | None,
    admin_address_path: Path | None,
    reject_unknown_dynamic_fields: bool,
    restart_epoch: int,
    flags: ConfigFlags,
    **serve_options: Any,
) -> None:
    """Run the proxy with Envoy's flags, and with the admin routes that shutdown managers call."""
    if restart_epoch:
        raise click.UsageError(f"--restart-epoch must be 0: {_NO_HOT_RESTART}")
    if config_path is None and not config_yaml:
        raise click.UsageError("give --config-path FILE, --config-yaml TEXT or both")
    if log_format is not None or log_format_escaped:
        log_format = _checked_layout(log_format or "%+")
    envoy = EnvoyOptions(
        drains_gradually=drain_strategy == "gradual",
        admin_address_path=admin_address_path,
        log_path=log_path,
        log_format=log_format,
        escapes_log=log_format_escaped,
        log_levels=_logger_levels(component_log_level),
    )
    if mode == "serve":
        run.expect_signals()
    bootstrap = _load(config_path, config_yaml, service_node, service_cluster, service_zone)
    flags = replace(flags, ignore_newer_fields=not reject_unknown_dynamic_fields)
    if mode == "validate":
        from proxy.cli.loading import build_offline

        for warning in bootstrap.locate(bootstrap.warnings + build_offline(bootstrap, flags).warnings):
            click.echo(f"warning: {warning}", err=True)
        click.echo(f"configuration '{config_path or ''}' OK")
        return
    from proxy.process.serve import serve

    options = ServeOptions(
        concurrency=min(_usable_cores(), MAX_DEFAULT_WORKERS) if concurrency is None else max(1, concurrency),
        drain_time=drain_time_s,
        log_level=_LEVELS[log_level],
        envoy=envoy,
        **serve_options,
    )
    serve(bootstrap, flags, options)


command.params += _other_flags(_ALREADY_SO)
command.params += [option for names, cause in _REFUSED.items() for option in _other_flags(names, cause)]
# Matchgate's own limits and features, as `matchgate run` has them.
command.params += [
    option
    for option in run.command.params
    if option.name in set(ServeOptions.__slots__) - {"concurrency", "drain_time", "log_level", "watch"}
]


def _load(
    path: Path | None, text: str | None, node: str | None, cluster: str | None, zone: str | None
) -> "Bootstrap":
    from envoy.config.bootstrap.v3 import bootstrap_pb2

    from config.build.bootstrap import as_short_file, read_bootstrap, read_short
    from config.loading.document import parse_document, read_file

    documents, short = [], None
    if path:
        short = as_short_file(data := read_file(path), path, "matchgate")
        documents.append(short or parse_document(data, str(path), bootstrap_pb2.Bootstrap))
    if text:
        documents.append(parse_document(os.fsencode(text), "--config-yaml", bootstrap_pb2.Bootstrap))
    first, *others = documents
    overlay = bootstrap_pb2.Bootstrap()
    for other in others:
        overlay.MergeFrom(other.message)
        first.problems += other.problems
    own = overlay.node
    for holder, field, value in ((own, "id", node), (own, "cluster", cluster), (own.locality, "zone", zone)):
        if value:
            setattr(holder, field, os.fsencode(value).decode(errors="replace"))
    first.message.MergeFrom(overlay)
    return read_bootstrap(first) if short is None else replace(read_short(short), overlay=overlay)


def _checked_layout(layout: str) -> str:
    from proxy.telemetry.envoy_log_format import EnvoyFormatter

    try:
        EnvoyFormatter(layout)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--log-format") from None
    return layout


def _logger_levels(text: str) -> tuple[tuple[str, str], ...]:
    levels = []
    for entry in filter(None, text.split(",")):
        component, _, level = entry.partition(":")
        if level not in _LEVELS:
            cause = f"{entry!r} is not a name, a colon and one of {', '.join(_LEVELS)}"
            raise click.BadParameter(cause, param_hint="--component-log-level")
        if component in _LOGGERS:
            levels.append((_LOGGERS[component], _LEVELS[level]))
    return tuple(levels)


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # A container's CPU limit. Without one, the quota is "max".
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores
