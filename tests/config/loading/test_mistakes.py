"""Each mistake names its file, line, path and cause."""

import json

import pytest
from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.base_pb2 import DataSource
from google.protobuf import text_format
from google.protobuf.any_pb2 import Any
from hypothesis import given, settings
from hypothesis import strategies as st

from config.loading.document import load_document
from filters.core.reading.errors import MAX_PROBLEMS, ConfigError, Problem
from tests.support import configs
from tests.support.loading import as_yaml, line_of, mistakes, parse, read, refusal

LIMIT = "per_connection_buffer_limit_bytes"
ROUTER = "envoy.extensions.filters.http.router.v3.Router"
TYPED_STRUCT = "type.googleapis.com/xds.type.v3.TypedStruct"
CONFIG = configs.bootstrap([configs.listener(10000)], [configs.cluster("backend", 50051)])
MANAGER = "static_resources.listeners[0].filter_chains[0].filters[0].typed_config"
TEXTS = {
    "c.yaml": as_yaml(CONFIG),
    "c.json": json.dumps(CONFIG, indent=1),
    "c.pb_text": text_format.MessageToString(read(as_yaml(CONFIG))),
}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("name: a\nname: b", "2: name: duplicate key 'name'; it is also set on line 1"),
        ("lb_policy: 1\nlbPolicy: 1", "2: lb_policy: duplicate key 'lbPolicy'; it is also set on line 1"),
        ("<<: {name: a,\n  name: b}", "2: name: duplicate key 'name'; it is also set on line 1"),
        (
            "metadata:\n filter_metadata:\n  a.b: {}\n  a.b: {}",
            "4: metadata.filter_metadata[\"a.b\"]: duplicate key 'a.b'; it is also set on line 3",
        ),
        (
            "metadata:\n filter_metadata:\n  a:\n   k: 1\n   k: 2",
            "5: metadata.filter_metadata[\"a\"].k: duplicate key 'k'; it is also set on line 4",
        ),
        (
            "type: EDS\ncluster_type: {}",
            "2: cluster_type: only one of 'cluster_type' and 'type' (line 1) may be set",
        ),
        ("nme: a", "1: nme: unknown field 'nme' in Cluster; did you mean 'name'?"),
        (
            "LB-POLICY: x",
            "1: [\"LB-POLICY\"]: unknown field 'LB-POLICY' in Cluster; did you mean 'lb_policy'?",
        ),
        ("type: strictdns", "1: type: unknown value 'strictdns'; did you mean 'STRICT_DNS'?"),
        (
            "type: 99",
            "1: type: unknown value '99'; expected one of STATIC, STRICT_DNS, LOGICAL_DNS, EDS, ORIGINAL_DST",
        ),
        (
            "respect_dns_ttl: ture",
            "1: respect_dns_ttl: expected true or false, found 'ture'; did you mean 'true'?",
        ),
        (f"{LIMIT}: 1.5", f"1: {LIMIT}: expected a whole number, found '1.5'"),
        (f"{LIMIT}: 32k", f"1: {LIMIT}: expected a whole number, found '32k'"),
        (f"{LIMIT}: -1", f"1: {LIMIT}: '-1' is out of range: it must be from 0 to 4294967295"),
        (f"{LIMIT}: 1e9999", f"1: {LIMIT}: '1e9999' is out of range: it must be from 0 to 4294967295"),
        (f"{LIMIT}: 010", f"1: {LIMIT}: 010 is ambiguous; write 10, or 8 if it is octal"),
        (
            "connect_timeout: 250ms",
            "1: connect_timeout: a duration is in seconds and ends in 's', unlike '250ms'; "
            "did you mean '0.25s'?",
        ),
        (
            "connect_timeout: soon",
            "1: connect_timeout: expected a duration in seconds, such as '0.25s', found",
        ),
        ("connect_timeout: 999999999999s", "1: connect_timeout: '999999999999s' is out of range"),
        ("connect_timeout: {seconds: 999999999999}", "1: connect_timeout: "),
        ("connect_timeout: {seconds: 1, nanos: -5}", "1: connect_timeout: "),
        ("connect_timeout: 0.0000000001s", "1: connect_timeout: '0.0000000001s' is finer than a nanosecond"),
        ("name: [a]", "1: name: expected a single value, found a list"),
        (
            "name: {{ .Values.name }}",
            "1: name: expected a single value, found a mapping; if this is a template",
        ),
        ("metadata: a", "1: metadata: expected a mapping, found 'a'"),
        ("health_checks:\n- {}\n-\n", "3: health_checks[1]: expected a mapping, found nothing"),
        ("name: ! has(a.b)", "1: name: the tag '!' is not supported; quote a value that starts with '!'"),
        ("name: !env NAME", "1: name: the tag '!env' is not supported"),
        ("metadata: !!python/object:os.system {}", "1: metadata: the tag '!!python/object:os.system' is not"),
        (
            "name: &label a\nalt_stat_name: *lable",
            "2: alt_stat_name: no anchor named 'lable' comes before this alias; did you mean 'label'?",
        ),
        (
            "metadata: &m {filter_metadata: *m}",
            "1: metadata.filter_metadata: the alias 'm' is inside its own",
        ),
        ("name: a\n<<: b", "2: expected a mapping to merge, found 'b'"),
        ("- name: a", "1: expected a mapping, found a list"),
    ],
)
def test_a_mistake(text, expected):
    (found,) = mistakes(text, Cluster)
    assert found.startswith(f"c.yaml:{expected}")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"a: 1\n'@type': x/{ROUTER[:-1]}", f"2: unknown type '{ROUTER[:-1]}'; did you mean '{ROUTER}'?"),
        ("'@type': x/envoy.extensions.filters.http.router.v2.Router", f"did you mean '{ROUTER}'?"),
        ("'@type': x/envoy.extensions.filters.http.router.v3.router", f"did you mean '{ROUTER}'?"),
        ("'@type': x/matchgate.MessagePolicy", "goes in the type_url of an xds.type.v3.TypedStruct"),
        (f"type: x/{ROUTER}", "1: \"@type\" is missing; did you mean it in place of 'type'?"),
        ("'@type':", '1: expected a type URL in "@type", found nothing'),
        (f"'@type': x/{ROUTER}\n'@type': x/{ROUTER}", "2: @type: duplicate key '@type'"),
        (f"'@type': {TYPED_STRUCT}\nvalue: {{}}", "1: a TypedStruct needs a type_url"),
        (f"'@type': {TYPED_STRUCT}\ntype_url: ''", "1: a TypedStruct needs a type_url"),
        (f"'@type': {TYPED_STRUCT}\ntype_url: a\nvalues: {{}}", "3: values: unknown field 'values'"),
        (
            f"'@type': {TYPED_STRUCT}\ntype_url: {ROUTER}\nvalue:\n dynamic_stat: true",
            "4: dynamic_stat: unknown",
        ),
        (
            "'@type': x/google.protobuf.Struct\na: 1",
            "2: a: unknown field; this type is written under the key",
        ),
        ("'@type': x/google.protobuf.Timestamp\nvalue: 2026-01-02", "expected a time such as"),
        ("'@type': x/google.protobuf.FloatValue\nvalue: 1e39", "'1e39' is out of range"),
    ],
)
def test_a_mistake_in_an_any(text, expected):
    (found,) = mistakes(text, Any)
    assert expected in found


def test_bad_base64_is_not_echoed():
    assert mistakes("inline_bytes: secret key!", DataSource) == [
        "c.yaml:1: inline_bytes: expected bytes in base64"
    ]


@pytest.mark.parametrize("name", TEXTS)
def test_one_run_reports_all_in_the_order_of_the_file(name):
    text = (
        TEXTS[name].replace("stat_prefix", "stat_prefx").replace("10000", "-1").replace("domains", "domain")
    )
    found = mistakes(text, name=name)
    assert [mistake.split(": ")[:2] for mistake in found] == [
        [f"{name}:{line_of(text, '-1')}", "static_resources.listeners[0].address.socket_address.port_value"],
        [f"{name}:{line_of(text, 'stat_prefx')}", f"{MANAGER}.stat_prefx"],
        [f"{name}:{line_of(text, 'domain')}", f"{MANAGER}.route_config.virtual_hosts[0].domain"],
    ]


@pytest.mark.parametrize("width", [2, 4, 8])
def test_tabs_do_not_hide_other_mistakes(width):
    assert mistakes(f"node:\n\tid: a\n{' ' * width}clustr: b\n\tlocality: {{}}") == [
        "c.yaml:2: a tab is used for indentation; YAML allows only spaces",
        "c.yaml:4: a tab is used for indentation; YAML allows only spaces",
        "c.yaml:3: node.clustr: unknown field 'clustr' in Node; did you mean 'cluster'?",
    ]


def test_the_report_is_bounded():
    document = parse("health_checks:\n" + "- x\n" * 1000, Cluster)
    assert len(document.problems) == MAX_PROBLEMS
    assert document.explains(Problem("name", "this field is required"))


@pytest.mark.parametrize(
    ("name", "source", "expected"),
    [
        ("c.yaml", "", "c.yaml: the file is empty"),
        ("c.pb", "", "c.pb: the file is empty"),
        ("c.json", "\ufeff \n", "c.json: the file is empty"),
        ("c.yaml", "---\n# nothing\n", "c.yaml: the file is empty, but for comments"),
        ("c.yaml", "node: {}\n---\nadmin: {}", "c.yaml:3: a second document starts here"),
        ("c.yaml", "node:\n  id: a\n  \tcluster: b", "c.yaml:3: a tab is used for indentation"),
        ("c.yaml", "node:\n  id: a\n cluster: b", "c.yaml:3: invalid YAML at column 2"),
        ("c.yaml", "node:\n  id: 'a\n\n", "that starts on line 2"),
        ("c.yaml", "```yaml\nnode: {}\n```", "remove the Markdown fence"),
        ("c.json", "```json\n{}\n```", "remove the Markdown fence"),
        ("c.yaml", "node:\n  id:\xa0a\n  cluster: b", "line 2 has a no-break space"),
        ("c.yaml", "node:\n  @type: a", "put quotes around text that starts with"),
        ("c.yaml", "node:\n  id: *", "put quotes around text that starts with"),
        ("c.yaml", 'node:\n  id: "\\d+"', "use single quotes around text with backslashes"),
        ("c.yaml", "node:\n  id: a ? b : c", "put quotes around text that holds ': '"),
        (
            "c.yaml",
            b"node:\n  id: caf\xe9\n",
            "c.yaml:2: byte 0xe9 is not valid UTF-8; save the file as UTF-8",
        ),
        ("c.yaml", "node:\n  id: a".encode("utf-16")[:-1], "c.yaml:2: byte 0x61 is not valid UTF-16-LE"),
        ("c.yaml", "# \xe9\xe9\xe9\xe9\nid: \x1b\n\n\n", "c.yaml:2: the character U+001B is not allowed"),
        ("c.json", '{\n"a": 1\n"b": 2}', "c.json:3: invalid JSON: expected ',' or '}', found 'b'"),
        ("c.json", '{\n"a": [\n1', "c.json:2: invalid JSON: no ']' closes what starts here"),
        ("c.json", "{\n// why\n}", "JSON has no comments"),
        ("c.json", '{"a": }', "c.json:1: invalid JSON: expected a value, found '}'"),
        ("c.json", '{"a": "\\ud83d"}', "half of a surrogate pair"),
        ("c.json", '{"a": "C:\\x"}', "bad escape"),
        (
            "c.pb_text",
            "node {\n id 'a' }",
            "c.pb_text:2: invalid text protobuf: expected ':' or '{' after 'id'",
        ),
        ("c.pb_text", "node {\n id: 'a'\n", "c.pb_text:1: invalid text protobuf: no '}' closes"),
        ("c.pb_text", "node {\n id: '\\q' }", "c.pb_text:2: invalid text protobuf: bad escape"),
        ("c.pb", "node:\n  id: a\n", "c.pb: not a valid envoy.config.bootstrap.v3.Bootstrap"),
    ],
)
def test_a_file_that_cannot_be_read(name, source, expected):
    assert expected in refusal(source, name=name)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("proxy.yml", "no such file; did you mean 'proxy.yaml'?"),
        ("", "this is a folder, not a file"),
        ("proxy.yaml/a", "cannot read the file: Not a directory"),
    ],
)
def test_a_path_that_cannot_be_read(tmp_path, name, cause):
    (tmp_path / "proxy.yaml").touch()
    with pytest.raises(ConfigError) as caught:
        load_document(tmp_path / name, Bootstrap)
    assert str(caught.value) == f"{tmp_path / name}: {cause}"


def test_binary_mistakes_have_a_path():
    cluster = Cluster(name="a")
    cluster.health_checks.add().MergeFromString(b"\xf8\x3e\x01")
    cluster.typed_extension_protocol_options["x"].MergeFrom(Any(type_url=f"x/{ROUTER}", value=b"\xff"))
    assert mistakes(cluster.SerializeToString(), Cluster, "c.pb") == [
        "c.pb: health_checks[0]: unknown field number 1007 in HealthCheck",
        f'c.pb: typed_extension_protocol_options["x"]: not a valid {ROUTER}',
    ]


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    ("path", "part"),
    [
        (f"{MANAGER}.route_config.virtual_hosts[0].routes[0].route.cluster", None),
        (f"{MANAGER}.stat_prefix", "stat_prefix"),
        (f"{MANAGER}.route_config.virtual_hosts[0].routes[0].match.headers[3].name", "match"),
        (
            "static_resources.clusters[0].typed_extension_protocol_options"
            '["envoy.extensions.upstreams.http.v3.HttpProtocolOptions"].explicit_http_config',
            "explicit_http_config",
        ),
    ],
)
def test_locate(name, path, part):
    text = TEXTS[name]
    line = line_of(text, part) if part else text[: text.index("backend")].count("\n") + 1
    assert str(parse(text, name=name).locate(Problem(path, "bad"))) == f"{name}:{line}: {path}: bad"


@pytest.mark.parametrize("path", ["rules[1].deny", "value.rules[1].deny", '["rules"][1]["deny"]'])
def test_locate_in_a_typed_struct(path):
    document = parse(f"'@type': {TYPED_STRUCT}\ntype_url: a\nvalue:\n rules:\n - a\n - x: 1\n   deny: 2", Any)
    assert document.locate(Problem(path, "bad")).path == f"c.yaml:7: {path}"


@pytest.mark.parametrize(
    ("path", "cause", "explained"),
    [
        ("static_resources.clusters[0].load_assignment", "is required", True),
        ("static_resources.clusters[0].load_assignment.endpoints[0]", "is required", True),
        ("static_resources.clusters[0]", "needs endpoints", True),
        ("static_resources.clusters[0].eds_cluster_config", "is required", True),
        ("static_resources.clusters[0].connect_timeout", "cannot be negative", False),
        ("static_resources.clusters[1]", "needs endpoints", False),
        ("static_resources.clusters[1].outlier_detection", "Matchgate does not support this field", False),
    ],
)
def test_explains(path, cause, explained):
    document = parse(
        """
        static_resources:
          clusters:
          - {name: a, load_assignment: 5, connect_timeout: -1s}
          - {name: b, outlier_detection: {nope: 1}}
        """
    )
    assert document.explains(Problem(path, cause)) is explained


def test_a_clean_file_explains_nothing():
    assert not parse(TEXTS["c.yaml"]).explains(Problem("admin", "is required"))


def test_a_misspelt_field_is_still_read():
    document = parse("static_resources:\n  clustrs:\n  - nme: a")
    assert len(document.problems) == 2
    assert document.message.static_resources.clusters[0].name == "a"


DAMAGE = [*"{}[]<>:,-&*!|'\"\\#\t\n\0 ", "", "<<: ", "null", "? ", "&a ", "*a", "\\377", "1e999", "---\n"]


@settings(max_examples=200)
@given(st.sampled_from([*TEXTS, "c.pb"]), st.randoms(use_true_random=False))
def test_a_damaged_file_never_causes_a_traceback(name, random):
    data = TEXTS[name].encode() if name in TEXTS else read(TEXTS["c.yaml"]).SerializeToString()
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(data))
        data = data[:at] + random.choice(DAMAGE).encode() + data[at + random.randint(0, 9) :]
    try:
        problems = parse(data, name=name).problems
    except ConfigError as error:
        problems = error.problems
    assert all(str(problem).encode().startswith(name.encode()) for problem in problems)
