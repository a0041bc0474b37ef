"""RBAC's `rules`, read as a matcher list with a rule for each policy, in the order of their names."""

from collections.abc import Callable, Sequence

from envoy.config.core.v3.address_pb2 import CidrRange
from envoy.config.rbac.v3.rbac_pb2 import RBAC, Permission, Policy, Principal, SourcedMetadata
from envoy.config.route.v3.route_components_pb2 import HeaderMatcher
from envoy.type.matcher.v3.path_pb2 import PathMatcher
from envoy.type.v3.range_pb2 import Int32Range
from google.api.expr.v1alpha1.syntax_pb2 import Expr

from filters.cel.expression import CONFIG_FIELDS, read_expr
from filters.core.base.call import Call
from filters.core.base.headers import to_bytes
from filters.core.reading import string_match
from filters.core.reading.errors import Where
from filters.core.reading.fields import CHECKED_BY_READER, Fields
from filters.core.reading.values import enum_name
from filters.matcher import inputs, metadata
from filters.matcher.addresses import in_ranges
from filters.matcher.inputs import Input, quoted, visible_header_input
from filters.matcher.large import sorted_keys
from filters.matcher.nodes import ListNode, Node, Rule
from filters.matcher.predicates import AllOf, AnyOf, Fact, Not, Predicate, Value
from filters.matcher.program import ActionConfig, Draft, check_predicate_depth

_FIELDS = Fields(
    {
        RBAC: "action policies",
        Policy: "permissions principals condition cel_config",
        Permission: "and_rules or_rules any header url_path destination_ip destination_port "
        "destination_port_range metadata not_rule requested_server_name sourced_metadata",
        Permission.Set: "rules",
        Principal: "and_ids or_ids any authenticated source_ip direct_remote_ip remote_ip header url_path "
        "metadata not_id sourced_metadata",
        Principal.Set: "ids",
        Principal.Authenticated: "principal_name",
        SourcedMetadata: "metadata_matcher metadata_source",
        PathMatcher: "path",
        CidrRange: "address_prefix prefix_len",
        Int32Range: "start end",
        Expr: CHECKED_BY_READER,
    },
    string_match.FIELDS,
    metadata.FIELDS,
    CONFIG_FIELDS,
)

_ADDRESSES = {
    "destination_ip": inputs.DESTINATION_IP,
    "source_ip": inputs.PEER_IP,
    "direct_remote_ip": inputs.DIRECT_IP,
    "remote_ip": inputs.SOURCE_IP,
}
_ANYTHING = Fact("any", lambda call: True)
_IS_TLS = Fact("the connection uses TLS", lambda call: bool(call.connection.tls_version))
# Only lends its label: a peer has several identities, which `_identities` gives.
_IDENTITY = Input("a peer identity", lambda call: None)
# Unlike the matcher input, this is empty and not absent when the client sent none.
_SERVER_NAME = Input("server name", lambda call: to_bytes(call.connection.server_name))
_URL_PATH = Input(
    "path", lambda call: call.request_headers.index.get(b":path", b"").partition(b"?")[0].partition(b"#")[0]
)


class PolicyReader:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._is_grpc = draft.context.options.profile == "grpc"

    def read(self, rules: RBAC, where: Where) -> Node:
        _FIELDS.check(rules, where)
        entries = []
        for name in sorted_keys(rules.policies):
            rule = Rule("", f"[{quoted(name)}]", self._draft.counters)
            rule.set_action(name, len(self._draft.program.actions))
            self._draft.program.actions.append(ActionConfig(None, name, ""))
            with self._draft.problems:
                entries.append(
                    (self._policy(rules.policies[name], (where / "policies").key(name), rule), rule)
                )
        return ListNode(entries, None)

    def _policy(self, policy: Policy, where: Where, rule: Rule) -> Predicate:
        parts = [
            self._set(AnyOf, policy.permissions, where / "permissions", 1),
            self._set(AnyOf, policy.principals, where / "principals", 1),
        ]
        if policy.HasField("condition"):
            if self._is_grpc:
                raise (where / "condition").error("gRPC does not support this field (gRFC A41)")
            condition, options = policy.condition, self._draft.context.options
            config = policy.cel_config
            key = condition.SerializeToString(deterministic=True), config.SerializeToString()
            parts.append(
                self._draft.cel(
                    rule,
                    key,
                    where / "condition",
                    lambda at: read_expr(condition, at, options, config=config),
                )
            )
        return _combined(AllOf, [part for part in parts if part is not _ANYTHING] or [_ANYTHING])

    def _set(
        self,
        combine: Callable[..., Predicate],
        members: Sequence[Permission | Principal],
        where: Where,
        depth: int,
    ) -> Predicate:
        if not members:
            raise where.error("at least one entry is required")
        return _combined(combine, [self._member(each, where / at, depth) for at, each in enumerate(members)])

    def _member(self, message: Permission | Principal, where: Where, depth: int) -> Predicate:
        check_predicate_depth(depth, where)
        kind = (
            message.WhichOneof("rule")
            if isinstance(message, Permission)
            else message.WhichOneof("identifier")
        )
        if kind is None:
            raise where.error("this is empty; write `any: true` to match everything")
        setting, where = getattr(message, kind), where / kind
        operator, _, field = kind.partition("_")
        if operator in ("and", "or"):
            return self._set(
                AllOf if operator == "and" else AnyOf, getattr(setting, field), where / field, depth + 1
            )
        if operator == "not":
            return Not(self._member(setting, where, depth + 1))
        if kind == "metadata":
            return metadata.read_metadata_matcher(message.metadata, where, depth)
        if kind == "sourced_metadata":
            matcher = message.sourced_metadata.metadata_matcher
            of_route = enum_name(message.sourced_metadata, "metadata_source", where) == "ROUTE"
            self._draft.program.reads_route |= of_route
            return metadata.read_metadata_matcher(matcher, where / "metadata_matcher", depth, of_route)
        return self._leaf(message, kind, where)

    def _leaf(self, message: Permission | Principal, kind: str, where: Where) -> Predicate:
        if kind == "any":
            if not message.any:
                raise where.error("this can only be true")
            return _ANYTHING
        if kind == "header":
            return self._header(message.header, where)
        if kind == "url_path":
            return self._draft.value(_URL_PATH, message.url_path.path, where / "path")
        if kind in _ADDRESSES:
            return in_ranges(_ADDRESSES[kind], [(getattr(message, kind), where)])
        if isinstance(message, Principal):
            return self._authenticated(message.authenticated, where)
        if kind == "requested_server_name":
            return self._draft.value(_SERVER_NAME, message.requested_server_name, where)
        if kind == "destination_port":
            if (wanted := message.destination_port) > 65535:
                raise where.error("a port can be at most 65535")
            return Value(inputs.DESTINATION_PORT, lambda port: int(port) == wanted, "exact", b"%d" % wanted)
        start, end = message.destination_port_range.start, message.destination_port_range.end
        if not 0 <= start < end <= 65536:
            raise where.error("a port range needs 0 <= start < end <= 65536")
        text = f"is from {start} to {end - 1}"
        return Value(inputs.DESTINATION_PORT, lambda port: start <= int(port) < end, text)

    def _header(self, matcher: HeaderMatcher, where: Where) -> Predicate:
        """Spells `invert_match` as a `Not`, so that a deny on any one copy works through it too."""
        name = string_match.read_header_name(matcher.name, where / "name")
        if self._is_grpc and (name == b":scheme" or name.startswith(b"grpc-")):
            raise (where / "name").error("gRPC allows no policy on :scheme or a grpc- header (gRFC A41)")
        source = visible_header_input(name, where / "name", self._draft.context)
        present = Value(source, lambda value: True, "is present")
        absent_is_empty = matcher.treat_missing_header_as_empty
        kind = matcher.WhichOneof("header_match_specifier")
        if kind in (None, "present_match"):
            found = _ANYTHING if absent_is_empty else present
            return found if (kind is None or matcher.present_match) != matcher.invert_match else Not(found)
        value = self._header_value(source, matcher, kind, where)
        value.needs_a_copy = True
        if not absent_is_empty:
            return AllOf(present, Not(value)) if matcher.invert_match else value
        either = AnyOf(value, Not(present)) if value.test(b"") else value
        return Not(either) if matcher.invert_match else either

    def _header_value(self, source: Input, matcher: HeaderMatcher, kind: str, where: Where) -> Value:
        if kind == "string_match":
            return self._draft.value(source, matcher.string_match, where / kind)
        plain = HeaderMatcher()
        plain.CopyFrom(matcher)
        plain.invert_match = False
        test, setting = string_match.read_header_value_test(plain, where), getattr(matcher, kind)
        self._draft.note_input(source)
        if kind == "range_match":
            start, end = matcher.range_match.start, matcher.range_match.end
            return Value(source, test, f"is from {start} to {end - 1}")
        if kind == "safe_regex_match":
            return Value(source, test, "safe_regex", matcher.safe_regex_match.regex.encode())
        return Value(source, test, kind.removesuffix("_match") if setting else "is present", setting.encode())

    def _authenticated(self, setting: Principal.Authenticated, where: Where) -> Predicate:
        if not setting.HasField("principal_name"):
            where.warn("without principal_name this matches every TLS client, even one with no certificate")
            return _IS_TLS
        name = self._draft.value(_IDENTITY, setting.principal_name, where / "principal_name")
        test = name.test
        return Fact(
            name.text,
            lambda call: any(test(to_bytes(each)) for each in _identities(call)),
            lambda call: ", ".join(filter(None, _identities(call))) or None,
        )


def _identities(call: Call) -> tuple[str, ...]:
    """As in Envoy, a TLS client without a certificate has the empty name."""
    peer = call.connection.peer_certificate
    if peer is None:
        return ("",) if call.connection.tls_version else ()
    return (*peer.uri_sans, *peer.dns_sans, peer.subject)


def _combined(combine: Callable[..., Predicate], parts: list[Predicate]) -> Predicate:
    return parts[0] if len(parts) == 1 else combine(*parts)
