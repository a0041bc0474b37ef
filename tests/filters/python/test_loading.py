import importlib.metadata
import re
import sys

import pytest

from filters.core.chain.api import BuildContext
from filters.core.reading.errors import ConfigError
from filters.python.testing import FilterTester
from proxy.process.settings import ConfigFlags
from tests.support.configs import typed
from tests.support.examples import EXAMPLES
from tests.support.fakes import build_filter, start_call

HOOK = "def on_request_headers(call):\n call.deny(message=repr(dict(call.settings)))\n"
DECLARED = "SETTINGS = {'name': str, 'limit': 5, 'ratio': 0.5, 'on': False, 'any': None}\n" + HOOK


def build(name, /, *flags, overrides=(), **value):
    context = BuildContext(ConfigFlags(python_filters=flags).environment(), "main", "filter")
    overrides = [typed("xds.type.v3.TypedStruct", type_url=kind, value=each) for kind, each in overrides]
    return build_filter(typed("xds.type.v3.TypedStruct", type_url=name, value=value), context, overrides)


@pytest.fixture
def flag(tmp_path):
    def flag(text, name="Mine"):
        (tmp_path / "mine.py").write_text(text)
        return f"{name}={tmp_path / 'mine.py'}"

    return flag


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("\ndef on_request_headers(call)\n pass", "mine.py:2: SyntaxError: expected ':'"),
        ("\n\nimport absent_module", "mine.py:3: ModuleNotFoundError: No module named 'absent_module'"),
        ("import json\njson.loads('')", "mine.py:2: JSONDecodeError"),
        ("raise SystemExit(3)", "mine.py:1: SystemExit: 3"),
        ("\0", "mine.py"),
        ("x = 1", "mine.py: this filter has no hook"),
        (HOOK + "def on_reqest_message(call, m): pass", "mine.py:3: on_reqest_message is not a hook"),
        ("def onRequestHeaders(call): pass", "did you mean 'on_request_headers'?"),
        ("def response_headers(call): pass", "did you mean 'on_response_headers'?"),
        ("def on_xyzzy_plugh(call): pass", "the hooks are on_settings, on_request_headers"),
        ("\ndef on_request_message(call): pass", "mine.py:2: this must be a function that can be called as"),
        ("\non_done = 5", "mine.py:2: this must be a function"),
        ("def on_done(call): yield", "mine.py:1: on_done cannot yield"),
        (HOOK + "async def on_settings(s): pass", "mine.py:3: on_settings runs while config loads"),
        (HOOK + "settings = {}", "mine.py:3: settings has no effect; did you mean 'SETTINGS'?"),
        (HOOK + "SETTINGS = ['a']", "mine.py:3: SETTINGS must be a dict"),
        (HOOK + "SETTINGS = {'a': set()}", "mine.py:3: the setting 'a' must be a str"),
    ],
)
def test_a_mistake_in_the_file_names_its_line(flag, text, problem):
    with pytest.raises(ConfigError, match=re.escape(problem)):
        build("Mine", flag(text))


def test_helpers_imports_and_dataclasses_are_no_mistake(flag):
    text = "from dataclasses import dataclass\n@dataclass\nclass A:\n x: 'int'\n"
    text += "def check(): pass\ndef _on_x(): pass\n"
    assert start_call(build("Mine", flag(text + HOOK))).local_reply.body == b"{}"


@pytest.mark.parametrize(
    ("flags", "problem"),
    [
        (["mine.py"], "--filter mine.py: expected NAME=PATH"),
        (["a/b=mine.py"], "a name starts with a letter"),
        (["matchgate.CachedAuthz=mine.py"], "does not start with matchgate."),
        (["Mine=absent.py"], "absent.py: cannot read the filter Mine: No such file"),
        ([f"Mine={EXAMPLES}/filters/tenants.py"] * 2, "the name Mine is used twice"),
    ],
)
def test_a_bad_flag(flags, problem):
    with pytest.raises(ConfigError, match=re.escape(problem)):
        build("Mine", *flags)


def test_settings_get_their_defaults_and_types(flag):
    mine = build(
        "Mine", flag(DECLARED), name="a", ratio=2, any={"n": [1]}, overrides=[("Mine", {"limit": 7})]
    )
    expected = {"name": "a", "limit": 7, "ratio": 2.0, "on": False, "any": {"n": [1]}}
    assert start_call(mine).local_reply.body.decode() == repr(expected)


@pytest.mark.parametrize(
    ("value", "problem"),
    [
        ({}, "value.name: this setting is required"),
        ({"name": "a", "limt": 1}, "value.limt: Mine has no such setting; did you mean 'limit'?"),
        ({"name": "a", "limit": 1.5}, "value.limit: this must be a whole number"),
        ({"name": "a", "limit": True}, "value.limit: this must be a whole number"),
        ({"name": "a", "on": "yes"}, "value.on: this must be true or false"),
        ({"name": "a", "overrides": [("Mine", {"x": 1})]}, "override[0].value.x: Mine has no such setting"),
        ({"name": "a", "overrides": [("Other", {})]}, "the filter of this name takes Mine"),
    ],
)
def test_bad_settings(flag, value, problem):
    with pytest.raises(ConfigError, match=re.escape(problem)):
        build("Mine", flag(DECLARED), flag(DECLARED, "Other"), **value)


def test_the_load_time_hook_can_refuse_settings_or_add_to_them(flag):
    text = "def on_settings(s):\n if s['n'] < 0:\n  raise ValueError('n is negative')\n"
    text += " s['twice'] = s['n'] * 2\n"
    mine = build("Mine", flag(text + HOOK), n=1, overrides=[("Mine", {"n": 2})])
    assert start_call(mine).local_reply.body == b"{'n': 2, 'twice': 4}"
    with pytest.raises(ConfigError, match=r"override\[0\].value: n is negative \(.*mine.py:3\)"):
        build("Mine", flag(text + HOOK), n=1, overrides=[("Mine", {"n": -1})])
    with pytest.raises(ConfigError, match=r"value: KeyError: 'n' \(.*mine.py:2\)"):
        build("Mine", flag(text + HOOK))


@pytest.fixture
def installed(tmp_path, monkeypatch):
    (tmp_path / "acme_good.py").write_text(HOOK)
    (tmp_path / "acme_broken.py").write_text("\n1 / 0")
    info = tmp_path / "acme-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: acme\nVersion: 1.0\n")
    entries = ["acme.Good = acme_good", "acme.Broken = acme_broken", "acme.Member = acme_good:thing"]
    (info / "entry_points.txt").write_text("\n".join(["[matchgate.filters]", *entries]))
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("acme_good", None)


def test_an_installed_filter_is_imported_only_when_config_names_it(installed):
    assert ConfigFlags().environment().registry.knows("acme.Good") and "acme_good" not in sys.modules
    assert start_call(build("acme.Good", a="b")).local_reply.body == b"{'a': 'b'}"
    with pytest.raises(ConfigError, match=r"typed_config: .*acme_broken.py:2: ZeroDivisionError"):
        build("acme.Broken")
    with pytest.raises(ConfigError, match="must name a module"):
        build("acme.Member")


@pytest.mark.parametrize("name", ["acme_good", "acme_good.py", "acme.good"])
def test_config_cannot_name_a_module_or_a_file(installed, name):
    with pytest.raises(ConfigError, match="is not supported here"):
        build(name)
    assert "acme_good" not in sys.modules


def test_packages_are_not_searched_for_a_known_filter(flag, monkeypatch):
    monkeypatch.setattr(importlib.metadata, "entry_points", lambda **_: pytest.fail("searched"))
    assert build("Mine", flag(HOOK)).describe()[0].facts["hooks"] == ["on_request_headers"]


def test_the_example_fits_in_fifteen_lines_and_passes_the_test_in_the_manual():
    path = EXAMPLES / "filters" / "tenants.py"
    assert len(path.read_text().splitlines()) <= 15 and "import" not in path.read_text()
    tenants = FilterTester(path, {"allowed": ["acme"]})
    assert tenants.call(headers={"x-tenant": "acme"}, messages=[b"hi"]).backend_messages == [b"hi"]
    assert tenants.call(headers={"x-tenant": "other"}).status == "PERMISSION_DENIED"
    assert tenants.counts == {"unknown_tenant": 1}
