"""What each filter of a config has to know of a call, and on which paths. `replay` holds a log to that."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.config.core.v3.substitution_format_string_pb2 import SubstitutionFormatString
from envoy.config.rbac.v3.rbac_pb2 import RBAC
from envoy.config.route.v3.route_components_pb2 import HeaderMatcher, RateLimit
from envoy.extensions.access_loggers.file.v3.file_pb2 import FileAccessLog
from envoy.extensions.filters.http.ext_authz.v3.ext_authz_pb2 import ExtAuthz
from envoy.extensions.filters.http.ext_proc.v3.ext_proc_pb2 import ExternalProcessor
from envoy.extensions.filters.http.fault.v3.fault_pb2 import HTTPFault
from envoy.extensions.filters.http.header_to_metadata.v3.header_to_metadata_pb2 import Config as ToMetadata
from envoy.extensions.filters.http.jwt_authn.v3.config_pb2 import JwtAuthentication, JwtProvider
from envoy.extensions.filters.http.local_ratelimit.v3.local_rate_limit_pb2 import LocalRateLimit
from envoy.extensions.filters.http.rate_limit_quota.v3.rate_limit_quota_pb2 import RateLimitQuotaFilterConfig
from envoy.extensions.filters.http.ratelimit.v3.rate_limit_pb2 import RateLimit as GlobalRateLimit
from envoy.extensions.rate_limit_descriptors.expr.v3.expr_pb2 import Descriptor
from google.protobuf.json_format import MessageToDict

from config.report.warnings import futile
from config.report.warnings.conditions import (
    ALWAYS,
    PATH,
    PORT,
    Case,
    Condition,
    Test,
    implies,
    negation,
)
from config.report.warnings.conditions import PEER as PEER
from config.report.warnings.conditions import SERVER_NAME as SERVER_NAME
from config.report.warnings.filter_order import ReadRules, unwrapped
from config.report.warnings.provenance import headers_set_by, steps_of
from config.report.warnings.reading import Reader
from config.report.warnings.scene import Parts, Scene, Stage
from config.report.warnings.survey import scenes_of
from filters.cel import tree
from filters.core.base.credentials import JWT_NAMESPACE
from filters.core.base.headers import lookup_name, to_text
from filters.core.reading.errors import Where
from filters.core.reading.later_fields import widened

# Anything without a space is a header's name.
ADDRESS = "the client's address"
CLAIM = "the claim "
TIME = "the time of the call"
TOKEN = "the call's token"
MESSAGE = "the request's messages"
SERVER = "a side server's answer"
CODE = "all of the call, for its code"
CHANCE = "a throw of dice"
ALL_HEADERS = "all the headers"
ALL_CLAIMS = CLAIM + "set as a whole"
# A filter that needs one of these is not run.
BEYOND_ANY_LOG = frozenset({MESSAGE, SERVER, CODE, CHANCE})
# In place of a filter's name.
ROUTES = ""

_ALWAYS_KNOWN = ("", PATH, PORT, ":path", ":scheme", ":method", "content-type", "te")
_OF_ATTRIBUTE = {
    "request.host": ":authority",
    "request.referer": "referer",
    "request.useragent": "user-agent",
    "request.id": "x-request-id",
    "request.time": TIME,
    "request.headers": ALL_HEADERS,
    "source.address": ADDRESS,
    "connection.requested_server_name": SERVER_NAME,
}
_REQUEST_OPERATOR = re.compile(rb"%REQ(?:UEST_HEADER)?\(([\w:.-]+)")
_ENTANGLING = re.compile(
    rb"%(DYNAMIC_METADATA|METADATA|CEL|DOWNSTREAM)|engine_result|policy_id|access_log_hint"
)
_ASK_SERVERS = (ExtAuthz, ExternalProcessor, GlobalRateLimit, RateLimitQuotaFilterConfig)


@dataclass(slots=True)
class Needs:
    """Of one filter."""

    # For each input, what the rules that read it ask of the path.
    paths: dict[str, set[Case]] = field(default_factory=dict)
    inputs: set[str] = field(default_factory=set)
    audiences: set[tuple[str, ...]] = field(default_factory=set)  # each after its issuer
    config: list[bytes] = field(default_factory=list)
    passes_on: set[str] = field(default_factory=set)  # the claims that it puts in headers
    only_judges: bool = True  # it answers at once, and changes nothing
    is_entangled: bool = False  # it reads what such a filter leaves behind, or hands on values by a format

    def add(self, inputs: set[str], condition: Condition) -> None:
        on_path = {tuple(t for t in case if t.input in (PATH, ":path")) for case in condition}
        for name in inputs.difference(_ALWAYS_KNOWN):
            self.inputs.add(name)
            self.paths.setdefault(name, set()).update(on_path)

    def applies(self, name: str, path: str) -> bool:
        facts = {":path": Test(":path", "exact", path), PATH: Test(PATH, "exact", path.partition("?")[0])}
        return any(
            all(implies(facts[t.input], t._replace(negated=False)) != t.negated for t in case)
            for case in self.paths[name]
        )

    def is_like(self, other: "Needs") -> bool:
        return self.config == other.config


class _NotingReader(Reader):
    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._noted: set[str] = set()

    def take(self) -> set[str]:
        """The inputs of what it has read since the last time."""
        noted, self._noted = self._noted, set()
        return noted

    def note(self, name: str) -> None:
        self._noted.add(ADDRESS if name in (futile.ADDRESS, futile.ADDRESS_AND_PORT) else name)

    def note_metadata(self, namespace: str, path: list[str], where: Where) -> None:
        if namespace == JWT_NAMESPACE:
            self.note(CLAIM + path[1] if len(path) > 1 else ALL_CLAIMS)

    def note_cel(self, source: tree.Tree, where: Where) -> None:
        pending = [source.root]
        while pending:
            node = pending.pop()
            steps = list(steps_of(node, source))
            if steps[:2] == ["request", "headers"] and len(steps) > 2:
                self.note(to_text(lookup_name(steps[2])))
            elif steps[:2] == ["metadata", "filter_metadata"] and len(steps) > 2:
                self.note_metadata(steps[2], steps[3:], where)
            elif steps[:1] == ["connection"] and ("peer" in steps[-1] or steps[-1] == "mtls"):
                self.note(PEER)
            elif steps:
                self.note(_OF_ATTRIBUTE.get(".".join(steps[:2]), ""))
            else:
                pending += node.children


def needs_of(bootstrap: Bootstrap) -> dict[str, Needs]:
    """By the filter's name. Filters of one name on several listeners count as one."""
    found: dict[str, Needs] = {}
    for scene in scenes_of(bootstrap, Where()):
        reader = _NotingReader(scene)
        filled: dict[str, str] = {}  # the headers that filters have set so far, each with its source
        for stage in scene.stages:
            needs = found.setdefault(stage.entry.name, Needs())
            needs.config.append(stage.entry.SerializeToString(deterministic=True))
            if stage.varies or stage.parts.of(LocalRateLimit):
                needs.config.append(scene.manager.route_config.SerializeToString(deterministic=True))
            for inputs, condition in _of_stage(stage, scene, reader):
                needs.add({filled.get(name, name) for name in inputs}, condition)
            needs.only_judges &= _only_judges(stage)
            needs.is_entangled |= any(_ENTANGLING.search(each) for each in needs.config[-2:])
            filled |= dict.fromkeys(headers_set_by(stage), "")
            for provider, _ in stage.parts.of(JwtProvider):
                needs.audiences.add((provider.issuer, *sorted(provider.audiences)))
                filled |= {c.header_name.lower(): CLAIM + c.claim_name for c in provider.claim_to_headers}
                needs.passes_on |= {CLAIM + c.claim_name.partition(".")[0] for c in provider.claim_to_headers}
                needs.passes_on |= {CLAIM + c.claim_name for c in provider.claim_to_headers}
                if provider.HasField("subjects"):
                    needs.add({CLAIM + "sub"}, ALWAYS)
        routes = found.setdefault(ROUTES, Needs(only_judges=False))
        routes.config.append(scene.manager.route_config.SerializeToString(deterministic=True))
        for inputs, condition in _of_routes(scene, reader):
            routes.add({filled.get(name, name) for name in inputs}, condition)
    return found


def log_formats(bootstrap: Bootstrap) -> Iterator[dict[str, Any]]:
    for scene in scenes_of(bootstrap, Where()):
        parts = Parts()
        for log in scene.manager.access_log:
            parts.add(log, Where())
        for layout, _ in parts.of(SubstitutionFormatString):
            yield MessageToDict(layout.json_format)
        for old, _ in parts.of(FileAccessLog):
            yield MessageToDict(old.json_format) | MessageToDict(old.typed_json_format)


def _of_routes(scene: Scene, reader: _NotingReader) -> Iterator[tuple[set[str], Condition]]:
    """Where every call has a route that forwards it, which one it takes changes no verdict."""
    if any(list(host.domains) != ["*"] for host, _ in scene.hosts):
        yield {":authority"}, ALWAYS
    is_uniform = not any(stage.varies for stage in scene.stages)
    for host, where in scene.hosts:
        read = [(reader.route_match(route.match, where), reader.take()) for route in host.routes]
        forwards = all(route.HasField("route") and not route.route.rate_limits for route in host.routes)
        if not (is_uniform and forwards and any(() in condition for condition, _ in read)):
            yield from ((inputs, condition) for condition, inputs in read)


def _of_stage(stage: Stage, scene: Scene, reader: _NotingReader) -> Iterator[tuple[set[str], Condition]]:
    parts = stage.parts
    read: ReadRules = {}
    for matcher, where in parts.matchers:
        entries = matcher.matcher_list.matchers
        rules = [(reader.predicate(entry.predicate, where), reader.take()) for entry in entries]
        read[where.path] = [(condition, where) for condition, _ in rules]
        for at, (condition, inputs) in enumerate(rules):
            # Whether a filter is skipped is open only on the paths where it may run.
            is_skip = entries[at].on_match.action.typed_config.type_url.endswith(".SkipFilter")
            yield inputs, negation(condition) if is_skip and len(entries) == 1 else condition
        if matcher.HasField("matcher_tree"):
            reader.input(matcher.matcher_tree.input, where)
            yield reader.take(), ALWAYS
    for policies, where in parts.of(RBAC):
        for policy in policies.policies.values():
            condition = reader.policy(policy, where)
            yield reader.take(), condition
    for authentication, where in parts.of(JwtAuthentication):
        for rule in authentication.rules:
            condition = reader.route_match(rule.match, where)
            yield reader.take(), condition
    for method in parts.checked_methods:
        yield {MESSAGE}, [(Test(PATH, "exact", method),)]
    if parts.of(LocalRateLimit):
        reader.note(TIME)
        for rule_of_limit, _ in parts.of(RateLimit) + scene.rate_limits:
            _note_actions(rule_of_limit, reader)
    for header, _ in parts.of(HeaderMatcher):
        if not parts.of(JwtAuthentication):
            reader.header(header, Where())
    for each, _ in parts.of(ToMetadata.Rule):
        reader.note(each.header.lower() or "cookie")
    for name in _REQUEST_OPERATOR.findall(stage.entry.SerializeToString()):
        reader.note(name.decode().lower())
    if any(map(parts.of, _ASK_SERVERS)):
        reader.note(SERVER)
    elif parts.has_own_code:
        reader.note(SERVER if b"matchgate.CachedAuthz" in stage.entry.typed_config.value else CODE)
    elif parts.of(HTTPFault):
        reader.note(CHANCE)
    yield reader.take(), _scope(stage, read)


def _only_judges(stage: Stage) -> bool:
    inner = getattr(stage.config, "extension_config", stage.entry).typed_config.type_url
    marks = any(each.request_headers_to_add_when_not_enforced for each, _ in stage.parts.of(LocalRateLimit))
    return inner.endswith((".rbac.v3.RBAC", ".v3.LocalRateLimit")) and not marks


def _scope(stage: Stage, read: ReadRules) -> Condition:
    return ALWAYS if stage.has_overrides else unwrapped(stage, read)[1]


def _note_actions(rule: RateLimit, reader: _NotingReader) -> None:
    where, parts = Where(), Parts()
    parts.add(rule, where)
    for expression, _ in parts.of(Descriptor):
        reader.cel(expression.text or expression.parsed, where)
    for action in rule.actions:
        kind = widened(action).WhichOneof("action_specifier") or ""
        reader.note(action.request_headers.header_name.lower())
        for matcher in action.header_value_match.headers:
            reader.header(matcher, where)
        if "remote_address" in kind:
            reader.note(ADDRESS)
        elif "metadata" in kind:
            key = getattr(action, kind).metadata_key
            reader.note_metadata(key.key, [step.key for step in key.path], where)
        elif kind == "extension":
            reader.input(action.extension, where)
