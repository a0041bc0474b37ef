"""What a route does with a call, apart from where it sends it."""

from dataclasses import dataclass, replace

from envoy.config.route.v3 import route_components_pb2 as components

from config.resources import upgrades
from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply
from filters.core.chain.exchange import Exchange
from filters.core.reading import data_source
from filters.core.reading.data_source import Stamps, read_data
from filters.core.reading.errors import Problems, Where
from filters.core.reading.fields import Fields
from filters.core.reading.values import enum_name
from filters.routing import hashing, local_replies, redirects, retries, timeouts
from filters.routing.attempt_headers import ATTEMPT_COUNT, AttemptHeaders
from filters.routing.mirrors import MirrorPolicy
from filters.routing.retries import RetryPolicy, read_retry_policy
from filters.routing.route import NO_CLUSTER, Route

FIELDS = Fields(
    {components.DirectResponseAction: "status body body_format"},
    data_source.FIELDS,
    hashing.FIELDS,
    local_replies.FIELDS,
    retries.FIELDS,
    timeouts.FIELDS,
    upgrades.FIELDS,
)

_NOT_FOUND_STATUSES = {"SERVICE_UNAVAILABLE": 503, "NOT_FOUND": 404, "INTERNAL_SERVER_ERROR": 500}


@dataclass(frozen=True, slots=True)
class Defaults:
    """What a virtual host says for those of its routes that do not."""

    retry: RetryPolicy | None
    body_limit: int | None
    mirrors: tuple[MirrorPolicy, ...]
    attempts_in_request: bool
    attempts_in_response: bool


def with_policies(
    route: Route, action: components.RouteAction, where: Where, defaults: Defaults, problems: Problems
) -> Route:
    missing, limits, retry, hash_of = NO_CLUSTER, route.timeouts, None, None
    with problems:
        status = _NOT_FOUND_STATUSES[enum_name(action, "cluster_not_found_response_code", where)]
        missing = replace(NO_CLUSTER, http_status=status)
    with problems:
        limits = timeouts.read_timeouts(action, where)
    with problems:
        retry = read_retry_policy(action, where) or defaults.retry
    if retry is not None and defaults.body_limit is not None:
        retry = replace(retry, body_limit=defaults.body_limit)
    with problems:
        hash_of = hashing.read_hash_policy(action, where)
    with problems:
        route = replace(route, upgrades=upgrades.read_upgrades(action.upgrade_configs, where) or None)
    per_attempt = None
    if (rewrites_host := action.auto_host_rewrite.value) or defaults.attempts_in_request:
        per_attempt = AttemptHeaders(
            rewrites_host, action.append_x_forwarded_host, count=defaults.attempts_in_request
        )
    response_changes = hashing.cookie_changes(action)
    return replace(
        route,
        no_cluster=missing,
        attempt_headers=per_attempt,
        response_changes=(*response_changes, _tell_attempts)
        if defaults.attempts_in_response
        else response_changes,
        timeouts=limits,
        retry=retry,
        body_limit=defaults.body_limit,
        mirrors=defaults.mirrors,
        hash_of=hash_of,
        filter_settings=replace(
            route.filter_settings,
            route_rate_limits=rate_limits(action, where),
            include_host_rate_limits=action.include_vh_rate_limits.value,
        ),
    )


def with_direct_response(
    route: Route, message: components.Route, where: Where, body_limit: int, stamps: Stamps
) -> Route:
    action = message.direct_response
    if not 200 <= action.status < 600:
        raise (where / "status").error("a status from 200 to 599 is required")
    body = read_data(action.body, where / "body", stamps) if action.HasField("body") else b""
    if len(body) > body_limit:
        raise (where / "body").error(f"this is over max_direct_response_body_size_bytes ({body_limit})")
    reply = Reply(action.status, body, "direct_response")
    if action.HasField("body_format"):
        reword = local_replies.read_body_format(action.body_format, where / "body_format", stamps)
        route = replace(route, reword_reply=reword)
    if action.status == 201 or 300 <= action.status < 400:
        route = replace(route, response_changes=(redirects.read_location(message, reply, where),))
    return replace(route, reply=reply)


def with_redirect(route: Route, message: components.Route, where: Where) -> Route:
    reply, add_location = redirects.read_redirect(message, where)
    return replace(route, reply=reply, response_changes=(add_location,))


def read_tls_redirect(host: components.VirtualHost, where: Where) -> list[Route]:
    """`require_tls`, as a route that comes before the host's own."""
    requirement = enum_name(host, "require_tls", where)
    if requirement == "NONE":
        return []
    reply = Reply(301, reason="direct_response")

    def lacks_tls(call: Call) -> bool:
        index = call.request_headers.index
        is_exempt = requirement == "EXTERNAL_ONLY" and index.get(b"x-envoy-internal") == b"true"
        return not is_exempt and index.get(b"x-forwarded-proto") != b"https"

    def add_location(headers: Headers, call: Exchange) -> None:
        if call.local_reply is reply:
            index = call.request_headers.index
            headers.set(b"location", b"https://" + index.get(b":authority", b"") + index.get(b":path", b""))

    return [
        Route(
            virtual_host=host.name,
            summary="require_tls",
            matches_path=lambda path: True,
            conditions=(lacks_tls,),
            reply=reply,
            response_changes=(add_location,),
        )
    ]


def rate_limits(
    owner: components.VirtualHost | components.RouteAction, where: Where
) -> tuple[tuple[components.RateLimit, Where], ...]:
    return tuple((limit, where / "rate_limits" / at) for at, limit in enumerate(owner.rate_limits))


def _tell_attempts(headers: Headers, call: Exchange) -> None:
    if (upstream := call.record.upstream) is not None:
        headers.set(ATTEMPT_COUNT, b"%d" % upstream.attempt_count)
