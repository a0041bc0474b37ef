import json

import pytest
from envoy.config.cluster.v3.cluster_pb2 import Cluster
from google.protobuf import json_format, text_format
from google.protobuf.any_pb2 import Any
from google.protobuf.descriptor import FieldDescriptor
from hypothesis import given, settings
from hypothesis import strategies as st

from config.loading.dump import message_to_json
from config.loading.types import find_message_class, message_names
from filters.core.reading.fields import is_map
from tests.support.loading import as_yaml, read

NAMES = sorted(name for name in message_names() if name.startswith(("envoy.", "xds.", "google.api.expr.")))
SAMPLES = {
    "google.protobuf.Any": {"@type": "type.googleapis.com/envoy.config.cluster.v3.Cluster", "name": "a"},
    "google.protobuf.Duration": "-1.500s",
    "google.protobuf.Timestamp": "2026-01-02T03:04:05Z",
    "google.protobuf.FieldMask": "a.fooBar",
    "google.protobuf.Struct": {"a": [1, 1.5, "010", None, True, {}]},
    "google.protobuf.ListValue": [],
    "google.protobuf.Value": "no",
}


def scalar(field, random):
    if field.enum_type:
        return random.choice(field.enum_type.values).number
    if field.type == FieldDescriptor.TYPE_BYTES:
        return b"\xff\0a"
    choices = {
        FieldDescriptor.CPPTYPE_STRING: ["", "null", "010", "\U0001f600\n\"'\\"],
        FieldDescriptor.CPPTYPE_BOOL: [True, False],
        FieldDescriptor.CPPTYPE_DOUBLE: [0.1, -1e300, float("inf")],
        FieldDescriptor.CPPTYPE_FLOAT: [0.5],
        FieldDescriptor.CPPTYPE_INT64: [-(2**63)],
        FieldDescriptor.CPPTYPE_UINT64: [2**64 - 1],
    }
    return random.choice(choices.get(field.cpp_type, [0, 2**31 - 1]))


def fill(message, random, depth=3):
    message.SetInParent()
    if message.DESCRIPTOR.full_name in SAMPLES:
        return json_format.ParseDict(SAMPLES[message.DESCRIPTOR.full_name], message)
    fields = list(message.DESCRIPTOR.fields)
    for field in random.sample(fields, min(len(fields), depth * 2)):
        value = getattr(message, field.name)
        if is_map(field):
            key, item = field.message_type.fields
            if item.message_type:
                fill(value[scalar(key, random)], random, depth - 1)
            else:
                value[scalar(key, random)] = scalar(item, random)
        elif field.message_type:
            fill(value.add() if field.is_repeated else value, random, depth - 1)
        elif field.is_repeated:
            value.append(scalar(field, random))
        else:
            setattr(message, field.name, scalar(field, random))
    return message


@settings(max_examples=300)
@given(st.sampled_from(NAMES), st.randoms(use_true_random=True))
def test_any_message_is_dumped_as_the_library_does_and_is_read_back(name, random):
    message_class = find_message_class(name)
    message = fill(message_class(), random)
    dumped = message_to_json(message)
    assert dumped == json_format.MessageToDict(message, preserving_proto_field_name=True)
    assert read(as_yaml(dumped), message_class) == message
    assert read(json_format.MessageToJson(message), message_class, "c.json") == message
    if message.ByteSize():
        assert read(text_format.MessageToString(message), message_class, "c.pb_text") == message
        assert read(message.SerializeToString(), message_class, "c.pb") == message


@pytest.mark.parametrize("name", ["acme.Unknown", "envoy.config.cluster.v3.Cluster"])
def test_an_any_that_cannot_be_opened_keeps_its_bytes(name):
    assert message_to_json(Any(type_url=f"x/{name}", value=b"\xff")) == {
        "@type": f"x/{name}",
        "value": "/w==",
    }


def test_values_that_json_has_no_form_for():
    cluster = Cluster(lb_policy=99, connect_timeout={"seconds": 2**60})
    cluster.metadata.filter_metadata["a"]["b"] = float("nan")
    assert json.loads(json.dumps(message_to_json(cluster), allow_nan=False)) == {
        "lb_policy": 99,
        "connect_timeout": {"seconds": str(2**60)},
        "metadata": {"filter_metadata": {"a": {"b": "NaN"}}},
    }
