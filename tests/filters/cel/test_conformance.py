"""The cases of google/cel-spec, from the folders that CEL_SPEC_TESTDATA and CEL_SPEC_EXTENSIONS name."""

import functools
import math
import os
import re
from dataclasses import replace
from pathlib import Path

import pytest
from cel.expr.checked_pb2 import Type as TypeMessage
from cel.expr.conformance.proto2 import test_all_types_extensions_pb2
from cel.expr.conformance.proto2 import test_all_types_pb2 as proto2_types
from cel.expr.conformance.proto3 import test_all_types_pb2 as proto3_types
from cel.expr.conformance.test.simple_pb2 import SimpleTestFile
from google.protobuf import text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message_factory import GetMessageClass

from filters.cel import messages, overloads, types
from filters.cel.checker import check
from filters.cel.environment import Environment, new_pool
from filters.cel.errors import CompileError, EvaluationError
from filters.cel.generator import generate
from filters.cel.libraries.tables import functions_for
from filters.cel.parser import parse
from filters.cel.proto_reader import read_tree
from filters.cel.proto_writer import write_checked
from filters.cel.template import Template
from filters.cel.types import Type
from filters.cel.unparser import unparse
from filters.cel.values import Blob, LiteralMap, UInt, to_python

FOLDER = os.environ.get("CEL_SPEC_TESTDATA")
pytestmark = pytest.mark.skipif(not FOLDER, reason="CEL_SPEC_TESTDATA does not name the conformance cases")

FILES = """basic comparisons conversions dynamic enums fields fp_math integer_math lists logic macros
namespace parse plumbing proto2 proto3 string timestamps type_deduction wrappers"""
# Upstream they are all in one folder.
EXTENSIONS_FOLDER = os.environ.get("CEL_SPEC_EXTENSIONS", FOLDER)
EXTENSIONS = ["string_ext", "optionals", "network_ext", "bindings_ext", "encoders_ext"]
# The case wants an error in evaluation, and one at load is as good: its message is a checker's.
REFUSED_AT_LOAD = {"isIP(cidr('192.168.0.0/24'))"}

STRONG_ENUMS = "enums as types of their own; the language definition makes them ints"
# By file, section and case. Each has to fail, so that the list cannot go stale.
_STRONG_IN_BOTH = """literal_global literal_nested literal_zero type_global type_nested select_default
field_type assign_standalone_int convert_int_inrange convert_int_big convert_int_neg
convert_int_too_big convert_int_too_neg convert_string convert_string_bad"""
_STRONG_IN_PROTO3 = "select select_big select_neg assign_standalone_int_big assign_standalone_int_neg"
CANNOT_PASS = {
    **{f"enums/strong_proto{n}/{case}": STRONG_ENUMS for n in (2, 3) for case in _STRONG_IN_BOTH.split()},
    **{f"enums/strong_proto3/{case}": STRONG_ENUMS for case in _STRONG_IN_PROTO3.split()},
}
RESERVED_WORDS = (
    "as break const continue else for function if import let loop package namespace return var void while"
)


def conformance_pool():
    """The test messages. The installed proto3 one predates its fields named after reserved words."""
    pool = new_pool()
    for module in (proto2_types, test_all_types_extensions_pb2, proto3_types):
        file = FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        if module is proto3_types:
            for number, name in enumerate(RESERVED_WORDS.split(), 5000):
                file.message_type[0].field.add(name=name, number=number, type="TYPE_BOOL")
        pool.Add(file)
    return pool


POOL = conformance_pool()
ANY = GetMessageClass(POOL.FindMessageTypeByName(messages.ANY))
PRIMITIVES = [None, types.BOOL, types.INT, types.UINT, types.DOUBLE, types.STRING, types.BYTES]


@functools.cache
def cases(name):
    path = Path(EXTENSIONS_FOLDER if name in EXTENSIONS else FOLDER) / f"{name}.textproto"
    if name in EXTENSIONS and not path.exists():
        pytest.skip("CEL_SPEC_EXTENSIONS does not name the cases of the extensions")
    text = path.read_text(encoding="utf-8")
    # Python's reader of the text format does not know the escape \?.
    text = re.sub(r"\\(.)", lambda match: "?" if match[1] == "?" else match[0], text)
    file = text_format.Parse(text, SimpleTestFile(), descriptor_pool=POOL)
    return [(f"{name}/{section.name}/{case.name}", case) for section in file.section for case in section.test]


def read_type(message):
    kind = message.WhichOneof("type_kind")
    if kind == "primitive":
        return PRIMITIVES[message.primitive]
    if kind == "wrapper":
        return types.wrapper_of(PRIMITIVES[message.wrapper])
    if kind == "well_known":
        known = {TypeMessage.TIMESTAMP: types.TIMESTAMP, TypeMessage.DURATION: types.DURATION}
        return known.get(message.well_known, types.DYN)
    if kind == "list_type":
        return types.list_of(read_type(message.list_type.elem_type))
    if kind == "map_type":
        return types.map_of(read_type(message.map_type.key_type), read_type(message.map_type.value_type))
    if kind == "message_type":
        return messages.message_type(POOL.FindMessageTypeByName(message.message_type))
    if kind == "abstract_type":
        return Type(message.abstract_type.name, tuple(map(read_type, message.abstract_type.parameter_types)))
    if kind == "type_param":
        return types.type_parameter(message.type_param)
    return {"null": types.NULL, "dyn": types.DYN, "type": types.TYPE}[kind]


def read_value(message):
    kind = message.WhichOneof("kind")
    value = getattr(message, kind)
    if kind == "list_value":
        return tuple(map(read_value, value.values))
    if kind == "map_value":
        return LiteralMap(*(read_value(part) for entry in value.entries for part in (entry.key, entry.value)))
    if kind == "object_value":
        return messages.from_message(ANY.FromString(value.SerializeToString()))
    if kind == "type_value":
        return types.NAMED_TYPES.get(value) or Type(value)
    convert = {
        "null_value": lambda _: None,
        "uint64_value": UInt,
        "string_value": str.encode,
        "bytes_value": Blob,
    }
    return convert.get(kind, lambda same: same)(value)


def read_binding(message):
    """An enum is an int as soon as it enters an expression."""
    return message.enum_value.value if message.HasField("enum_value") else read_value(message)


def exactly(value):
    """Tells apart what == does not: 1, 1u, 1.0 and true. NaN equals itself."""
    if isinstance(value, list):
        return [exactly(element) for element in value]
    if isinstance(value, dict):
        return {exactly(key): exactly(entry) for key, entry in value.items()}
    if isinstance(value, float):
        return "NaN" if math.isnan(value) else value.hex()
    return type(value), str(value) if isinstance(value, Type) else value


def environment_of(case):
    variables = {d.name: read_type(d.ident.type) for d in case.type_env if d.HasField("ident")}
    declared = [
        overloads.Overload(
            d.name, o.overload_id, tuple(map(read_type, o.params)), read_type(o.result_type), None
        )
        for d in case.type_env
        for o in d.function.overloads
    ]
    variables = dict.fromkeys(case.bindings, types.DYN) | variables
    functions = {**functions_for("grpc", True), **overloads.function_table(declared)}
    return Environment({}, True, variables, POOL, case.container, functions)


def evaluate(case, source, environment):
    if case.disable_check:
        function = generate(source.root, environment, "any", fold=False)(source.literals)
    else:
        function = Template(source.root, environment, "any").bind(source.literals, warn=lambda cause: None)
    bindings = {name: read_binding(bound.value) for name, bound in case.bindings.items()}
    return function(None, *map(bindings.get, environment.variables))


def run(case):
    environment = environment_of(case)
    source = parse(case.expr)
    if case.expr in REFUSED_AT_LOAD:
        with pytest.raises(CompileError, match="no overload"):
            check(source.root, environment)
        return
    forms = [(source, environment), (parse(unparse(source)), environment)]
    if not case.disable_check:
        findings = check(source.root, environment)
        if case.typed_result.HasField("deduced_type"):
            assert types.decided(findings.types[source.root.id]) == read_type(case.typed_result.deduced_type)
        if case.check_only:
            return
        # A checked expression has its names in full, so it needs no container.
        forms.append((read_tree(write_checked(source, findings).expr), replace(environment, container="")))
    for form in forms:
        if case.HasField("eval_error"):
            with pytest.raises(EvaluationError):
                evaluate(case, *form)
            continue
        wanted = case.typed_result.result if case.HasField("typed_result") else case.value
        expected = to_python(read_value(wanted)) if wanted.WhichOneof("kind") else True
        assert exactly(evaluate(case, *form)) == exactly(expected)


@pytest.mark.parametrize("name", FILES.split() + EXTENSIONS)
def test_cases_pass_as_text_as_unparsed_text_and_as_checked_expressions(name):
    failed = {}
    for path, case in cases(name):
        try:
            run(case)
        except (AssertionError, CompileError, EvaluationError, pytest.fail.Exception) as error:
            failed[path] = f"{case.expr}: {error}"
    expected = {path for path in CANNOT_PASS if path.startswith(f"{name}/")}
    assert not (
        surprises := [f"{path}: {why[:300]}" for path, why in failed.items() if path not in expected]
    ), "\n".join(surprises)
    assert set(failed) == expected


def test_no_case_is_left_out():
    assert sum(len(cases(name)) for name in FILES.split()) == 1789
    assert sum(len(cases(name)) for name in EXTENSIONS) == 367
