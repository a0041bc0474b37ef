"""A route's `redirect`, and the `location` of a direct response."""

from envoy.config.route.v3.route_components_pb2 import RedirectAction, Route

from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.core.reading.addresses import without_port
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name
from filters.formats.header_changes import HeaderChange
from filters.routing.forwarding import read_new_path
from filters.routing.substitutions import header_text

FIELDS = Fields(
    {
        RedirectAction: "https_redirect scheme_redirect host_redirect port_redirect path_redirect "
        "prefix_rewrite regex_rewrite response_code strip_query"
    }
)

_STATUSES = {
    "MOVED_PERMANENTLY": 301,
    "FOUND": 302,
    "SEE_OTHER": 303,
    "TEMPORARY_REDIRECT": 307,
    "PERMANENT_REDIRECT": 308,
}
_USUAL_PORTS = {b"http": b":80", b"https": b":443"}


def read_redirect(route: Route, where: Where) -> tuple[Reply, HeaderChange]:
    """The reply, and the change that gives it its `location`. `where` is the place of the action."""
    reply = Reply(_STATUSES[enum_name(route.redirect, "response_code", where)], reason="direct_response")
    return reply, read_location(route, reply, where)


def read_location(route: Route, reply: Reply, where: Where) -> HeaderChange:
    """For a route that is no redirect, the location is the request's own."""
    action = route.redirect
    new_scheme, new_host, new_target = (
        header_text(getattr(action, field), where / field)
        for field in ("scheme_redirect", "host_redirect", "path_redirect")
    )
    if action.https_redirect:
        new_scheme = b"https"
    if action.port_redirect > 65535:
        raise (where / "port_redirect").error("a port is at most 65535")
    new_port = b":%d" % action.port_redirect if action.port_redirect else b""
    rewrite = read_new_path(action, route.match, where)
    strip_query = action.strip_query

    def add_location(headers: Headers, call: Exchange) -> None:
        if call.local_reply is not reply:
            return
        request = call.request_headers.index
        scheme, host = request.get(b"x-forwarded-proto", b"http"), request.get(b":authority", b"")
        if new_port:
            host = without_port(host)
        elif new_scheme not in (b"", scheme):
            host = host.removesuffix(_USUAL_PORTS.get(scheme, b""))
        path, mark, query = request.get(b":path", b"").partition(b"?")
        path = new_target or (rewrite(path) if rewrite else path)
        if not strip_query and b"?" not in new_target:
            path += mark + query
        slash = b"" if path.startswith(b"/") else b"/"
        origin = (new_scheme or request.get(b":scheme", scheme)) + b"://" + (new_host or host) + new_port
        headers.set(b"location", origin + slash + path)

    return add_location
