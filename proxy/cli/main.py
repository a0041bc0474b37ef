"""The subcommands. Each one's module is imported only when it is used, to keep the start quick."""

import importlib.util

import click

from filters.core.reading.errors import ConfigError

# Name, then module (which has a `command`) and the line that `matchgate --help` shows.
_COMMANDS = {
    "run": ("run", "Run the proxy."),
    "envoy": ("envoy", "Run the proxy with Envoy's command line."),
    "check": ("check", "Validate a config file."),
    "explain": ("explain", "Show how a request would be routed and matched, and why."),
    "test": ("test", "Run a file of cases through a config's filters."),
    "replay": ("replay", "Say which calls of an access log would get another verdict."),
    "expand": ("expand", "Print the bootstrap that a short file stands for."),
    "cel": ("cel", "Try or compile a CEL expression."),
    "control-plane": ("control_plane", "Serve a folder of resources over xDS."),
    "quota-server": ("quota_server", "Share rate limits among proxies over RLQS."),
    "loadtest": ("loadtest", "Load a proxy with locust, and check every status."),
    "demo": ("demo", "Run a whole stack on loopback and show it working."),
}

_EXAMPLES = """\b
Examples:
  matchgate demo
  matchgate run --upstream 127.0.0.1:50051
  matchgate check -c proxy.yaml
  matchgate run -c proxy.yaml --concurrency 4
  matchgate explain -c proxy.yaml /shop.Orders/Create -H x-tenant:acme
"""


def _engine_form() -> str:
    spec = importlib.util.find_spec("proxy.stream.stream")
    return "uncompiled" if spec is None or str(spec.origin).endswith(".py") else "compiled"


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"proxy.cli.{_COMMANDS[cmd_name][0]}").command
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not ctx.resilient_parsing:
            ctx.fail(f"no such command {args[0]!r}; the commands are {', '.join(_COMMANDS)}")
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in _COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except ConfigError as error:
            for problem in error.problems:
                click.echo(f"error: {problem}", err=True)
            ctx.exit(1)


@click.group(cls=_Commands, epilog=_EXAMPLES, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(
    package_name="matchgate", message=f"matchgate %(version)s, with the HTTP/2 engine {_engine_form()}"
)
def main() -> None:
    """An HTTP/2 reverse proxy for gRPC that reads Envoy's config."""
