"""Sockets and processes: HTTP/2 engines, listeners, calls, upstream pools, admin, the command line."""

import importlib
import os
import sys

# Tells child processes of the folders that have left PYTHONPATH.
_LATE_PATH = "MATCHGATE_LATE_PATH"
_PACKAGES = ("config", "filters", "proxy")


def _put_users_folders_last() -> None:
    """With PYTHONPATH=., a config.py or yaml.py beside a Python filter must not replace ours."""
    listed, late = (
        [os.path.abspath(each) for each in os.environ[name].split(os.pathsep)] if os.environ.get(name) else []
        for name in ("PYTHONPATH", _LATE_PATH)
    )
    late += filter(_is_a_users, listed)
    if not late:
        return
    os.environ["PYTHONPATH"] = os.pathsep.join(each for each in listed if each not in late)
    os.environ[_LATE_PATH] = os.pathsep.join(late)
    sys.path[:] = [each for each in sys.path if os.path.abspath(each) not in late]
    # An editable install is found only after all of sys.path.
    for name in _PACKAGES:
        importlib.import_module(name)
    sys.path += late


def _is_a_users(folder: str) -> bool:
    if os.path.exists(os.path.join(folder, "proxy/cli/__main__.py")):
        return False
    files = [os.path.join(folder, name + end) for name in _PACKAGES for end in (".py", "/__init__.py")]
    return any(map(os.path.exists, files)) or (os.path.isdir(folder) and os.path.samefile(folder, "."))


_put_users_folders_last()
