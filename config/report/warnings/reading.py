"""Reads each way of writing a condition, and warns of the parts that cannot work as it goes."""

import re
from functools import partial
from typing import Any

from envoy.config.core.v3.address_pb2 import CidrRange
from envoy.config.rbac.v3.rbac_pb2 import Permission, Policy, Principal
from envoy.config.route.v3.route_components_pb2 import HeaderMatcher, RouteMatch
from envoy.type.matcher.v3.metadata_pb2 import MetadataMatcher
from google.protobuf.message import Message

from config.report.warnings.cel_conditions import CelReader
from config.report.warnings.conditions import (
    ALWAYS,
    NEVER,
    PATH,
    PEER,
    PORT,
    SERVER_NAME,
    Condition,
    Test,
    all_of,
    any_of,
    clash_in,
    name_of_input,
    negation,
    only,
    opaque,
    unknown,
)
from config.report.warnings.futile import ADDRESS, why_futile
from config.report.warnings.provenance import Provenance
from config.report.warnings.scene import Scene, opened
from filters.cel import parser, tree
from filters.cel.errors import CompileError
from filters.cel.proto_reader import read_tree
from filters.core.base.headers import lookup_name, to_text
from filters.core.reading.errors import Where
from filters.core.reading.later_fields import later, widened
from filters.core.reading.string_match import AnyStringMatcher
from filters.core.reading.values import wrapped
from filters.matcher.messages import AnyExtension, AnyPredicate

_INPUTS = {
    "UriSanInput": PEER,
    "DnsSanInput": PEER,
    "SubjectInput": PEER,
    "ServerNameInput": SERVER_NAME,
    "DestinationPortInput": PORT,
    "SourceIPInput": ADDRESS,
    "DirectSourceIPInput": ADDRESS,
    "DestinationIPInput": ADDRESS,
}
_PREFIX_AS_REGEX = re.compile(r"\^?((?:[\w/-]|\\[./])*)\.\*\$?")
_CEL_TREES = ("cel_expr_checked", "cel_expr_parsed", "checked_expr", "parsed_expr")
_MAX_COMPARED_CASES = 32


class Reader:
    """For the conditions of the filter at `position`. Without one, for the routes."""

    def __init__(self, scene: Scene, position: int | None = None) -> None:
        self._scene = scene
        self.provenance = Provenance(scene, position)
        self._inputs: dict[tuple[str, bytes], tuple[str, str]] = {}
        # Tests of a header's value that are inverted, and so fail without the header.
        self.inverted: list[tuple[str, Where]] = []
        self.sought: set[str] = set()  # the headers whose presence is tested

    def note(self, name: str) -> None:
        """Hears of each input that is read."""

    def note_metadata(self, namespace: str, path: list[str], where: Where) -> None:
        self.provenance.check(namespace, path[0] if path else "", where)

    def note_cel(self, source: tree.Tree, where: Where) -> None:
        self.provenance.check_cel(source, where)

    def see(self, test: Test, where: Where) -> Condition:
        if cause := why_futile(test, self._scene) or self.provenance.why_too_early(test):
            where.warn(cause)
        name, kind, value = test[:3]
        self.note(name)
        if kind == "present":
            self.sought.add(name)
        if kind == "regex" and (plain := _PREFIX_AS_REGEX.fullmatch(value)):
            kind, value = "prefix", plain[1].replace("\\", "")
        if name in (PATH, ":path") and kind == "prefix" and value in ("", "/"):
            return ALWAYS
        if kind == "search" or name == PEER:
            return unknown()
        return only(Test(name, kind, value.lower() if test.any_case else value, test.any_case))

    def whole(self, condition: Condition, where: Where) -> Condition:
        """Warns if the condition of a route or rule always holds or never does, against appearances."""
        clashes = [clash_in(case) for case in condition[:_MAX_COMPARED_CASES]]
        if clashes and len(clashes) == len(condition) and all(clashes) and clashes[0]:
            subject = name_of_input(clashes[0][0]) or "one thing"
            where.warn(
                f"this never matches: it asks two things of {subject} that exclude each other; "
                'if either is enough, join them with "or"'
            )
            return unknown()
        return condition

    def text(self, name: str, matcher: AnyStringMatcher, where: Where) -> Condition:
        kind = matcher.WhichOneof("match_pattern")
        if kind == "safe_regex":
            return self.see(Test(name, "regex", matcher.safe_regex.regex), where / kind)
        if kind is None or kind == "custom":
            return unknown()
        return self.see(Test(name, kind, getattr(matcher, kind), matcher.ignore_case), where / kind)

    def route_match(self, match: RouteMatch, where: Where) -> Condition:
        parts = [self._route_path(match, where)]
        parts += [self.header(each, where / "headers" / at) for at, each in enumerate(match.headers)]
        for at, each in enumerate(match.dynamic_metadata):
            self._metadata(each, where / "dynamic_metadata" / at)
        parts += map(_as_it_is, (*match.query_parameters, *match.dynamic_metadata, *later(match, "cookies")))
        if later(match, "cookies"):
            self.note("cookie")
        if match.HasField("grpc"):
            parts.append(opaque("grpc"))
        if match.HasField("runtime_fraction") or match.HasField("tls_context") or match.filter_state:
            parts.append(unknown())
        return self.whole(all_of(parts), where)

    def _route_path(self, match: RouteMatch, where: Where) -> Condition:
        kind, any_case = match.WhichOneof("path_specifier"), not wrapped(match, "case_sensitive", True)
        if kind == "safe_regex":
            return self.see(Test(PATH, "regex", match.safe_regex.regex), where / kind)
        if kind == "path":
            return self.see(Test(PATH, "exact", match.path, any_case), where / kind)
        if kind == "prefix":
            return self.see(Test(PATH, "prefix", match.prefix, any_case), where / kind)
        if kind == "path_separated_prefix":
            path = match.path_separated_prefix.lower() if any_case else match.path_separated_prefix
            below = self.see(Test(PATH, "prefix", f"{path}/", any_case), where / kind)
            return below + only(Test(PATH, "exact", path, any_case))
        return unknown()

    def header(self, matcher: HeaderMatcher, where: Where) -> Condition:
        name, kind = to_text(lookup_name(matcher.name)), matcher.WhichOneof("header_match_specifier")
        if kind is None or kind == "present_match":
            present = self.see(Test(name, "present"), where / "name")
            is_wanted = (kind is None or matcher.present_match) != matcher.invert_match
            if matcher.treat_missing_header_as_empty:
                if not is_wanted:
                    where.warn(
                        "treat_missing_header_as_empty makes it present, so this never matches; drop that"
                    )
                return ALWAYS if is_wanted else NEVER
            return present if is_wanted else negation(present)
        passes = self._header_value(name, matcher, kind, where / kind)
        if matcher.treat_missing_header_as_empty:
            self.sought.add(name)
            return _as_it_is(matcher)
        if not matcher.invert_match:
            return passes
        if name.startswith(":"):
            return negation(passes)
        self.inverted.append((name, where / "invert_match"))
        return all_of([only(Test(name, "present")), negation(passes)])

    def _header_value(self, name: str, matcher: HeaderMatcher, kind: str, where: Where) -> Condition:
        if kind == "string_match":
            return self.text(name, matcher.string_match, where)
        if kind == "safe_regex_match":
            return self.see(Test(name, "regex", matcher.safe_regex_match.regex), where)
        if kind == "range_match":
            start, end = matcher.range_match.start, matcher.range_match.end
            if start >= end:
                where.warn(f"the range leaves out its end, so it is empty; make the end at least {start + 1}")
            return self.see(Test(name, "other", f"{start} to {end}"), where)
        value = getattr(matcher, kind)
        return self.see(Test(name, kind.removesuffix("_match") if value else "present", value), where)

    def predicate(self, predicate: AnyPredicate, where: Where) -> Condition:
        kind = predicate.WhichOneof("match_type") or ""
        where = where / kind
        if kind == "not_matcher":
            return negation(self.predicate(predicate.not_matcher, where))
        if kind != "single_predicate":
            members = enumerate(getattr(predicate, kind).predicate)
            parts = [self.predicate(each, where / "predicate" / at) for at, each in members]
            return all_of(parts) if kind == "and_matcher" else _either(parts, where)
        single = predicate.single_predicate
        if single.HasField("value_match"):
            name, identity = self.input(single.input, where)
            found = self.text(name, single.value_match, where / "value_match") if name else NEVER
            return opaque((identity, single.value_match)) if identity else found
        where = where / "custom_match" / "typed_config"
        custom = opened(single.custom_match.typed_config, where)
        if hasattr(custom, "expr_match"):
            return self._cel_expression(custom.expr_match, where / "expr_match")
        self.input(single.input, where)
        for at, each in enumerate(getattr(custom, "cidr_ranges", ())):
            _check_range(each, where / "cidr_ranges" / at)
        return _as_it_is(single)

    def input(self, extension: AnyExtension, where: Where) -> tuple[str, str]:
        """What it reads, if that is known. And unless that name is its alone, what tells it from others."""
        key = (extension.typed_config.type_url, extension.typed_config.value)
        if key not in self._inputs:
            config = opened(extension.typed_config, where)
            kind = type(config).__name__
            if kind == "HttpRequestHeaderMatchInput":
                self._inputs[key] = to_text(lookup_name(config.header_name)), ""
            else:
                self._inputs[key] = _INPUTS.get(kind, ""), repr(key)
        if key[0].endswith(".DynamicMetadataInput"):
            config = opened(extension.typed_config, where)
            self.note_metadata(config.filter, [step.key for step in config.path], where / "input")
        self.note(self._inputs[key][0])
        return self._inputs[key]

    def _cel_expression(self, expression: Any, where: Where) -> Condition:
        if expression.cel_expr_string:
            return self.cel(expression.cel_expr_string, where / "cel_expr_string")
        form = next(form for form in _CEL_TREES if expression.HasField(form))
        return self.cel(getattr(expression, form).expr, where / form)

    def cel(self, expression: Any, where: Where) -> Condition:
        try:
            source = parser.parse(expression) if isinstance(expression, str) else read_tree(expression)
        except CompileError:
            return unknown()
        self.note_cel(source, where)
        reader, root = CelReader(source, partial(self.see, where=where)), source.root
        # What stands inside a `!` was written to hold for some calls and not for others, too.
        inner = root.children[0] if root.kind == tree.CALL and root.name == tree.NOT else root
        condition = reader.gives(inner, True)
        if self.whole(_either([condition], where), where) != condition:
            return unknown()
        return condition if inner is root else reader.gives(root, True)

    def _metadata(self, matcher: MetadataMatcher, where: Where) -> None:
        self.note_metadata(matcher.filter, [step.key for step in matcher.path], where)

    def policy(self, policy: Policy, where: Where) -> Condition:
        parts = [
            _either(self._members(policy.permissions, where / "permissions"), where / "permissions"),
            _either(self._members(policy.principals, where / "principals"), where / "principals"),
        ]
        if policy.HasField("condition"):
            parts.append(self.cel(policy.condition, where / "condition"))
        return self.whole(all_of(parts), where)

    def _members(self, members: Any, where: Where) -> list[Condition]:
        return [self._member(each, where / at) for at, each in enumerate(members)]

    def _member(self, member: Permission | Principal, where: Where) -> Condition:
        ((field, setting),) = widened(member).ListFields()
        kind, where = field.name, where / field.name
        operator, _, plural = kind.partition("_")
        if operator in ("and", "or"):
            parts = self._members(getattr(setting, plural), where / plural)
            return all_of(parts) if operator == "and" else _either(parts, where)
        if operator == "not":
            return negation(self._member(setting, where))
        if kind == "any":
            return ALWAYS
        if kind == "header":
            return self.header(setting, where)
        if kind == "url_path":
            return self.text(PATH, setting.path, where / "path")
        if kind == "requested_server_name":
            return self.text(SERVER_NAME, setting, where)
        if kind == "destination_port":
            return self.see(Test(PORT, "exact", str(setting)), where)
        if kind == "authenticated" and setting.HasField("principal_name"):
            self.text(PEER, setting.principal_name, where / "principal_name")
        elif kind == "metadata":
            self._metadata(setting, where)
        elif kind == "sourced_metadata" and not setting.metadata_source:
            self._metadata(setting.metadata_matcher, where / "metadata_matcher")
        elif isinstance(setting, CidrRange):
            self.note("" if kind == "destination_ip" else ADDRESS)
            _check_range(setting, where)
        return _as_it_is(member)


def _as_it_is(message: Message) -> Condition:
    return opaque((message.DESCRIPTOR.name, message.SerializeToString(deterministic=True)))


def _either(parts: list[Condition], where: Where) -> Condition:
    """Warns of `x != a or x != b`."""
    cases = any_of(parts)
    unequal: dict[str, Test] = {}
    for case in cases if len(cases) > 1 else ():
        tests = [test for test in case if test.kind != "present" or test.negated]
        if len(tests) == 1 and (test := tests[0]).negated and test.kind in ("exact", "prefix"):
            first = unequal.setdefault(test.input, test)
            if clash_in((first.opposite(), test.opposite())):
                where.warn(
                    f"every value of {name_of_input(test)} differs from {first.value!r} or from "
                    f'{test.value!r}, so this excepts neither; join the tests with "and"'
                )
                return unknown()
    return cases


def _check_range(cidr: CidrRange, where: Where) -> None:
    if not cidr.prefix_len.value and cidr.address_prefix.strip("0.:"):
        bits = 128 if ":" in cidr.address_prefix else 32
        where.warn(f"with no prefix_len this matches every address; for one address, set it to {bits}")
