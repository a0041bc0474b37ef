"""The many ways to write one config."""

import json

import pytest
from cel.expr.syntax_pb2 import Constant
from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.base_pb2 import DataSource, Node
from envoy.service.discovery.v3.discovery_pb2 import DiscoveryResponse
from google.protobuf import json_format, text_format
from google.protobuf.any_pb2 import Any
from google.protobuf.struct_pb2 import Struct
from xds.type.v3.typed_struct_pb2 import TypedStruct

from config.loading.document import load_documents, parse_documents
from config.loading.types import import_types_in
from filters.core.reading.errors import Problem
from tests.support import configs
from tests.support.loading import ENCODINGS, LINE_ENDS, as_yaml, mistakes, read, saved_as

CONFIG = configs.bootstrap(
    [configs.listener(10000, name="caf\xe9 \U0001f600")], [configs.cluster("backend", 50051, 50052)]
)
import_types_in(CONFIG)
EXPECTED = json_format.ParseDict(CONFIG, Bootstrap())
YAML = as_yaml(CONFIG)
CLUSTER = "type.googleapis.com/envoy.config.cluster.v3.Cluster"
TEXTS = {
    "c.yaml": YAML,
    "c.json": json.dumps(CONFIG, indent="\t", ensure_ascii=False),
    "c.pb_text": text_format.MessageToString(EXPECTED, as_utf8=True),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("name", TEXTS)
def test_encodings_and_line_ends(name, encoding):
    for line_end in LINE_ENDS:
        assert read(saved_as(TEXTS[name], encoding, line_end), name=name) == EXPECTED


@pytest.mark.parametrize("line_end", LINE_ENDS)
def test_lines_are_counted_whatever_ends_them(line_end):
    (found,) = mistakes(saved_as("node:\n  id: a\n\n  idd: b\n", "utf16le-bom", line_end))
    assert found.startswith("c.yaml:4: node.idd: ")


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("c.pb", EXPECTED.SerializeToString()),
        ("C.YML", YAML),
        ("no-extension", YAML),
        ("surrogate-pairs.json", json.dumps(CONFIG)),
        ("json-inside.yaml", json.dumps(CONFIG, indent="\t")),
        ("camel.json", json_format.MessageToJson(EXPECTED)),
        ("trailing-comma.json", json.dumps(CONFIG)[:-1] + ",}"),
        ("helm.yaml", f"---\n# Source: a.yaml\n\n---\n# Source: b.yaml\n{YAML}\n---\n# nothing\n...\n"),
        ("directive.yaml", f"%YAML 1.2\n---\n{YAML}"),
        ("escaped.textproto", text_format.MessageToString(EXPECTED, as_utf8=False, as_one_line=True)),
        ("pointy.txtpb", text_format.MessageToString(EXPECTED, pointy_brackets=True)),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_formats(name, source):
    assert read(source, name=name) == EXPECTED


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("connectTimeout: 0.25s", {"connect_timeout": "0.250s"}),
        ("connect_timeout: {seconds: 1, nanos: '5'}", {"connect_timeout": "1.000000005s"}),
        ("connect_timeout: -.5s", {"connect_timeout": "-0.5s"}),
        ("connect_timeout: 0s", {"connect_timeout": "0s"}),
        ("type: strict_dns\nlb_policy: Least_Request", {"type": "STRICT_DNS", "lb_policy": "LEAST_REQUEST"}),
        ("type: static", {"type": "STATIC"}),
        ("lb_policy: 1", {"lb_policy": "LEAST_REQUEST"}),
        ("respect_dns_ttl: 'true'", {"respect_dns_ttl": True}),
        ("respect_dns_ttl: Yes", {"respect_dns_ttl": True}),
        ("wait_for_warm_on_init: off", {"wait_for_warm_on_init": False}),
        ("per_connection_buffer_limit_bytes: '1024'", {"per_connection_buffer_limit_bytes": 1024}),
        ("per_connection_buffer_limit_bytes: '010'", {"per_connection_buffer_limit_bytes": 10}),
        ("per_connection_buffer_limit_bytes: 0x10", {"per_connection_buffer_limit_bytes": 16}),
        # Helm prints large numbers this way.
        ("per_connection_buffer_limit_bytes: 1.048576e+06", {"per_connection_buffer_limit_bytes": 1048576}),
        ("per_connection_buffer_limit_bytes: {value: 0}", {"per_connection_buffer_limit_bytes": 0}),
        ("health_checks: {timeout: 1s}", {"health_checks": [{"timeout": "1s"}]}),
        (
            "name:\nhealth_checks: ~\nconnect_timeout: null\ntype: null\ncluster_type: {}",
            {"cluster_type": {}},
        ),
        ("name: !!str null", {"name": "null"}),
        ("{name: a}", {"name": "a"}),
        ("name: >-\n  a\n  b", {"name": "a b"}),
        *(
            (
                f"common_lb_config: {{healthy_panic_threshold: {percent}}}",
                {"common_lb_config": {"healthy_panic_threshold": {"value": 12.5}}},
            )
            for percent in ("{value: 12.5}", "{value: '12.5'}", "12.5", "12.5%")
        ),
    ],
)
def test_spellings(written, plain):
    assert read(written, Cluster) == json_format.ParseDict(plain, Cluster())


@pytest.mark.parametrize(
    "text", ["no", "on", "010", "1.10", "2026-01-02", "true", "1e3", "0x1F", "12:30", "="]
)
def test_a_string_field_keeps_its_text(text):
    node = read(f"id: {text}\nclient_features: {text}", Node)
    assert (node.id, node.client_features) == (text, [text])


@pytest.mark.parametrize("text", ["+/8=", "-_8", "!!binary |\n  +/\n  8=\n"])
def test_bytes(text):
    assert read(f"inline_bytes: {text}", DataSource).inline_bytes == b"\xfb\xff"


@pytest.mark.parametrize(
    ("written", "value"),
    [
        *((text, text) for text in ("no", "on", "010", "1.10", "2026-01-02", "+4930123", "1_000", ".inf")),
        *((text, text) for text in ("9007199254740993", "12e999", "tRue", "12:30")),
        *[("true", True), ("FALSE", False), ("~", None), ("", None), ("'true'", "true"), ("'5'", "5")],
        *[("5", 5.0), ("0", 0.0), ("-0.5", -0.5), ("1.0", 1.0), ("1e3", 1000.0), ("0x10", 16.0)],
        *[
            ("!!float 1.10", 1.1),
            ("{}", {}),
            ("[]", []),
            ("[a, [1.5], {b: null}]", ["a", [1.5], {"b": None}]),
        ],
    ],
)
def test_scalars_in_a_struct(written, value):
    found = read(f"a: {written}", Struct)
    expected = Struct()
    expected["a"] = value
    assert found == expected


def test_json_numbers_in_a_struct_are_numbers():
    assert read('{"a": 1.10}', Struct, "c.json")["a"] == 1.1


def test_anchors_and_merge_keys():
    clusters = read(
        """
        !ignore templates:
        - &slow {connect_timeout: 9s, lb_policy: random}
        - &base {<<: *slow, type: strict_dns, alt_stat_name: &label shared}
        static_resources:
          clusters:
          - {name: *label, <<: *base}
          - {<<: *base, name: b, connectTimeout: 1s, lb_policy: null}
          - {<<: [{connect_timeout: 2s}, *base], name: c}
        """
    ).static_resources.clusters
    assert [(c.name, c.connect_timeout.seconds, c.lb_policy, c.type) for c in clusters] == [
        ("shared", 9, Cluster.RANDOM, Cluster.STRICT_DNS),
        ("b", 1, Cluster.ROUND_ROBIN, Cluster.STRICT_DNS),
        ("c", 2, Cluster.RANDOM, Cluster.STRICT_DNS),
    ]


def test_merge_keys_in_a_struct_and_an_any():
    struct = read("a: &a {x: 1, y: 2}\nb: {y: 3, <<: *a, '<<': 4}", Struct)
    assert dict(struct["b"]) == {"x": 1, "y": 3, "<<": 4}
    merged = read(f"!ignore a: &a {{'@type': {CLUSTER}, name: a}}\n<<: *a\nname: b", Any)
    assert merged == read(f"'@type': {CLUSTER}\nname: b", Any)


@pytest.mark.parametrize("wrapper", ["xds.type.v3.TypedStruct", "udpa.type.v1.TypedStruct"])
@pytest.mark.parametrize("key", ["type_url", "typeUrl"])
def test_a_typed_struct_of_a_known_type_is_the_plain_form(wrapper, key):
    fields = "name: 1.10, type: strict_dns, health_checks: {timeout: {seconds: 1}}"
    wrapped = read(f"value: {{{fields}}}\n{key}: {CLUSTER}\n'@type': type.googleapis.com/{wrapper}", Any)
    assert wrapped == read(f"{{'@type': {CLUSTER}, {fields}}}", Any)
    assert Cluster.FromString(wrapped.value).name == "1.10"


def test_a_typed_struct_of_another_name_stays():
    packed = read("'@type': type.googleapis.com/xds.type.v3.TypedStruct\ntype_url: mine\nvalue: {a: 1}", Any)
    assert TypedStruct.FromString(packed.value) == TypedStruct(type_url="mine", value={"a": 1})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Duration", "1.5s"),
        ("Timestamp", "2026-01-02T03:04:05.5+01:00"),
        ("FieldMask", "a.fooBar,b"),
        ("Struct", {"a": [1, None]}),
        ("Value", None),
        ("ListValue", [1, "a"]),
        ("StringValue", "a"),
        ("BytesValue", "YQ=="),
        ("BoolValue", True),
        ("Int32Value", -(2**31)),
        ("UInt32Value", 2**32 - 1),
        ("Int64Value", str(-(2**63))),
        ("UInt64Value", 2**64 - 1),
        ("FloatValue", 0.1),
        ("DoubleValue", "-Infinity"),
        ("Any", configs.typed("google.protobuf.Empty")),
    ],
)
def test_well_known_types(name, value):
    config = configs.typed(f"google.protobuf.{name}", value=value)
    found = read(as_yaml(config), Any)
    assert found == json_format.ParseDict(config, Any())


def test_the_text_format_reads_as_the_library_does():
    text = r"""
        name: "a\303\251" '\x41\n\u00e9'  # joined
        type: EDS; respect_dns_ttl: t,
        per_connection_buffer_limit_bytes: { value: 010 }
        common_lb_config < healthy_panic_threshold { value: 1.5f } >
        health_checks: [{ timeout { seconds: 0x10 } }, {}]
        health_checks { tcp_health_check { send { binary: "\377\0" } } }
        metadata { filter_metadata { key: "empty" } filter_metadata { value {} key: "b" } }
    """
    assert read(text, Cluster, "c.pb_text") == text_format.Parse(text, Cluster())


def test_a_null_constant_in_cel_is_set():
    assert read("null_value: null", Constant).WhichOneof("constant_kind") == "null_value"


def test_a_discovery_response():
    response = read(f"version_info: 1\nresources:\n- {{'@type': {CLUSTER}, name: a}}", DiscoveryResponse)
    assert (response.version_info, Cluster.FromString(response.resources[0].value).name) == ("1", "a")


def test_a_template_that_rendered_to_comments_has_no_documents():
    assert parse_documents(b"---\n# Source: off.yaml\n", "c.yaml", Cluster) == []


def test_several_documents_and_lists(tmp_path):
    path = tmp_path / "c.yaml"
    path.write_text("---\nname: a\n---\n# none\n---\n- name: b\n- nme: c\n---\n[]\n")
    documents = load_documents(path, Cluster)
    assert [document.message.name for document in documents] == ["a", "b", "c"]
    assert [len(document.problems) for document in documents] == [0, 0, 1]
    assert str(documents[1].locate(Problem("", "bad"))) == f"{path}:6: bad"
