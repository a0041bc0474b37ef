"""`matchgate demo`."""

import contextlib
import signal
import time

import click

from proxy.tools.demo.stack import DemoError, Stack, running_stack
from proxy.tools.demo.tour import give_tour, show_stack, show_ways_to_play

_EXAMPLES = """\b
Examples:
  matchgate demo
  matchgate demo --serve
"""


@click.command("demo", epilog=_EXAMPLES)
@click.option("--serve", is_flag=True, help="Leave everything running afterwards, until Ctrl-C.")
def command(serve: bool) -> None:
    """Run a backend, an authorizer, a processor, a management server and the proxy on loopback.

    Then make real calls, push a changed matcher under an open stream, and show each verdict.
    """
    # So that the children are stopped too.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        with (
            contextlib.suppress(KeyboardInterrupt),
            running_stack(*((10000, 9901) if serve else ())) as stack,
        ):
            show_stack(stack)
            give_tour(stack)
            if serve:
                show_ways_to_play(stack)
                _follow_log(stack)
                raise DemoError("a server has stopped")
    except DemoError as error:
        raise click.ClickException(str(error)) from None


def _follow_log(stack: Stack) -> None:
    """Shows the management server's ACKs, NACKs and errors as the rules are edited."""
    with stack.log_file.open(errors="replace") as log:
        log.read()
        while stack.is_running:
            time.sleep(0.1)
            click.echo(log.read(), nl=False)
