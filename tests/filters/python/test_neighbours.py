"""A filter's neighbours come first for it, and replace nothing for anyone else."""

import os
import subprocess
import sys

import pytest

from filters.core.reading.errors import ConfigError
from filters.python.testing import FilterTester
from tests.support.backend import channel_to, unary
from tests.support.short_files import run_short, write
from tests.support.waiting import free_port

SAYS = "def on_request_headers(call):\n    {}\n    call.request_headers['x-' + {}] = 'yes'\n"


def folder(path, **files):
    for name, text in files.items():
        file = path / (
            name.replace("__init__", "INIT").replace("__", "/").replace("INIT", "__init__") + ".py"
        )
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    return path


def heard(path):
    result = FilterTester(path).call()
    assert result.error is None, result.error
    return [name for name in result.backend_headers if name.startswith("x-")]


@pytest.mark.parametrize(
    ("statement", "value"),
    [
        ("import config", "config.WORD"),
        ("from config import WORD", "WORD"),
        ("import json as mine", "mine.WORD"),
        ("import filters.deep", "filters.deep.WORD"),
        ("from filters import deep", "deep.WORD"),
        ("from loose.part import WORD", "WORD"),
        ("import importlib", "importlib.import_module('config').WORD"),
        ("from filters.python.testing import FilterTester; import config", "config.WORD"),
        ("import yaml", "yaml.safe_load('mine')"),  # a folder of that name is no module
        ("import redis", "'mine' * hasattr(redis, 'Redis')"),  # the filter's own name
    ],
)
@pytest.mark.parametrize("is_in_hook", [False, True])
def test_a_neighbour_comes_first(tmp_path, statement, value, is_in_hook):
    text = SAYS.format(statement, value) if is_in_hook else f"{statement}\n{SAYS.format('pass', value)}"
    files = {
        "config": "WORD = 'mine'",
        "json": "from config import WORD",
        "loose__part": "from config import *",
    }
    files |= {
        "filters/__init__": "",
        "filters__deep": "from .last import WORD",
        "filters__last": files["json"],
    }
    folder(tmp_path, redis=text, yaml__notes="", **files)
    assert heard(tmp_path / "redis.py") == ["x-mine"]
    assert not any(hasattr(sys.modules.get(name), "WORD") for name in ("config", "json"))
    assert not list(tmp_path.rglob("__pycache__"))


def test_a_mistake_in_a_neighbour_is_put_in_the_users_words(tmp_path):
    folder(tmp_path, gate="\nfrom config import NOPE", config="")
    with pytest.raises(ConfigError, match=r"gate.py:2: ImportError: cannot import name 'NOPE' from 'config'"):
        FilterTester(tmp_path / "gate.py")


def test_two_folders_keep_their_own_in_workers_under_pythonpath(tmp_path, backend):
    flags, port = ["--concurrency", "2"], free_port()
    for name in "ab":
        clashes = dict.fromkeys(("yaml", "click", "filters"), "raise SystemExit('a neighbour replaced ours')")
        text = "import config\n" + SAYS.format("import late", "config.WORD + late.WORD")
        folder(
            tmp_path / name, gate=text, config=f"WORD = {name!r}", late="from config import WORD", **clashes
        )
        flags += ["--filter", f"{name}={tmp_path / name}/gate.py"]
    form = {"matchgate": 1, "listen": f"127.0.0.1:{port}", "backends": {"shop": f"127.0.0.1:{backend.port}"}}
    path = write(tmp_path, form | {"filters": [{"python": "a"}, {"python": "b"}]})
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "a")}
    with run_short(path, port, *flags, env=environment), channel_to(port) as channel:
        assert unary(channel, "/a.B/C").status == "OK"
    assert (backend.calls[-1].header("x-aa"), backend.calls[-1].header("x-bb")) == ("yes", "yes")


def test_the_command_starts_beside_files_with_our_names(tmp_path):
    folder(tmp_path, **dict.fromkeys(("config", "filters", "proxy", "yaml"), "raise SystemExit('replaced')"))
    path = write(tmp_path, "matchgate: 1\nbackends: {a: 127.0.0.1:1}")
    start = "import _matchgate; _matchgate.start()"
    arguments = [sys.executable, "-P", "-c", start, "check", "-c", path]
    done = subprocess.run(arguments, cwd=tmp_path, env=os.environ | {"PYTHONPATH": "."}, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
