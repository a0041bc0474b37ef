"""Starts the `matchgate` program, under a name that no file of a user's has."""

import os
import sys


def start() -> None:
    # `proxy/__init__.py` puts a user's folders behind ours, but a proxy.py on PYTHONPATH would come first.
    sys.path[:] = [folder for folder in sys.path if not _has_another_proxy(folder)]
    from proxy.cli.__main__ import start

    start()


def _has_another_proxy(folder: str) -> bool:
    found = (os.path.exists(os.path.join(folder, name)) for name in ("proxy.py", "proxy/__init__.py"))
    return any(found) and not os.path.exists(os.path.join(folder, "proxy/cli/__main__.py"))
