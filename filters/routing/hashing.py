"""A route's `hash_policy`. It hashes as Envoy does, so that both send a key to the same host."""

import re
from collections.abc import Callable
from typing import Final

from envoy.config.route.v3.route_components_pb2 import RouteAction
from envoy.extensions.upstreams.http.v3.http_protocol_options_pb2 import HttpProtocolOptions
from xxhash import xxh64_hexdigest, xxh64_intdigest

from filters.core.base.call import Call
from filters.core.base.cookies import cookie_value
from filters.core.base.headers import Headers
from filters.core.chain.exchange import Exchange
from filters.core.reading.addresses import join_address
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.query_match import query_parameter
from filters.core.reading.string_match import read_header_name
from filters.core.reading.values import required, seconds
from filters.formats.header_changes import HeaderChange
from filters.routing import substitutions
from filters.routing.substitutions import header_text, read_substitution

FIELDS = Fields(
    {
        RouteAction.HashPolicy: "header cookie connection_properties query_parameter terminal",
        RouteAction.HashPolicy.Header: "header_name regex_rewrite",
        RouteAction.HashPolicy.Cookie: "name ttl path attributes",
        RouteAction.HashPolicy.CookieAttribute: "name value",
        RouteAction.HashPolicy.ConnectionProperties: "source_ip",
        RouteAction.HashPolicy.QueryParameter: "name",
    },
    substitutions.FIELDS,
)

_Source = Callable[[Call], list[bytes]]

_NEW_COOKIES: Final = object()
COOKIE_NAME = re.compile(r"[^\x00-\x20\x7f;=]+")


def read_hash_policy(
    owner: RouteAction | HttpProtocolOptions, where: Where
) -> Callable[[Call], int | None] | None:
    policies = [
        (_read_source(policy, where / "hash_policy" / at), policy.terminal)
        for at, policy in enumerate(owner.hash_policy)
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


def cookie_changes(action: RouteAction) -> tuple[HeaderChange, ...]:
    """What hands a client the cookies that the policy has made for it."""
    return (set_cookies,) if any(policy.cookie.HasField("ttl") for policy in action.hash_policy) else ()


def set_cookies(headers: Headers, call: Exchange) -> None:
    if call.local_reply is None:
        for cookie in call.state.pop(_NEW_COOKIES, {}).values():
            headers.add(b"set-cookie", cookie)


def _read_source(policy: RouteAction.HashPolicy, where: Where) -> _Source:
    if policy.HasField("header"):
        name = read_header_name(policy.header.header_name, where / "header" / "header_name")
        rewrite: Callable[[bytes], bytes] = bytes
        if policy.header.HasField("regex_rewrite"):
            rewrite = read_substitution(policy.header.regex_rewrite, where / "header" / "regex_rewrite")
        return lambda call: sorted(rewrite(f[1]) for f in call.request_headers.fields if f[0] == name)
    if policy.HasField("cookie"):
        return _read_cookie(policy.cookie, where / "cookie")
    if policy.HasField("query_parameter"):
        key = required(policy.query_parameter, "name", where / "query_parameter").encode()
        return lambda call: [] if (value := query_parameter(call, key)) is None else [value]
    required(policy, "connection_properties", where)
    by_source = policy.connection_properties.source_ip
    return lambda call: [call.remote_address.encode()] if by_source and call.remote_address else []


def _read_cookie(cookie: RouteAction.HashPolicy.Cookie, where: Where) -> _Source:
    if not COOKIE_NAME.fullmatch(cookie.name):
        raise (where / "name").error("a name with no space, ; or = is required")
    name, is_generated = cookie.name.encode(), cookie.HasField("ttl")
    attributes = [f"Max-Age={age}"] if (age := int(seconds(cookie, "ttl", where))) else []
    attributes += [f"Path={cookie.path}"] if cookie.path else []
    attributes += [f"{each.name}={each.value}" if each.value else each.name for each in cookie.attributes]
    tail = header_text("; ".join([*attributes, "HttpOnly"]), where)

    def source(call: Call) -> list[bytes]:
        value = cookie_value(call.request_headers, name)
        if not value and is_generated and call.remote_address:
            # From the connection, so that the calls that race the first response go to one host.
            ends = call.connection
            text = join_address(ends.source_address, ends.source_port)
            text += join_address(ends.destination_address, ends.destination_port)
            value = xxh64_hexdigest(text.encode()).encode()
            call.state.setdefault(_NEW_COOKIES, {})[name] = b'%s="%s"; %s' % (name, value, tail)
        return [value] if value else []

    return source
