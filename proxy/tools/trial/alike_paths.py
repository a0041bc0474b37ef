"""Paths that no test of a config tells apart, so that one of them can stand for all.

A log of a REST service has another path on nearly every line, while its rules ask only a few things of them.
Whatever may read a path in a way that is not known here makes each path stand for itself.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from google.protobuf import any_pb2
from google.protobuf.message import Message

from config.report.needs import Needs
from config.report.warnings.conditions import regex_of
from config.report.warnings.scene import opened
from config.report.warnings.survey import scenes_of
from filters.cel import parser, tree
from filters.cel.errors import CompileError
from filters.cel.proto_reader import read_tree
from filters.core.base.headers import to_bytes, to_text
from filters.core.reading.errors import Where
from filters.core.reading.fields import is_map
from filters.core.reading.later_fields import widened
from filters.core.reading.typed import type_name
from filters.routing.paths import is_plain

MAX_CLASSES = 4096

# The filters that read a path only by the tests in their config.
_KNOWN_FILTERS = re.compile(
    r"rbac|local_ratelimit|jwt_authn|composite|cors|grpc_web|connect_grpc_bridge|grpc_http1_bridge|grpc_stats"
    r"|router|health_check|header_mutation|buffer"
)
_NO_VERDICT = ("access_log", "upstream_log", "tracing", "local_jwks", "response_headers_to_add")
_READS_PATH = ("prefix_rewrite", "regex_rewrite", "path_rewrite_policy", "path_match_policy", "uri_template")
_NAMES_PATH = re.compile(r":path|%(PATH|CEL|QUERY)", re.IGNORECASE)
_CEL_TEXTS = ("CelExpression.cel_expr_string", "expr.v3.Descriptor.text", "ExpressionFilter.expression")
_CEL_METHODS = {"startsWith": "prefix", "endsWith": "suffix", "contains": "contains", "matches": "search"}
_CEL_PATHS = ("request.path", "request.url_path")
# JWT and Connect look for these parameters by themselves, under any spelling.
_TELLING_QUERY = re.compile(rb"#|(?:^|&)(?:access_token|connect|encoding|message|[^=&]*%)")


class _Tests:
    """Literals and patterns, by the kind of test."""

    def __init__(self) -> None:
        self.of_kind: dict[str, set[bytes]] = defaultdict(set)

    def compiled(self) -> Callable[[bytes], object]:
        """Gives one value for texts that pass the same tests. The longest prefix implies the shorter ones."""
        exact, parts = self.of_kind["exact"], list(self.of_kind["contains"])
        start, end = _longest(self.of_kind["prefix"]), _longest(each[::-1] for each in self.of_kind["suffix"])
        patterns = [
            getattr(regex_of(to_text(pattern)), method)
            for kind, method in (("regex", "fullmatch"), ("search", "search"))
            for pattern in self.of_kind[kind]
        ]

        def outcome(text: bytes) -> object:
            if text in exact:
                return text
            found = [start(text), end(text[::-1])]
            if parts or patterns:
                found += [part in text for part in parts] + [test(text) is None for test in patterns]
            return tuple(found)

        return outcome


def _longest(starts: Iterable[bytes]) -> Callable[[bytes], object]:
    match = re.compile(b"|".join(map(re.escape, sorted({b"", *starts}, key=len, reverse=True)))).match
    return lambda text: (found := match(text)) and found[0]


class AlikePaths:
    """Each config comes with its filters' needs, and the names of those that are not run."""

    def __init__(self, configs: Iterable[tuple[Bootstrap, dict[str, Needs], set[str]]]) -> None:
        self._tests, self._caseless = _Tests(), _Tests()
        self._reads_all = self._reads_query = self._transcodes = self._converts_json = False
        for bootstrap, needs, left_out in configs:
            for scene in scenes_of(bootstrap, Where()):
                manager = type(scene.manager)()
                manager.CopyFrom(scene.manager)
                del manager.http_filters[:]
                manager.http_filters.extend(f for f in scene.manager.http_filters if f.name not in left_out)
                self._walk(manager)
            for cases in (cases for its in needs.values() for cases in its.paths.values()):
                for test in (test for case in cases for test in case):
                    self._add(test.kind, test.value, test.any_case)
        self._outcome = self._tests.compiled()
        self._caseless_outcome = self._caseless.compiled() if self._caseless.of_kind else None
        self._first: dict[object, bytes] = {}

    def stand_in(self, headers: dict[bytes, bytes]) -> bytes:
        """An earlier path that every test takes as it does the call's, or else the call's own."""
        path = headers[b":path"]
        bare, mark, query = path.partition(b"?")
        if self._reads_all or not is_plain(bare):
            return path
        kind = headers.get(b"content-type", b"").lower()
        # A schema tells its methods apart.
        if (self._transcodes and kind != b"application/grpc") or (self._converts_json and b"json" in kind):
            return path
        if mark and (self._reads_query or not query.isascii() or _TELLING_QUERY.search(query)):
            return path
        texts = (path, bare) if mark else (path,)
        key = tuple(map(self._outcome, texts))
        if self._caseless_outcome is not None:
            key += tuple(self._caseless_outcome(text.lower()) for text in texts)
        if len(self._first) >= MAX_CLASSES:
            self._first.clear()
        return self._first.setdefault(key, path)

    def _add(self, kind: str, value: str | bytes, any_case: bool = False) -> None:
        if kind in ("regex", "search") and regex_of(to_text(to_bytes(value))) is None:
            self._reads_all = True
        elif any_case and kind != "regex":
            self._caseless.of_kind[kind].add(to_bytes(value).lower())
        else:
            self._tests.of_kind[kind].add(to_bytes(value))

    def _walk(self, root: Message) -> None:
        pending: list[Any] = [root]
        while pending:
            message = pending.pop()
            if isinstance(message, any_pb2.Any):
                message = self._opened(message)
            if message is None or self._takes_tests_of(message):
                continue
            for member, value in widened(message).ListFields():
                values = value.values() if is_map(member) else value if member.is_repeated else [value]
                if member.full_name.endswith(_CEL_TEXTS):
                    self._add_cel(value)
                elif member.name not in _NO_VERDICT:
                    self._reads_all |= member.name in _READS_PATH
                    self._reads_query |= "query" in member.name or member.name == "from_params"
                    self._reads_all |= any(isinstance(v, str) and bool(_NAMES_PATH.search(v)) for v in values)
                    pending += [each for each in values if isinstance(each, Message)]

    def _opened(self, packed: any_pb2.Any) -> Any:
        """None if there is nothing more to learn from it."""
        if (message := opened(packed, Where())) is None:
            name = type_name(packed, Where())
            self._converts_json |= name == "matchgate.ConnectJson"
            self._reads_all |= name not in ("matchgate.ConnectJson", "matchgate.SingleHeaders")
            return None
        name = message.DESCRIPTOR.full_name
        self._reads_query |= "Query" in name
        kind = name.partition("envoy.extensions.filters.http.")[2].partition(".")[0]
        if kind == "grpc_json_transcoder":
            self._transcodes = True
            return None
        self._reads_all |= bool(kind) and not _KNOWN_FILTERS.fullmatch(kind)
        return message

    def _takes_tests_of(self, message: Any) -> bool:
        """Whether that leaves nothing else in it."""
        match message.DESCRIPTOR.name:
            case "RouteMatch":
                any_case = message.HasField("case_sensitive") and not message.case_sensitive.value
                self._add("prefix", message.prefix, any_case)
                self._add("exact", message.path or message.path_separated_prefix, any_case)
                if message.path_separated_prefix:
                    self._add("prefix", message.path_separated_prefix + "/", any_case)
                if message.HasField("safe_regex"):
                    self._add("regex", message.safe_regex.regex)
            case "PathMatcher":
                return self._add_string_match(message.path)
            case "HeaderMatcher" if message.name == ":path" and message.HasField("string_match"):
                return self._add_string_match(message.string_match)
            case "SinglePredicate" if message.HasField("value_match"):
                subject = opened(message.input.typed_config, Where())
                is_of_path = getattr(subject, "header_name", "") == ":path"
                return is_of_path and self._add_string_match(message.value_match)
            case "Expr":
                self._add_cel(message)
                return True
        return False

    def _add_string_match(self, matcher: Any) -> bool:
        kind = matcher.WhichOneof("match_pattern")
        if kind == "safe_regex":
            self._add("regex", matcher.safe_regex.regex)
        elif kind in (None, "custom"):
            self._reads_all = True
        else:
            self._add(kind, getattr(matcher, kind), matcher.ignore_case)
        return True

    def _add_cel(self, expression: Any) -> None:
        try:
            source = parser.parse(expression) if isinstance(expression, str) else read_tree(expression)
        except CompileError:
            self._reads_all = True
            return
        pending = [source.root]
        while pending:
            node = pending.pop()
            name = (tree.dotted_name(node) or "").lstrip(".")
            if name.partition(".")[0] == "request":
                is_whole = name in ("request", "request.headers")
                self._reads_all |= is_whole or name.startswith((*_CEL_PATHS, "request.query"))
            elif not self._takes_cel_test(node, source):
                pending += node.children

    def _takes_cel_test(self, node: tree.Node, source: tree.Tree) -> bool:
        """Of a comparison of the path with literals, and of a look-up of some other header."""
        if node.kind not in (tree.CALL, tree.METHOD) or len(node.children) != 2:
            return False
        subject, other = node.children
        if tree.is_string_literal(subject) and node.kind == tree.CALL:
            subject, other = other, subject
        others = other.children if node.name == tree.IN and other.kind == tree.LIST else (other,)
        if not all(map(tree.is_string_literal, others)):
            return False
        texts, name = [to_bytes(source.literals[each.id]) for each in others], tree.dotted_name(subject)
        if name == "request.headers":
            return node.name in (tree.INDEX, tree.IN) and b":path" not in map(bytes.lower, texts)
        kind = "exact" if node.name in ("_==_", "_!=_", tree.IN) else ""
        if node.kind == tree.METHOD:
            kind = _CEL_METHODS.get(node.name, "")
        if name not in _CEL_PATHS or not kind:
            return False
        for text in texts:
            self._add(kind, text)
        return True
