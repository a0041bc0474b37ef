"""Reads a `Matcher` message, Envoy's or xDS's, and enforces gRFC A106's rules on it."""

from collections import deque
from collections.abc import Collection
from functools import partial

from envoy.extensions.matching.input_matchers.ip.v3.ip_pb2 import Ip
from envoy.extensions.matching.input_matchers.metadata.v3.metadata_pb2 import Metadata
from google.protobuf.message import Message
from xds.type.matcher.v3.cel_pb2 import CelMatcher
from xds.type.matcher.v3.domain_pb2 import ServerNameMatcher
from xds.type.matcher.v3.ip_pb2 import IPMatcher
from xds.type.matcher.v3.string_pb2 import StringMatcher

from filters.cel.expression import Expression, read_expression
from filters.core.reading.errors import Where
from filters.core.reading.string_match import AnyStringMatcher
from filters.core.reading.typed import type_name
from filters.core.reading.values import required
from filters.matcher import messages as pb
from filters.matcher import metadata, trees
from filters.matcher.addresses import in_ranges
from filters.matcher.inputs import (
    CEL_ATTRIBUTES,
    Input,
    read_input,
    refuse_unknown_fields,
    require_string,
    unpack_extension,
)
from filters.matcher.nodes import ListNode, Node, Rule, TreeNode
from filters.matcher.predicates import AllOf, AnyOf, Fact, Not, Predicate
from filters.matcher.program import ActionConfig, Draft, check_predicate_depth

MAX_DEPTH = 100
# Where a later draft of gRFC A106, and grpc-java, stop.
PORTABLE_DEPTH = 16

# Stands in for a predicate that has a mistake, so that reading can go on and find the others.
_BROKEN = Fact("broken", lambda call: False)


class MatcherReader:
    """Nested matchers wait in a queue, so their depth costs no stack while CEL is being compiled."""

    def __init__(
        self,
        draft: Draft,
        actions: Collection[type[Message]],
        inputs: Collection[type[Message]],
        keep_matching: bool,
    ) -> None:
        self._draft = draft
        self._problems = draft.problems
        self._action_types = actions
        self._input_types = inputs
        self._allows_keep_matching = keep_matching
        self._is_grpc = draft.context.options.profile == "grpc"
        self._inputs: dict[tuple[str, bytes], Input] = {}
        self._action_messages: dict[tuple[str, bytes], Message] = {}
        self._nested: deque[tuple[Rule, pb.AnyMatcher, Where, int]] = deque()
        self._depth = 1

    def read(self, message: pb.AnyMatcher, where: Where) -> Node:
        top = Rule("", "", self._draft.counters)
        self._nested.append((top, message, where, 1))
        while self._nested:
            parent, message, where, self._depth = self._nested.popleft()
            with self._problems:
                parent.nested = self._matcher(message, where, parent.label)
        return top.nested or ListNode((), None)

    def _matcher(self, message: pb.AnyMatcher, where: Where, label: str) -> Node:
        if self._depth > MAX_DEPTH:
            raise where.error(f"matchers can be nested at most {MAX_DEPTH} deep")
        if self._is_grpc and self._depth == PORTABLE_DEPTH + 1:
            where.warn(
                f"this matcher is nested {self._depth} deep; a later draft of gRFC A106, and grpc-java, "
                f"reject more than {PORTABLE_DEPTH}"
            )
        refuse_unknown_fields(message, where)
        default = None
        if message.HasField("on_no_match"):
            default = self._rule(message.on_no_match, where / "on_no_match", label, "on_no_match")
        kind = message.WhichOneof("matcher_type")
        if kind == "matcher_tree":
            return self._tree(message.matcher_tree, where / kind, label, default)
        if kind == "matcher_list":
            return self._list(message.matcher_list, where / kind / "matchers", label, default)
        if self._is_grpc:
            raise where.error("gRPC requires one of matcher_list and matcher_tree")
        return ListNode((), default)

    def _list(self, message: pb.MatcherList, where: Where, label: str, default: Rule | None) -> Node:
        if not message.matchers:
            raise where.error("at least one matcher is required")
        entries = []
        for at in range(len(message.matchers)):
            entry, place = message.matchers[at], where / at
            rule = self._rule(entry.on_match, place / "on_match", label, f"[{at}]")
            entries.append((self._predicate(entry.predicate, place / "predicate", rule, 1), rule))
        return ListNode(entries, default)

    def _tree(self, tree: pb.MatcherTree, where: Where, label: str, default: Rule | None) -> Node:
        rules = []

        def read_rule(on_match: pb.OnMatch, place: Where, key: str) -> Rule:
            rules.append(self._rule(on_match, place, label, f"[{key}]"))
            return rules[-1]

        source = CEL_ATTRIBUTES
        with self._problems:
            source = require_string(self._input(tree.input, where / "input"), where / "input")
        self._draft.note_input(source)
        field = tree.WhichOneof("tree_type")
        if field is None:
            raise where.error("one of exact_match_map, prefix_match_map and custom_match is required")
        where = where / field
        if field == "exact_match_map":
            kind, look_up = "exact map", trees.read_exact_map(tree.exact_match_map, where, read_rule)
        elif field == "prefix_match_map":
            kind, look_up = "prefix map", trees.read_prefix_map(tree.prefix_match_map, where, read_rule)
        elif self._is_grpc:
            raise where.error("gRPC has no matching extension that a tree can use")
        else:
            table = unpack_extension(tree.custom_match, where, (IPMatcher, ServerNameMatcher))
            if isinstance(table, IPMatcher):
                kind, look_up = "IP ranges", trees.read_ip_ranges(table, where / "typed_config", read_rule)
            else:
                assert isinstance(table, ServerNameMatcher)
                kind, look_up = "domains", trees.read_server_names(table, where / "typed_config", read_rule)
        return TreeNode(kind, source, look_up, rules, default)

    def _rule(self, on_match: pb.OnMatch, where: Where, parent: str, label: str) -> Rule:
        rule = Rule(parent, label, self._draft.counters, on_match.keep_matching and not self._is_grpc)
        if rule.keep_matching and not self._allows_keep_matching:
            self._problems.add((where / "keep_matching").error("this filter does not support keep_matching"))
        elif on_match.keep_matching and self._is_grpc:
            (where / "keep_matching").warn(
                "gRPC ignores this field by gRFC A106, and so does this profile; but a later draft, and "
                "grpc-java, go on matching, and may choose another action"
            )
        kind = on_match.WhichOneof("on_match")
        with self._problems:
            refuse_unknown_fields(on_match, where)
            if kind == "action":
                rule.set_action(on_match.action.name, self._slot(on_match.action, where / kind))
            elif kind == "matcher":
                self._nested.append((rule, on_match.matcher, where / kind, self._depth + 1))
            else:
                raise where.error("one of action and matcher is required")
        return rule

    def _slot(self, action: pb.AnyExtension, where: Where) -> int:
        key = (action.typed_config.type_url, action.typed_config.value)
        if key not in self._action_messages or not action.name:
            self._action_messages[key] = unpack_extension(action, where, self._action_types)
        actions = self._draft.program.actions
        actions.append(ActionConfig(self._action_messages[key], action.name, (where / "typed_config").path))
        return len(actions) - 1

    def _predicate(self, message: pb.AnyPredicate, where: Where, rule: Rule, depth: int) -> Predicate:
        kind = message.WhichOneof("match_type")
        with self._problems:
            check_predicate_depth(depth, where)
            if kind is None:
                raise where.error(
                    "one of single_predicate, or_matcher, and_matcher and not_matcher is required"
                )
            inner, where = getattr(message, kind), where / kind
            if kind == "single_predicate":
                return self._single_predicate(inner, where, rule)
            if kind == "not_matcher":
                return Not(self._predicate(inner, where, rule, depth + 1))
            where = where / "predicate"
            parts = [self._predicate(p, where / at, rule, depth + 1) for at, p in enumerate(inner.predicate)]
            if len(parts) < 2:
                raise where.error("at least two predicates are required")
            return AllOf(*parts) if kind == "and_matcher" else AnyOf(*parts)
        return _BROKEN

    def _single_predicate(self, message: pb.SinglePredicate, where: Where, rule: Rule) -> Predicate:
        source = self._input(message.input, where / "input")
        kind = message.WhichOneof("matcher")
        if kind is None:
            raise where.error("one of value_match and custom_match is required")
        if kind == "value_match":
            self._check_regex(message.value_match, where / kind)
            return self._draft.value(
                require_string(source, where / "input"), message.value_match, where / kind
            )
        extension, place = message.custom_match, where / kind
        packed = extension.typed_config
        if extension.name and type_name(packed, place / "typed_config") == CelMatcher.DESCRIPTOR.full_name:
            if source is not CEL_ATTRIBUTES:
                raise (where / "input").error("a CelMatcher needs HttpAttributesCelMatchInput as its input")
            return self._draft.cel(
                rule, (packed.type_url, packed.value), place, partial(self._cel, extension)
            )
        custom = unpack_extension(
            extension, place, (CelMatcher,) if self._is_grpc else (CelMatcher, Ip, Metadata)
        )
        if isinstance(custom, Metadata):
            if not source.metadata_keys:
                raise (where / "input").error("a Metadata matcher needs DynamicMetadataInput as its input")
            metadata.FIELDS.check(custom, place := place / "typed_config")
            return metadata.read_metadata_test(source.metadata_keys, custom, place, 1)
        assert isinstance(custom, Ip)
        place = place / "typed_config" / "cidr_ranges"
        if not custom.cidr_ranges:
            raise place.error("at least one range is required")
        self._draft.note_input(require_string(source, where / "input"))
        return in_ranges(source, [(cidr, place / at) for at, cidr in enumerate(custom.cidr_ranges)])

    def _cel(self, extension: pb.AnyExtension, where: Where) -> Expression:
        matcher = unpack_extension(extension, where, (CelMatcher,))
        expression = required(matcher, "expr_match", where := where / "typed_config")
        return read_expression(expression, where / "expr_match", self._draft.context.options, result="bool")

    def _check_regex(self, string_matcher: AnyStringMatcher, where: Where) -> None:
        if not string_matcher.HasField("safe_regex"):
            return
        if self._is_grpc:
            raise (where / "safe_regex").error("gRPC does not support this field; use CEL's matches()")
        if isinstance(string_matcher, StringMatcher) and not string_matcher.safe_regex.HasField("google_re2"):
            (where / "safe_regex").warn("Envoy would require `google_re2: {}` here")

    def _input(self, extension: pb.AnyExtension, where: Where) -> Input:
        key = (extension.typed_config.type_url, extension.typed_config.value)
        if key not in self._inputs or not extension.name:
            self._inputs[key] = read_input(extension, where, self._draft.context, self._input_types)
        return self._inputs[key]
