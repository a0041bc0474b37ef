"""Config as people write it, and their mistakes, through the command line."""

import json
import re
import socket

import pytest
import yaml
from click.testing import CliRunner
from google.protobuf import json_format, text_format

from proxy.cli.main import main
from tests.support import authz, configs
from tests.support.examples import EXAMPLES
from tests.support.loading import as_yaml, line_of, read, saved_as
from tests.support.processes import matchgate

CONFIG = configs.bootstrap([configs.listener(10000)], [configs.cluster("backend", 50051)])
CLEAN = as_yaml(CONFIG)
MANAGER = "static_resources.listeners[0].filter_chains[0].filters[0].typed_config"
ROUTE = f"{MANAGER}.route_config.virtual_hosts[0].routes[0]"
ROUTER = "envoy.extensions.filters.http.router.v3.Router"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Saves a config and runs a command on it, in this process."""
    monkeypatch.chdir(tmp_path)

    def run(source, command="check", *arguments, name="c.yaml"):
        (tmp_path / name).write_bytes(source.encode() if isinstance(source, str) else source)
        return CliRunner().invoke(main, [command, "-c", name, *arguments], catch_exceptions=False)

    return run


def errors(result):
    assert (result.exit_code, result.stdout) == (1, "")
    return [line.removeprefix("error: ") for line in result.stderr.splitlines()]


def changed(old, new, text=CLEAN):
    assert text.count(old) == 1, old
    return text.replace(old, new)


FORMS = {
    "windows.yaml": saved_as(CLEAN, "utf8-bom", "crlf"),
    "powershell.yaml": saved_as(CLEAN, "utf16le-bom", "crlf"),
    "helm.yaml": f"---\n# Source: off.yaml\n---\n# Source: proxy.yaml\n{CLEAN}",
    "anchors.yaml": "!ignore a: &to {cluster: backend}\n" + changed("cluster: backend", "<<: *to"),
    "enum.yaml": changed("stat_prefix: main", "stat_prefix: main\n          codec_type: Auto"),
    "quoted.yaml": changed("10000", "'10000'"),
    "one-item.yaml": changed("- '*'", "  '*'"),
    "typed-struct.yaml": changed(
        f"'@type': type.googleapis.com/{ROUTER}",
        f"{{'@type': type.googleapis.com/udpa.type.v1.TypedStruct, type_url: type.googleapis.com/{ROUTER}}}",
    ),
    "camel.json": json_format.MessageToJson(read(CLEAN)),
    "tabs.json": json.dumps(CONFIG, indent="\t"),
    "c.pb_text": text_format.MessageToString(read(CLEAN)),
    "c.pb": read(CLEAN).SerializeToString(),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_loads_like_a_clean_file(run, name):
    assert run(FORMS[name], name=name).output == f"{name}: OK\n"
    explained = run(FORMS[name], "explain", "/a.B/C", name=name)
    assert (explained.exit_code, "backend" in explained.stdout) == (0, True)
    assert explained.output == run(CLEAN, "explain", "/a.B/C").output


@pytest.mark.parametrize("value", ["no", "on", "010", "1.10", "2026-01-02"])
def test_a_bare_scalar_matches_that_very_string(run, value):
    match = f"{{prefix: /, headers: {{name: x-a, string_match: {{exact: {value}}}}}}}"
    text = changed("prefix: /", match)
    assert "backend" in run(text, "explain", "/a.B/C", "-H", f"x-a:{value}").stdout
    assert "backend" not in run(text, "explain", "/a.B/C", "-H", "x-a:other").stdout


@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.yaml")), ids=lambda path: path.stem)
def test_an_example_is_explained_alike_however_it_is_saved(run, example, tmp_path):
    # An example may name files by their path from the top of the project.
    (tmp_path / "examples").symlink_to(EXAMPLES)
    text = example.read_text(encoding="utf-8")
    listeners = yaml.safe_load(text).get("static_resources", {}).get("listeners")
    command = ("explain", "/shop.Orders/Create", "-H", "x-tenant:acme") if listeners else ("check",)
    # The comment on top of an example gives the Python filters that it needs.
    command += tuple(f"--filter={flag}" for flag in sorted(set(re.findall(r"--filter (\S+=\S+)", text))))
    expected = run(text, *command)
    assert expected.exit_code == 0, expected.output
    for encoding, line_end in [
        ("utf8", "crlf"),
        ("utf8-bom", "cr"),
        ("utf16le-bom", "crlf"),
        ("utf16be", "lf"),
        ("utf32be-bom", "crlf"),
    ]:
        assert run(saved_as(text, encoding, line_end), *command).output == expected.output


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (
            "timeout: 0s",
            "cluster: other",
            f"{ROUTE}.route.cluster: duplicate key 'cluster'; it is also set on line",
        ),
        ("  id: test", "\tid: test", "a tab is used for indentation; YAML allows only spaces"),
        (
            "prefix: /",
            "prefx: /",
            f"{ROUTE}.match.prefx: unknown field 'prefx' in RouteMatch; did you mean 'prefix'?",
        ),
        (
            "v3.Router",
            "v3.Ruoter",
            f"{MANAGER}.http_filters[0].typed_config: unknown type '{ROUTER[:-6]}Ruoter'; "
            f"did you mean '{ROUTER}'?",
        ),
        (
            "timeout: 0s",
            "hedge_policy: {}",
            f"{ROUTE}.route.hedge_policy: Matchgate does not support this field",
        ),
        (
            "cluster: backend",
            "cluster: backedn",
            f"{ROUTE}.route.cluster: there is no cluster named 'backedn'; did you mean 'backend'?",
        ),
        (
            "port_value: 10000",
            "port_value: 70000",
            "static_resources.listeners[0].address.socket_address.port_value: ",
        ),
    ],
    ids=["duplicate", "tab", "field", "type", "unsupported", "cluster", "port"],
)
def test_a_mistake_is_reported_once_with_its_line(run, old, new, expected):
    (found,) = errors(run(changed(old, new)))
    assert found.startswith(f"c.yaml:{line_of(CLEAN, old)}: {expected}")


def test_an_unsupported_type(run):
    lua = "envoy.extensions.filters.http.lua.v3.Lua"
    listener = configs.listener(10000, [configs.extension("script", lua)])
    text = as_yaml(configs.bootstrap([listener], [configs.cluster("backend", 50051)]))
    (found,) = errors(run(text))
    place = f"c.yaml:{line_of(text, lua) - 1}: {MANAGER}.http_filters[0].typed_config"
    assert found.startswith(f"{place}: type '{lua}' is not supported")


@pytest.mark.parametrize("content", [None, "not a certificate"])
def test_an_unreadable_certificate(run, tmp_path, content):
    if content:
        (tmp_path / "ca.pem").write_text(content)
    tls = configs.extension(
        "envoy.transport_sockets.tls",
        "envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
        common_tls_context={"validation_context": {"trusted_ca": {"filename": "ca.pem"}}},
    )
    text = as_yaml(configs.bootstrap([], [configs.cluster("backend", 50051, transport_socket=tls)]))
    (found,) = errors(run(text))
    line = line_of(text, "trusted_ca" if content else "ca.pem")
    assert found.startswith(f"c.yaml:{line}: static_resources.clusters[0].transport_socket.typed_config.")
    assert ("PEM" if content else "ca.pem") in found


def test_a_cluster_that_does_not_say_http2_gets_a_warning(run):
    cluster = {"name": "backend", "load_assignment": configs.load_assignment("backend", 50051)}
    text = as_yaml(configs.bootstrap([configs.listener(10000)], [cluster]))
    result = run(text)
    assert (result.exit_code, result.stdout) == (0, "c.yaml: OK\n")
    (warning,) = result.stderr.splitlines()
    assert warning.startswith(
        f"warning: c.yaml:{line_of(text, '- name: backend')}: static_resources.clusters[0]"
    )
    assert "HTTP/2" in warning


def test_a_cluster_that_gets_only_plain_http_needs_no_http2(run):
    filters = [
        {"name": "plain", "typed_config": authz.ext_authz(http_service={})},
        {"name": "grpc", "typed_config": authz.ext_authz()},
    ]
    silent = [authz.http_cluster(name, 50052) for name in ("http_authz", "rest", "authz")]
    rest = {"api_config_source": {"api_type": "REST", "cluster_names": ["rest"], "refresh_delay": "1s"}}
    config = configs.bootstrap(
        [configs.listener(10000, filters)],
        [configs.cluster("backend", 50051), *silent],
        dynamic_resources={"cds_config": rest},
    )
    (warning,) = run(as_yaml(config)).stderr.splitlines()
    assert "static_resources.clusters[3]: this cluster does not say" in warning


def test_a_plain_http_backend_passes_a_strict_check(tmp_path):
    path = tmp_path / "rest.yaml"
    path.write_text(
        as_yaml(configs.bootstrap([configs.listener(10000)], [authz.http_cluster("backend", 80)]))
    )
    done = matchgate("check", "--strict", "-c", path)
    assert done.returncode == 0


def test_a_port_in_use(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        text = changed("port_value: 10000", f"port_value: {port}")
        (tmp_path / "c.yaml").write_text(text)
        result = matchgate("run", "-c", "c.yaml", cwd=tmp_path)
    assert result.returncode == 1
    line = line_of(
        text, f"    address:\n      socket_address:\n        address: 127.0.0.1\n        port_value: {port}"
    )
    assert f"error: c.yaml:{line}: static_resources.listeners[0].address: " in result.stderr
    assert f"127.0.0.1:{port}" in result.stderr
    assert "in use" in result.stderr
    assert "Traceback" not in result.stderr


def test_one_run_reports_the_mistakes_of_the_file_and_of_its_meaning(tmp_path):
    changes = {
        "id: test": "idd: test",
        "cluster: backend": "cluster: nowhere",
        "connect_timeout: 10s": "connect_timeout: 10",
        "port_value: 50051": "port_value: 70000",
    }
    text = CLEAN
    for old, new in changes.items():
        text = changed(old, new, text)
    (tmp_path / "c.yaml").write_text(text)
    result = matchgate("check", "-c", "c.yaml", cwd=tmp_path)
    assert result.returncode == 1
    lines = [int(error.split(":")[2]) for error in result.stderr.splitlines()]
    assert sorted(lines) == [line_of(CLEAN, old) for old in changes]


def spoiled(node):
    """Copies of a config with one mistake each: a misspelt or unknown key, or a value of the wrong shape."""
    if isinstance(node, list):
        for at, item in enumerate(node):
            for other in ([["wrong"]], *spoiled(item)):
                yield [*node[:at], other, *node[at + 1 :]]
    elif isinstance(node, dict):
        for key, value in node.items():
            if key.isidentifier():
                for name in (key + key[-1], "zzz"):
                    yield {name if each == key else each: item for each, item in node.items()}
            for other in ([["wrong"]], *spoiled(value)):
                yield {**node, key: other}


def test_one_mistake_never_causes_a_second_error(run):
    listeners = [configs.listener(10000), configs.listener(0, name="other")]
    reports = [
        errors(run(json.dumps(config), name="c.json"))
        for config in spoiled(configs.bootstrap(listeners, [configs.cluster("backend", 50051)]))
    ]
    assert len(reports) > 200
    assert [report for report in reports if len(report) != 1] == []
