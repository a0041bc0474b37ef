"""What release 0.1.0 offered still works: its examples, flags, fields, routes, metrics and filter hooks."""

import re
from pathlib import Path

import click
import pytest
import yaml

from config.report.supported import supported_fields
from filters.core.reading.harmless import HARMLESS
from filters.python.testing import FilterTester, HttpAnswer, Result, SideCallError
from proxy.cli.loading import load_offline
from proxy.cli.main import main
from proxy.process.settings import ConfigFlags
from proxy.servers.control_plane.folder import Folder
from proxy.servers.quota.settings import load_settings
from tests.support import configs
from tests.support.admin import fetch, fetch_json, metric
from tests.support.backend import EchoBackend, channel_to, unary
from tests.support.examples import load_example
from tests.support.processes import run_matchgate
from tests.support.waiting import free_port
from tests.test_docs import metrics_in_source

RELEASE = Path(__file__).with_name("0.1.0")
EXAMPLES = RELEASE / "examples"
SURFACE = yaml.safe_load((RELEASE / "surface.yaml").read_text(encoding="utf-8"))
TENANTS = f"acme.Tenants={EXAMPLES}/filters/tenants.py"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_an_example_loads_whole(path):
    bootstrap, snapshot = load_offline(path, ConfigFlags(python_filters=(TENANTS,)))
    assert len(snapshot.listeners) == len(bootstrap.message.static_resources.listeners)


def test_the_examples_of_the_bundled_servers_load():
    assert Folder(EXAMPLES / "control_plane", ConfigFlags().environment()).load()
    assert load_settings(EXAMPLES / "quota_server/limits.yaml")


@pytest.mark.parametrize("name", SURFACE["commands"])
def test_a_command_takes_its_flags_and_their_choices(name):
    command = main
    for word in name.split():
        command = command.get_command(click.Context(command), word)
    today = {flag: each for each in command.params for flag in each.opts + each.secondary_opts}
    for flag, _, choices in (each.partition("=") for each in SURFACE["commands"][name].split()):
        assert flag in today
        if choices:
            assert set(choices.split("|")) <= set(today[flag].type.choices)


def test_no_field_is_refused_that_was_not():
    today = HARMLESS | {f"{name}.{field}" for name, fields in supported_fields().items() for field in fields}
    then = {f"{name}.{field}" for name, fields in SURFACE["fields"].items() for field in fields.split()}
    assert then - today == set()


def test_every_metric_keeps_its_name():
    assert set(SURFACE["metrics"].split()) - metrics_in_source() == set()


@pytest.fixture(scope="module")
def admin():
    """The example with a Python filter, after one call that it let through and one that it denied."""
    port, admin = free_port(), free_port()
    with EchoBackend() as backend:
        config = load_example("python_filter", {10000: port, 50051: backend.port, 9901: admin}, EXAMPLES)
        config["admin"] = {"address": configs.address(admin)}
        with run_matchgate(config, "--filter", TENANTS), channel_to(port) as channel:
            codes = [unary(channel, metadata={"x-tenant": name}).status for name in ("acme", "other")]
            assert codes == ["OK", "PERMISSION_DENIED"]
            yield admin


def test_the_admin_routes_answer_in_their_shapes(admin):
    assert fetch(admin, "/ready") == (200, "LIVE\n")
    assert [fetch(admin, path)[0] for path in ("/", "/page.css")] == [200, 200]
    (cluster,) = fetch_json(admin, "/clusters")["clusters"]
    assert set(cluster) >= set(SURFACE["keys"]["cluster"].split())
    assert set(cluster["hosts"][0]) >= set(SURFACE["keys"]["host"].split())
    assert set(fetch_json(admin, "/xds")) >= set(SURFACE["keys"]["xds"].split())
    assert "BootstrapConfigDump" in fetch_json(admin, "/config_dump")["configs"][0]["@type"]
    asked = fetch_json(admin, "/explain?path=/a.B/C")
    assert asked == fetch_json(admin, "/explain", {"path": "/a.B/C"})
    assert set(asked["result"]) >= set(SURFACE["keys"]["result"].split())
    assert asked["steps"]


def test_metrics_keep_their_labels(admin):
    text = fetch(admin, "/stats/prometheus")[1]
    for name, labels in SURFACE["labels"].items():
        series = re.search(rf"^{name}\{{(.*)\}} ", text, re.MULTILINE)
        assert sorted(re.findall(r'(\w+)="', series[1])) == labels.split(), name
    assert metric(admin, "matchgate_python_events_total", event="unknown_tenant") == 1


def test_every_hook_and_every_part_of_its_call():
    def plans(method, path, headers, body):
        return HttpAnswer(200, {"x-plan": "gold"}, f"{method} {path} {headers['x-user']} ".encode() + body)

    def down(method, headers, message):
        raise SideCallError("UNAVAILABLE", "later")

    servers = {"plans": plans, "echo": lambda method, headers, message: message[::-1], "down": down}
    tester = FilterTester(RELEASE / "every_hook.py", {"word": "hi"}, servers)
    result = tester.call("/a.B/C", {"x-old": "1"}, [b"one", b"drop", b"two"], client_identity="me")
    assert isinstance(result, Result)
    assert (result.status, result.details, result.error, result.rerouted) == ("OK", "", None, True)
    assert (result.backend_messages, result.messages) == ([b"ONE", b"TWO"], [b"ONE!", b"TWO!"])
    assert {name: value for name, value in result.backend_headers.items() if name.startswith("x-")} == {
        "x-seen": "/a.B/C,127.0.0.1,me,HI",
        "x-side": "200,gold,POST /plan me body,cba,UNAVAILABLE",
    }
    assert (result.headers["x-kept"], result.trailers["x-status"]) == ("state,metadata", "OK")
    assert (tester.counts, tester.shared) == ({"calls": 2}, {"ended": ["OK"]})
    denied = tester.call("/a.B/Deny")
    assert (denied.status, denied.details, denied.headers["x-why"]) == ("NOT_FOUND", "no", "rule")
    assert denied.backend_headers is None
    assert tester.call("/a.B/Reply").status == "UNAUTHENTICATED"
