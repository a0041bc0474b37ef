"""Deep, large and explosive files."""

import json

import pytest
from google.protobuf.any_pb2 import Any
from google.protobuf.struct_pb2 import Struct, Value
from xds.type.matcher.v3.matcher_pb2 import Matcher

from config.loading import tree
from config.loading.document import load_document
from config.loading.dump import message_to_json
from config.loading.limits import MAX_DEPTH, MAX_FILE_BYTES
from filters.core.reading.errors import ConfigError
from tests.support.loading import mistakes, read, refusal

MATCHER = "type.googleapis.com/xds.type.matcher.v3.Matcher"
# How each kind of matcher opens and closes around the next: in JSON, and in the text format.
LEVELS = {
    "list": (
        ('{"matcher_list": {"matchers": [{"on_match": {"matcher": ', "}}]}}"),
        ("matcher_list { matchers { on_match { matcher {", "}}}}"),
    ),
    "tree": (
        ('{"matcher_tree": {"exact_match_map": {"map": {"k": {"matcher": ', "}}}}}"),
        ('matcher_tree { exact_match_map { map { key: "k" value { matcher {', "}}}}}"),
    ),
}


def nested(level, depth, middle):
    return level[0] * depth + middle + level[1] * depth


def depth_of(matcher):
    depth = 1
    while kind := matcher.WhichOneof("matcher_type"):
        depth += 1
        if kind == "matcher_list":
            matcher = matcher.matcher_list.matchers[0].on_match.matcher
        else:
            matcher = matcher.matcher_tree.exact_match_map.map["k"].matcher
    return depth


@pytest.mark.parametrize("depth", [100, 101])
@pytest.mark.parametrize("kind", LEVELS)
def test_a_deep_matcher_loads_in_every_format(kind, depth):
    as_json, as_text = nested(LEVELS[kind][0], depth - 1, "{}"), nested(LEVELS[kind][1], depth - 1, "")
    matcher = read(as_json, Matcher, "c.json")
    data = matcher.SerializeToString()
    assert depth_of(matcher) == depth
    for name, source in {"c.yaml": f"# YAML\n{as_json}", "c.pb_text": as_text, "c.pb": data}.items():
        assert read(source, Matcher, name).SerializeToString() == data

    packed = read(f"[{MATCHER}] {{ {as_text} }}", Any, "c.pb_text")
    assert packed.value == data
    assert read(packed.SerializeToString(), Any, "c.pb") == packed
    assert json.dumps(message_to_json(packed)) == f'{{"@type": "{MATCHER}", {as_json[1:]}'


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("c.json", "[" * 1_000_000),
        ("c.yaml", "a: " + "[" * 1_000_000),
        ("c.yaml", "- " * 1_000_000),
        ("c.pb_text", "a {" * 1_000_000),
        ("c.yaml", f"a: &a {'[' * 500}{']' * 500}\nb: {'[' * 500}*a{']' * 500}"),
    ],
    ids=["json", "flow", "block", "text", "alias"],
)
def test_nesting_is_bounded(name, source):
    assert f"nested deeper than the limit of {MAX_DEPTH} levels" in refusal(source, Struct, name)


def test_nesting_up_to_the_limit_needs_no_stack():
    value = read(nested(('{"a":', "}"), MAX_DEPTH, "1"), Value, "c.json")
    found = message_to_json(value)
    for _ in range(MAX_DEPTH):
        found = found["a"]
    assert found == 1


def test_a_chain_of_anys_is_bounded():
    packed = Any()
    for _ in range(2 * MAX_DEPTH):
        packed = Any(type_url="x/google.protobuf.Any", value=packed.SerializeToString())
    assert "nested deeper than the limit" in refusal(packed.SerializeToString(), Any, "c.pb")
    found = message_to_json(packed)
    for _ in range(MAX_DEPTH):
        found = found["value"]
    assert isinstance(found, str)


@pytest.mark.parametrize("shape", ["[{}]", "{{<<: [{}]}}"])
def test_alias_expansion_is_bounded(shape):
    lines = [f"a{n}: &a{n} " + shape.format(", ".join([f"*a{n - 1}"] * 9)) for n in range(1, 30)]
    assert "aliases expand to more than the limit" in refusal("\n".join(["a0: &a0 {k: v}", *lines]), Struct)


def test_long_text_counts_towards_alias_expansion():
    text = f"a: &a {'x' * 1_000_000}\nb: [{'*a,' * 1000}]"
    assert "c.yaml:2: aliases expand to more than the limit" in refusal(text, Struct)


def test_the_number_of_values_is_bounded(monkeypatch):
    monkeypatch.setattr(tree, "MAX_VALUES", 100)
    assert "more than the limit of 100 values" in refusal(json.dumps({"a": [1] * 100}), Struct, "c.json")


def test_size_is_bounded(tmp_path):
    with (tmp_path / "c.yaml").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ConfigError, match="larger than the limit of 128 MiB"):
        load_document(tmp_path / "c.yaml", Struct)


def test_many_rules_may_share_an_anchor():
    rule = "- predicate: {single_predicate: {input: *input, value_match: {exact: '%d'}}}\n"
    header = "type.googleapis.com/envoy.type.matcher.v3.HttpRequestHeaderMatchInput"
    anchor = f"!ignore a: &input {{name: a, typed_config: {{'@type': {header}, header_name: a}}}}\n"
    text = anchor + "matcher_list:\n matchers:\n" + "".join(" " + rule % n for n in range(15_000)) + " - 5"
    assert mistakes(text, Matcher) == [
        "c.yaml:15004: matcher_list.matchers[15000]: expected a mapping, found '5'"
    ]
