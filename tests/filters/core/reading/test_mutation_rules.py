import pytest
from envoy.config.common.mutation_rules.v3.mutation_rules_pb2 import HeaderMutationRules
from google.protobuf import json_format

from filters.core.reading.errors import ConfigError, Where
from filters.core.reading.mutation_rules import Operation, read_mutation_rules

ANYTHING = {"allow_expression": {"regex": ".*"}}
ROUTING = {"allow_all_routing": True}


def rules(fields):
    return read_mutation_rules(json_format.ParseDict(fields, HeaderMutationRules()), Where("rules"))


@pytest.mark.parametrize(
    ("fields", "operation", "name", "value", "allowed"),
    [
        ({}, "set", "x-user", "a", True),
        ({}, "remove", "x-user", "", True),
        ({}, "set", ":path", "/a.B/C", True),
        ({}, "set", ":authority", "a", False),
        ({}, "set", "host", "a", False),
        ({}, "set", ":method", "GET", False),
        ({}, "set", "x-envoy-a", "a", False),
        ({"allow_envoy": True}, "set", "x-envoy-a", "a", True),
        (ROUTING, "set", "host", "a:1", True),
        (ROUTING, "set", "host", "a/b", False),
        (ROUTING, "set", ":scheme", "ftp", False),
        ({**ROUTING, "disallow_system": True}, "set", ":path", "/a", False),
        ({**ROUTING, "disallow_system": True}, "set", "host", "a", False),
        ({**ROUTING, "disallow_expression": {"regex": ":authority"}}, "set", "host", "a", False),
        ({"disallow_all": True}, "append", "x-user", "a", False),
        ({"disallow_all": True, **ANYTHING}, "append", "x-user", "a", True),
        ({"disallow_expression": {"regex": "x-.*"}, **ANYTHING}, "set", "x-user", "a", False),
        ({"disallow_expression": {"regex": "x-"}}, "set", "x-user", "a", True),
        (ANYTHING, "remove", ":path", "", False),
        (ANYTHING, "remove", "host", "", False),
        (ANYTHING, "append", ":path", "/a", False),
        (ANYTHING, "set", ":path", "", False),
        (ANYTHING, "set", ":status", "100", False),
        (ANYTHING, "set", ":nope", "a", False),
    ],
)
def test_what_a_server_may_change(fields, operation, name, value, allowed):
    assert rules(fields).allows(Operation(operation), name.encode(), value.encode()) is allowed


def test_a_bad_regex_names_its_field():
    with pytest.raises(ConfigError, match=r"rules\.allow_expression\.regex: not a valid RE2"):
        rules({"allow_expression": {"regex": "("}})
