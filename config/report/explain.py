"""What a config would do with a request, and why. Sends nothing, spends nothing and counts nothing."""

import json
import random
from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

from config.build.snapshot import Snapshot
from config.resources.clusters.cluster import ClusterSpec
from config.resources.listeners.connection_manager import ConnectionManager
from config.resources.listeners.http_filters import ROUTER_NAME
from config.resources.listeners.listener import FilterChain, Listener
from filters.core.base.call import Certificate, Connection
from filters.core.base.credentials import ASSUMED_CLAIMS
from filters.core.base.headers import Headers
from filters.core.chain.api import Role, Step
from filters.core.chain.chain import Chain
from filters.core.chain.explanation import as_lines, explain_filters, final_reply, reply_step, rewrite
from filters.core.chain.recording import RecordedCall
from filters.core.reading.addresses import normal_ip
from filters.core.reading.discretion import without_tokens
from filters.core.reading.errors import did_you_mean
from filters.matcher.inputs import quoted
from filters.routing.route import NO_ROUTE, Route

# Stand-ins for what differs from call to call, so that the same question gets the same answer.
_REQUEST_ID = "00000000-0000-4000-8000-000000000000"
_SOURCE_PORT = 50000
# The kinds of step with which a filter says that another server, or a user's code, has the last word.
_NOT_RUN = ("side_call", "descriptor", "python")
_SILENT = (Role.CONVERTS, Role.MARKS_PLACE, Role.COUNTS)
_CONVERTING = (Role.CONVERTS, Role.CONVERTS_AND_JUDGES)


class RequestError(ValueError):
    """The description of the request is at fault."""


@dataclass(frozen=True, slots=True)
class Request:
    """A call to explain. Its `headers` replace the usual ones of the same name, even pseudo-headers."""

    path: str
    headers: Sequence[tuple[str, str]] = ()
    listener: str | None = None  # None: the first
    authority: str = "localhost"
    source_address: str = "127.0.0.1"
    server_name: str = ""
    peer_identities: Sequence[str] = ()  # URI SANs, DNS SANs and a subject, told apart by their form
    message: str | None = None  # as JSON
    token: str | None = field(default=None, repr=False, kw_only=True)  # a bearer token
    claims: str | None = field(default=None, kw_only=True)  # as JSON; they stand for a verified token


class _Cluster(NamedTuple):
    spec: ClusterSpec
    hosts: Sized


def split_header(text: str) -> tuple[str, str]:
    """Reads `name:value`. A pseudo-header's name starts with a colon of its own."""
    colon = text.find(":", 1)
    if colon < 0:
        raise RequestError(f"{without_tokens(text)!r} is not of the form name:value")
    return text[:colon], text[colon + 1 :]


def assumed_claims(request: Request) -> dict[str, Any] | None:
    if request.claims is None:
        return None
    if request.token is not None:
        raise RequestError("give a token or claims, not both")
    try:
        claims = json.loads(request.claims)
    except (ValueError, RecursionError) as error:
        raise RequestError(f"the claims are not JSON: {error}") from None
    if not isinstance(claims, dict):
        raise RequestError("the claims must be a JSON object")
    return claims


def explain(snapshot: Snapshot, request: Request) -> list[Step]:
    """The listener, the route, each filter that the call would meet, and last a step of kind "result"."""
    return rehearse(snapshot, request)[0]


def rehearse(snapshot: Snapshot, request: Request) -> tuple[list[Step], RecordedCall]:
    """The same, and the call as the filters leave it."""
    steps, call = _follow(snapshot, request)
    rewrite(steps, without_tokens)
    return steps, call


def _follow(snapshot: Snapshot, request: Request) -> tuple[list[Step], RecordedCall]:
    listener = find_listener(snapshot, request.listener)
    chain, connection = connect(listener, request)
    headers = request_headers(request, connection)
    steps = [_listener_step(snapshot, listener, chain, request)]
    call = RecordedCall(Chain(), headers, connection=connection)
    call.clusters = cluster_views(snapshot)
    if (claims := assumed_claims(request)) is not None:
        call.state[ASSUMED_CLAIMS] = claims
    if chain is None:
        return [
            *steps,
            _result("no filter chain takes the connection, so it is closed", outcome="close"),
        ], call

    converts = any(slot.built and slot.built[1].role in _CONVERTING for slot in chain.manager.slots)
    if (
        converts
        and headers[":method"] != "POST"
        and all(n.lower() != "content-type" for n, _ in request.headers)
    ):
        headers.remove("content-type")  # it can only be meant for a converter
        call.is_grpc = False
    route, route_step = _admit(chain.manager, call)
    call.route = route  # which header formats can name
    if request.message is not None:
        call.state["explain.message"] = request.message
    steps.append(route_step)
    filters, route, new_route = _meet_filters(chain.manager, route, call)
    shown = list(filters)
    if new_route is not None:
        shown.insert(*new_route)
    return [*steps, *shown, *_caveats(filters), _outcome(snapshot, route, filters)], call


def _meet_filters(
    manager: ConnectionManager, route: Route, call: RecordedCall
) -> tuple[list[Step], Route, tuple[int, Step] | None]:
    """Their steps, the route in the end and, if a conversion changed that, a step for it with its place."""
    steps: list[Step] = []
    met, waiting = [], list(route.chain.filters)
    new_route = None
    while waiting and not final_reply(steps):
        name, filter = entry = waiting.pop(0)
        met.append(entry)
        was_converted = bool(call.converted_from)
        (step,) = explain_filters([entry], call)
        if name != ROUTER_NAME and (step.steps or filter.role not in _SILENT):
            steps.append(step)
        if call.converted_from and not was_converted:
            before = route
            route, chain = manager.admission.after_conversion(call, route, call.conversion_changes_route)
            call.route = route
            waiting = [each for each in chain.filters if each not in met]
            if route is not before:
                new_route = len(steps), _route_step(route, call)
    return steps, route, new_route


def cluster_views(snapshot: Snapshot) -> dict[str, _Cluster]:
    return {name: _Cluster(spec, spec.assignment.endpoints) for name, spec in snapshot.clusters.items()}


def find_listener(snapshot: Snapshot, name: str | None) -> Listener:
    if not snapshot.listeners:
        raise RequestError("the config has no listener; for those that come over xDS, ask the admin server")
    if name is None:
        return next(iter(snapshot.listeners.values()))
    if name not in snapshot.listeners:
        raise RequestError(f"no listener is named {name!r}{did_you_mean(name, snapshot.listeners)}")
    return snapshot.listeners[name]


def connect(listener: Listener, request: Request) -> tuple[FilterChain | None, Connection]:
    source = normal_ip(request.source_address)
    if source is None:
        raise RequestError(f"the source address {request.source_address!r} is not an IP address")
    address = listener.bindings[0].address
    local = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    plain = Connection(source, _SOURCE_PORT, local, address.port)
    secure = replace(
        plain,
        tls_version="TLSv1.3",
        server_name=request.server_name,
        peer_certificate=_certificate(request.peer_identities),
    )
    chain = None if request.server_name or request.peer_identities else listener.chain_for(plain, False)
    chain = chain or listener.chain_for(secure, True)
    return chain, secure if chain and chain.tls else plain


def _certificate(identities: Sequence[str]) -> Certificate | None:
    if not identities:
        return None
    uris = tuple(name for name in identities if ":" in name.partition("=")[0])
    subjects = [name for name in identities if "=" in name and name not in uris]
    if len(subjects) > 1:
        raise RequestError("a certificate has only one subject")
    return Certificate("".join(subjects), uris, tuple(n for n in identities if n not in (*uris, *subjects)))


def request_headers(request: Request, connection: Connection) -> Headers:
    usual = {
        ":method": "POST",
        ":scheme": "https" if connection.tls_version else "http",
        ":path": request.path,
        ":authority": request.authority,
        "content-type": "application/grpc",
        "te": "trailers",
    }
    given = {name.lower() for name, _ in request.headers}
    if request.token is not None:
        if "authorization" in given:
            raise RequestError("give a token or an authorization header, not both")
        usual["authorization"] = f"Bearer {request.token.removeprefix('Bearer ')}"
    if unknown := sorted(name for name in given if name.startswith(":") and name not in usual):
        raise RequestError(f"a request has no pseudo-header {unknown[0]!r}")
    try:
        return Headers.of([*(pair for pair in usual.items() if pair[0] not in given), *request.headers])
    except ValueError as error:
        raise RequestError(without_tokens(str(error))) from None


def _listener_step(
    snapshot: Snapshot, listener: Listener, chain: FilterChain | None, request: Request
) -> Step:
    address = str(listener.bindings[0].address)
    text = f"listener {listener.name} on {address}"
    if request.listener is None and len(snapshot.listeners) > 1:
        text += f" (the first of {len(snapshot.listeners)})"
    step = Step(
        "listener", text, {"name": listener.name, "address": address, "tls": bool(chain and chain.tls)}
    )
    if chain is not None and len(listener.chains) > 1:
        position = next(at for at, each in enumerate(listener.chains) if each is chain)
        name = chain.name or ("default" if chain.match is None else f"[{position}]")
        step.steps.append(Step("filter_chain", f"filter chain {name}", {"name": name}))
    if chain is not None and chain.tls is None and (request.server_name or request.peer_identities):
        step.steps.append(
            Step("note", "it is plaintext, so the call has no server name and no peer identity")
        )
    return step


def _admit(manager: ConnectionManager, call: RecordedCall) -> tuple[Route, Step]:
    """Prepares the call as a live one would be, but with dice that always fall the same way."""
    headers = call.request_headers
    own_id, dice = headers.get("x-request-id"), random.getstate()
    try:
        random.seed(0)
        unthrown = random.getstate()
        route = manager.admission.admit(call)
        by_chance = random.getstate() != unthrown
    finally:
        random.setstate(dice)
    if headers.get("x-request-id") != own_id and "x-request-id" in headers:
        headers.set("x-request-id", _REQUEST_ID)
    step = _route_step(route, call)
    if not route.virtual_host:
        return route, step
    weighted = None
    for candidate in manager.admission.routes.candidates(
        headers.index[b":authority"], headers.index[b":path"]
    ):
        # A weighted or a header's cluster gives a copy of the route, which shares its test of the path.
        if candidate.matches_path is route.matches_path:
            weighted = candidate if candidate.choices else None
            break
        text = (
            f"route {candidate.name or f'({candidate.summary})'} comes first, but its other conditions fail"
        )
        step.steps.append(Step("passed_route", text, {"name": candidate.name, "match": candidate.summary}))
    if weighted is not None:
        route = _among_weights(weighted, call, step)
    elif by_chance:
        step.steps.append(Step("note", "a runtime_fraction applies, so some such calls take another route"))
    return route, step


def _route_step(route: Route, call: RecordedCall) -> Step:
    if not route.virtual_host:
        target = (
            f"authority {quoted(call.request_headers.get(':authority') or '')} and path {quoted(call.path)}"
        )
        text = (
            f"no route matches {target}" if route.reply is NO_ROUTE else "the call is refused before routing"
        )
        return Step("no_route", text)

    facts = {"name": route.name, "virtual_host": route.virtual_host, "match": route.summary}
    name = f"{route.name} " if route.name else ""
    return Step("route", f"route {name}({route.summary}) in virtual host {route.virtual_host}", facts)


def _among_weights(route: Route, call: RecordedCall, step: Step) -> Route:
    """The heaviest choice, unless the call itself decides."""
    total = route.cumulative_weights[-1]
    weights = [after - before for before, after in pairwise((0, *route.cumulative_weights))]
    chosen = route.choices[weights.index(max(weights))]
    if route.number_for_choice is not None and route.number_for_choice(call) is not None:
        chosen = route.choose(call)
    for choice, weight in zip(route.choices, weights, strict=True):
        text = f"{100 * weight / total:.4g}% to cluster {choice.cluster}"
        facts = {"cluster": choice.cluster, "weight": weight}
        step.steps.append(Step("weight", text + (", as explained here" if choice is chosen else ""), facts))
    return chosen


def _caveats(filters: list[Step]) -> list[Step]:
    names = [step.facts["name"] for step in filters if _has_step(step, _may_change_request)]
    text = f"what {' or '.join(names)} may change in the request is not known, and can alter the result"
    return [Step("note", text, {"may_change": names})] if names else []


def _outcome(snapshot: Snapshot, route: Route, filters: list[Step]) -> Step:
    undecided = [step.facts["name"] for step in filters if _has_step(step, _is_not_run)]
    is_refused = final_reply(filters) is not None or route.reply is not None
    # The last filter's changes meet no rule, unless it holds other filters and one of those refuses.
    is_open = any(_has_step(step, _may_change_request) for step in (filters if is_refused else filters[:-1]))
    verb = "refuses or changes the call" if is_open else "refuses"
    caveat = f", unless {' or '.join(undecided)} {verb}" if undecided else ""
    if (reply := final_reply(filters)) is not None:
        name = filters[-1].facts["name"]
        text = f"filter {name} ends the call; {reply.text}{caveat}"
        return _result(text, outcome="reply", filter=name, **reply.facts, undecided=undecided)
    if route.reply is None and route.cluster in snapshot.clusters:
        text = f"forward to cluster {route.cluster}{caveat}"
        return _result(text, outcome="forward", cluster=route.cluster, undecided=undecided)
    reply = reply_step(route.reply or route.no_cluster)
    cause = "" if route.reply else f"there is no cluster {quoted(route.cluster)}; "
    return _result(cause + reply.text + caveat, outcome="reply", **reply.facts, undecided=undecided)


def _has_step(filter_step: Step, test: Callable[[Step], bool]) -> bool:
    return any(test(step) for _, step in as_lines([filter_step]))


def _is_not_run(step: Step) -> bool:
    return step.kind in _NOT_RUN and bool(step.facts)


def _may_change_request(step: Step) -> bool:
    """Its headers or metadata, which later filters read, or its route."""
    return _is_not_run(step) and (step.kind != "python" or "on_request_headers" in step.facts["hooks"])


def _result(text: str, **facts: object) -> Step:
    return Step("result", f"result: {text}", facts)
