"""Reading and checking a folder of resources."""

import json

import pytest
import yaml
from click.testing import CliRunner
from xds.type.matcher.v3.cel_pb2 import CelMatcher

from config.loading.dump import message_to_json
from config.loading.kinds import Kind
from config.loading.xds_types import APIS
from filters.core.chain.context import Options
from filters.core.reading.errors import ConfigError
from proxy.cli.main import main
from proxy.process.settings import ConfigFlags
from proxy.servers.control_plane.catalog import prepare_all
from proxy.servers.control_plane.folder import Folder
from tests.support import configs, matchers
from tests.support.examples import EXAMPLES
from tests.support.xds_server import CDS, LDS, RDS, eds_cluster, rds_listener, routes_to, with_type

A, B = (with_type(CDS, configs.cluster(name, 1)) for name in "ab")


def load(folder, files, **options):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(content if isinstance(content, str) else yaml.safe_dump(content))
    return Folder(folder, ConfigFlags().environment(), **options).load()


def guarded(text):
    rule = (matchers.cel(text), matchers.action("deny", "DENY"))
    policy = configs.extension("policy", matchers.RBAC, matcher=matchers.rules(rule, otherwise="allow"))
    return with_type(LDS, configs.listener(1, [policy], [configs.route(cluster="a")]))


@pytest.mark.parametrize(
    "files",
    [
        {"all.yaml": {"resources": [A, B]}},
        {"all.yaml": [A, B]},
        {"all.yml": yaml.safe_dump_all([A, B])},
        {"a.json": json.dumps(A), "sub/b.yaml": B, "none.yaml": "resources: []"},
        {"all.yaml": [A, B], ".draft.yaml": "{", "..data/all.yaml": [A], "notes.txt": "{"},
    ],
)
def test_the_layouts_give_the_same_catalog(tmp_path, files):
    assert load(tmp_path, files) == (prepare_all([A, B], Options()), [])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "there is no YAML or JSON file here"),
        ({"a.yaml": ""}, r"a\.yaml: the file is empty"),
        ({"a.yaml": A, "b.yaml": A}, r'b\.yaml:1: cluster\["a"\] is already at .*a\.yaml:1'),
        ({"a.yaml": {"@type": CDS}}, r"a\.yaml:1: name: a name is required"),
        ({"a.yaml": configs.typed("envoy.config.core.v3.Node")}, r"a\.yaml:1: type .* is not supported"),
        (
            {"a.yaml": {"resources": [A | {"connect_timeout": "-1s"}]}},
            r"a\.yaml:3: resources\[0\]\.connect_t",
        ),
        (
            {"a.yaml": with_type(CDS, eds_cluster("a"))},
            r'a\.yaml:\d+: .*endpoints\["a"\] is not in this folder',
        ),
        ({"a.yaml": A, "l.yaml": guarded("request.nope")}, r"l\.yaml:\d\d: .*cel_expr_string.*nope"),
        ({"a.yaml": [A, guarded("true"), guarded("true") | {"name": "twin"}]}, r"a\.yaml:\d+: address"),
    ],
)
def test_a_mistake_has_its_file_and_line(tmp_path, files, message):
    with pytest.raises(ConfigError, match=message):
        load(tmp_path, files)


def test_a_cluster_that_is_not_in_the_folder_is_a_warning(tmp_path):
    _, (warning,) = load(tmp_path, {"r.yaml": with_type(RDS, routes_to("elsewhere"))})
    assert 'cluster["elsewhere"] is not in this folder' in warning.cause


def test_schema_only_takes_what_only_envoy_implements(tmp_path):
    files = {"a.yaml": A | {"type": "ORIGINAL_DST"}}
    with pytest.raises(ConfigError):
        load(tmp_path, files)
    assert set(load(tmp_path, files, schema_only=True)[0][Kind.CLUSTER]) == {"a"}


@pytest.mark.parametrize("as_struct", [False, True])
def test_cel_text_becomes_a_checked_expression_inside_nested_any(as_struct):
    listener = guarded("request.path == '/a'")
    rbac = listener["filter_chains"][0]["filters"][0]["typed_config"]["http_filters"][0]["typed_config"]
    custom = rbac["matcher"]["matcher_list"]["matchers"][0]["predicate"]["single_predicate"]["custom_match"]
    if as_struct:
        value = custom["typed_config"]
        custom["typed_config"] = configs.typed(
            "xds.type.v3.TypedStruct", type_url=value.pop("@type"), value=value
        )
    data = prepare_all([listener], Options())[Kind.LISTENER]["main"].data
    text = json.dumps(message_to_json(APIS[Kind.LISTENER].message.FromString(data)))
    assert "cel_expr_string" not in text
    assert f'{CelMatcher.DESCRIPTOR.full_name}", "expr_match": {{"cel_expr_checked"' in text


@pytest.mark.parametrize(
    ("flags", "code", "output"),
    [
        (["--check"], 0, "4 valid resources"),
        (["--listen", "18000"], 2, "expected HOST:PORT"),
        (["--tls-client-ca", __file__], 2, "TLS needs both"),
        (["--tls-cert", __file__, "--tls-key", __file__], 2, "not a PEM certificate"),
    ],
)
def test_the_command_line(flags, code, output):
    result = CliRunner().invoke(main, ["control-plane", str(EXAMPLES / "control_plane"), *flags])
    assert (result.exit_code, output in result.output) == (code, True), result.output


def test_check_warns_of_policy_that_cannot_work_in_the_file_that_has_it(tmp_path):
    shadowed = configs.route_config([configs.route("/", "a"), configs.route("/shop.", "a")], "routes")
    files = {"l.yaml": [with_type(LDS, rds_listener(2, name="by rds")), guarded("request.path == 'a.B/C'")]}
    load(tmp_path, files | {"r.yaml": {"resources": [A, with_type(RDS, shadowed)]}})
    result = CliRunner().invoke(main, ["control-plane", str(tmp_path), "--check"], catch_exceptions=False)
    first, loop, second = sorted(line for line in result.output.splitlines() if line.startswith("warning"))
    assert "l.yaml:" in first and "cel_expr_string" in first
    assert "l.yaml:" in loop and "this backend is the listener itself" in loop
    assert "r.yaml:" in second and ": resources[1].virtual_hosts[0].routes[1]" in second
    assert result.exit_code == 0
