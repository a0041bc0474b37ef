"""The `matchgate` program: makes the process safe to run a command in, and runs it."""

import io
import os
import signal
import sys


def start() -> None:
    # Until a command has something to clean up, Ctrl-C just ends it, even in the middle of an import.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # logrotate and the like send these, and by default each ends a process.
    for number in (signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)
    _fill_closed_streams()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    from proxy.cli.main import main

    try:
        main(prog_name="matchgate")
    except OSError as error:
        print(f"error: {error}", file=sys.stderr, flush=True)
        # Output that a full disk refused would be flushed, and fail, again at exit.
        os._exit(1)


def _fill_closed_streams() -> None:
    """Otherwise a socket takes the number: logs would go into it, and libuv aborts when it closes one."""
    while (number := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(number, True)
    os.close(number)


if __name__ == "__main__":
    start()
