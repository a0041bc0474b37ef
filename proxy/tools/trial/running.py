"""Runs cases, and says what came of each."""

import base64
import json
from collections.abc import Callable, Sequence

from config.report.explain import connect, explain, find_listener, request_headers
from filters.core.base.framing import frame
from filters.core.base.headers import Headers
from filters.core.base.sparse_log import printable
from filters.core.base.status import Status
from filters.core.chain.explanation import as_lines
from filters.routing.route import Route
from proxy.tools.trial.bench import CLOSED, Bench, Outcome, TrialCall
from proxy.tools.trial.cases import Case
from proxy.tools.trial.coverage import Coverage

MAX_LISTED = 50
# The time that passes between a case's first call and its others: enough to absorb rounding, and no more.
_MOMENT = 1e-7
_ADVICE = {
    "authz": "it asks an authorizer, which is down unless the case has `authz: allow` or `authz: deny`",
    "other": "it calls a server that a test cannot stand in for, and finds it down",
}


async def run_cases(bench: Bench, cases: Sequence[Case], say: Callable[[str], None]) -> bool:
    """Whether all passed."""
    coverage, failed = Coverage(bench), 0
    for at, case in enumerate(cases):
        if at:
            bench.start_afresh()
        outcome, route = await run_case(bench, case, coverage)
        if (fault := _fault(case, outcome, route, bench)) is not None:
            failed += 1
            say(printable(f"FAIL {case.title}: {fault}"))
            for line, step in as_lines(bench.bootstrap.reword(explain(bench.snapshot, case.request))):
                if step.kind != "result":  # the run itself knows better
                    say(f"    {line}")
        for kind in sorted(bench.servers.unanswered):
            say(printable(f"note: {case.title}: {_ADVICE[kind]}"))
    if unreached := coverage.unreached():
        say("No case reached:")
        for text in unreached[:MAX_LISTED]:
            say(f"    {printable(text)}")
        if len(unreached) > MAX_LISTED:
            say(f"    and {len(unreached) - MAX_LISTED:,} more")
    say(f"{len(cases) - failed} passed, {failed} failed")
    return not failed


async def run_case(bench: Bench, case: Case, coverage: Coverage) -> tuple[Outcome, Route | None]:
    """What came of its last call."""
    request = case.request
    bench.servers.allows, bench.servers.unanswered = case.allows, set()
    chain, connection = connect(find_listener(bench.snapshot, request.listener), request)
    if chain is None:
        return CLOSED, None
    headers = request_headers(request, connection)
    has_body = headers[":method"] not in ("GET", "HEAD", "OPTIONS", "DELETE")
    if not has_body and all(name.lower() != "content-type" for name, _ in request.headers):
        headers.remove("content-type")
    body = _body(case, headers)
    for _ in range(case.times):
        call = TrialCall(bench, chain.manager, connection, headers.copy(), not has_body)
        call.start(None if request.claims is None else json.loads(request.claims), body)
        outcome = await call.end()
        coverage.note(call)
        bench.now = _MOMENT
    return outcome, call.route


def _body(case: Case, headers: Headers) -> bytes:
    """In the protocol that its content-type names."""
    content_type = headers.get("content-type") or ""
    messages = [message.SerializePartialToString() for message in case.messages] or [b""]
    if content_type.startswith("application/json"):
        return (case.request.message or "{}").encode()
    if not content_type.startswith(("application/grpc", "application/connect")):
        return messages[-1]
    frames = b"".join(map(frame, messages))
    return base64.b64encode(frames) if content_type.startswith("application/grpc-web-text") else frames


def _fault(case: Case, outcome: Outcome, route: Route | None, bench: Bench) -> str | None:
    if outcome.status is not case.status:
        fault = f"expected {case.status.name}, got {outcome.status.name}"
        if outcome.reply is None:
            return fault + (": nothing refused the call" if outcome.status is Status.OK else "")
        message = outcome.reply.body.decode(errors="replace")
        return f"{fault} from {bench.cause_of(outcome)}" + (f": {message}" if message else "")
    if case.backend and route is not None and case.backend not in (backends := _backends(route, bench)):
        return f"expected the backend {case.backend}, got {' or '.join(backends) or 'none'}"
    return None


def _backends(route: Route, bench: Bench) -> list[str]:
    """Of a weighted route, all that it may choose."""
    routes = (each for manager in bench.managers() for each in manager.admission.routes)
    twins = [each.cluster for each in routes if each.matches_path is route.matches_path]
    return list(filter(None, dict.fromkeys([route.cluster, *twins])))
