"""The parts of a `RouteAction` that rewrite a forwarded call's path and authority."""

import re
from collections.abc import Callable

from envoy.config.route.v3 import route_components_pb2 as components
from envoy.config.route.v3.route_components_pb2 import RedirectAction, Route, RouteAction, RouteMatch

from filters.core.base.headers import Headers, to_bytes
from filters.core.chain.exchange import Exchange
from filters.core.reading.errors import Where
from filters.core.reading.string_match import read_header_name
from filters.formats.header_changes import HeaderChange
from filters.formats.substitution import parse_format, render
from filters.routing.attempt_headers import keep_host
from filters.routing.matching import without_query
from filters.routing.substitutions import header_text, read_substitution

_Text = Callable[[Exchange], bytes]

_NOT_IN_A_TARGET = re.compile(rb"[^\x21-\x7e]")


def read_path_rewrite(route: Route, where: Where) -> list[HeaderChange]:
    """`where` is the place of the route's action."""
    action = route.route
    if (rewrite := read_new_path(action, route.match, where)) is None:
        if not action.path_rewrite:
            return []
        new_path = _read_template(action.path_rewrite, where / "path_rewrite")
    elif action.path_rewrite:
        raise where.error("set only one of path_rewrite, prefix_rewrite and regex_rewrite")

    def change(headers: Headers, call: Exchange) -> None:
        path, mark, query = headers.index.get(b":path", b"").partition(b"?")
        if new := new_path(call) if rewrite is None else rewrite(path):
            # Or the request would be malformed, on a connection that other calls share.
            slash = b"" if new.startswith(b"/") or call.is_grpc else b"/"
            headers.set(b":path", slash + new + mark + query)

    return [change]


def read_new_path(
    action: RouteAction | RedirectAction, match: RouteMatch, where: Where
) -> Callable[[bytes], bytes] | None:
    """The `prefix_rewrite` or `regex_rewrite` of a route's action, for a path without its query."""
    if action.prefix_rewrite and action.HasField("regex_rewrite"):
        raise where.error("set prefix_rewrite or regex_rewrite, not both")
    if action.HasField("regex_rewrite"):
        return read_substitution(action.regex_rewrite, where / "regex_rewrite")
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
    new_host = _read_new_host(action, where)
    if new_host is None:
        return []

    def change(headers: Headers, call: Exchange) -> None:
        if host := new_host(call):
            if keep_original:
                keep_host(headers)
            headers.set(b":authority", host)

    return [change]


def _read_new_host(
    action: RouteAction | components.WeightedCluster.ClusterWeight, where: Where
) -> _Text | None:
    if action.HasField("host_rewrite_literal"):
        literal = header_text(action.host_rewrite_literal, where / "host_rewrite_literal")
        return lambda call: literal
    if not isinstance(action, RouteAction):
        return None
    match kind := action.WhichOneof("host_rewrite_specifier"):
        case "host_rewrite_header":
            name = read_header_name(action.host_rewrite_header, where / kind)
            return lambda call: next((f[1] for f in call.request_headers.fields if f[0] == name), b"")
        case "host_rewrite_path_regex":
            substitute = read_substitution(action.host_rewrite_path_regex, where / kind)
            return lambda call: substitute(without_query(call.request_headers.index.get(b":path", b"")))
        case "host_rewrite":
            return _read_template(action.host_rewrite, where / kind)
    return None


def _read_template(template: str, where: Where) -> _Text:
    """What comes out can be a client's text, so what no path or authority may hold is escaped."""
    parts = parse_format(template, where)
    return lambda call: _NOT_IN_A_TARGET.sub(lambda bad: b"%%%02X" % bad[0][0], to_bytes(render(parts, call)))
