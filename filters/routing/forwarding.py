"""The parts of a `RouteAction` that shape a forwarded call: its rewrites and its hash."""

import re
from collections.abc import Callable

from envoy.config.route.v3 import route_components_pb2 as components
from envoy.config.route.v3.route_components_pb2 import RedirectAction, Route, RouteAction, RouteMatch
from envoy.type.matcher.v3.regex_pb2 import RegexMatchAndSubstitute
from xxhash import xxh64_intdigest

from filters.core.base.call import Call
from filters.core.base.headers import Headers, is_valid_value
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.query_match import query_parameter
from filters.core.reading.regex import read_regex
from filters.core.reading.string_match import read_header_name
from filters.core.reading.values import required
from filters.formats.header_changes import HeaderChange
from filters.routing.attempt_headers import keep_host

FIELDS = Fields(
    {
        RouteAction.HashPolicy: "header connection_properties query_parameter terminal",
        RouteAction.HashPolicy.Header: "header_name regex_rewrite",
        RouteAction.HashPolicy.ConnectionProperties: "source_ip",
        RouteAction.HashPolicy.QueryParameter: "name",
        RegexMatchAndSubstitute: "pattern substitution",
    }
)

_ESCAPE = re.compile(rb"\\(.?)", re.DOTALL)


def read_path_rewrite(route: Route, where: Where) -> list[HeaderChange]:
    """`where` is the place of the route's action."""
    rewrite = read_new_path(route.route, route.match, where)
    if rewrite is None:
        return []

    def change(headers: Headers, call: Exchange) -> None:
        path, mark, query = headers.index.get(b":path", b"").partition(b"?")
        headers.set(b":path", (rewrite(path) or path) + mark + query)

    return [change]


def read_new_path(
    action: RouteAction | RedirectAction, match: RouteMatch, where: Where
) -> Callable[[bytes], bytes] | None:
    """The `prefix_rewrite` or `regex_rewrite` of a route's action, for a path without its query."""
    if action.prefix_rewrite and action.HasField("regex_rewrite"):
        raise where.error("set prefix_rewrite or regex_rewrite, not both")
    if action.HasField("regex_rewrite"):
        return _read_substitution(action.regex_rewrite, where / "regex_rewrite")
    if not action.prefix_rewrite:
        return None
    new = header_text(action.prefix_rewrite, where / "prefix_rewrite")
    kind = match.WhichOneof("path_specifier")
    if kind not in ("prefix", "path_separated_prefix"):
        return lambda path: new  # the whole path was matched
    length = len(getattr(match, kind).encode())
    return lambda path: new + path[length:]


def read_host_rewrite(
    action: RouteAction | components.WeightedCluster.ClusterWeight, where: Where, keep_original: bool
) -> list[HeaderChange]:
    kind = action.WhichOneof("host_rewrite_specifier")
    literal = source = b""
    if kind == "host_rewrite_literal":
        literal = header_text(action.host_rewrite_literal, where / kind)
    elif not isinstance(action, RouteAction):
        return []
    elif kind == "host_rewrite_header":
        source = read_header_name(action.host_rewrite_header, where / kind)
    else:
        return []

    def change(headers: Headers, call: Exchange) -> None:
        host = literal or next(iter(headers.get_all(source)), "")
        if host:
            if keep_original:
                keep_host(headers)
            headers.set(b":authority", host)

    return [change]


def read_hash_policy(action: RouteAction, where: Where) -> Callable[[Call], int | None] | None:
    """Hashes as Envoy does, so that both send a key to the same host."""
    policies = [
        (_read_hash_source(policy, where / "hash_policy" / at), policy.terminal)
        for at, policy in enumerate(action.hash_policy)
    ]

    def hash_of(call: Call) -> int | None:
        combined = None
        for source, terminal in policies:
            if values := source(call):
                part = 0
                for value in values:
                    part = xxh64_intdigest(value, part)
                rotated = (combined << 1 | combined >> 63) & (1 << 64) - 1 if combined else 0
                combined = rotated ^ part
            if terminal and combined is not None:
                break
        return combined

    return hash_of if policies else None


def _read_hash_source(policy: RouteAction.HashPolicy, where: Where) -> Callable[[Call], list[bytes]]:
    if policy.HasField("header"):
        name = read_header_name(policy.header.header_name, where / "header" / "header_name")
        rewrite: Callable[[bytes], bytes] = bytes
        if policy.header.HasField("regex_rewrite"):
            rewrite = _read_substitution(policy.header.regex_rewrite, where / "header" / "regex_rewrite")
        return lambda call: sorted(rewrite(f[1]) for f in call.request_headers.fields if f[0] == name)
    if policy.HasField("query_parameter"):
        key = required(policy.query_parameter, "name", where / "query_parameter").encode()
        return lambda call: [] if (value := query_parameter(call, key)) is None else [value]
    required(policy, "connection_properties", where)
    by_source = policy.connection_properties.source_ip
    return lambda call: [call.remote_address.encode()] if by_source else []


def _read_substitution(message: RegexMatchAndSubstitute, where: Where) -> Callable[[bytes], bytes]:
    regex = read_regex(message.pattern, where / "pattern")
    template = header_text(message.substitution, where / "substitution")
    for escape in _ESCAPE.findall(template):
        if escape != b"\\" and not (escape.isdigit() and int(escape) <= regex.groups):
            raise (where / "substitution").error(f"after a backslash comes a group from 0 to {regex.groups}")

    def expand(match: re.Match[bytes]) -> bytes:
        return _ESCAPE.sub(lambda e: b"\\" if e[1] == b"\\" else match.group(int(e[1])) or b"", template)

    def substitute(text: bytes) -> bytes:
        pieces, position, last_end = [], 0, -1
        for match in regex.finditer(text):
            start, end = match.span()
            # Unlike Python, RE2 does not take an empty match right after another one.
            if end != last_end:
                pieces += [text[position:start], expand(match)]
                position = last_end = end
        return b"".join(pieces) + text[position:]

    return substitute


def header_text(text: str, where: Where) -> bytes:
    if not is_valid_value(text.encode()):
        raise where.error("this cannot hold a control character")
    return text.encode()
