"""The JWT filter: finds a call's requirement, has its tokens judged, and passes on what they say."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Sequence
from functools import partial

from envoy.extensions.filters.http.jwt_authn.v3 import config_pb2 as pb

from filters.core.base.call import Call
from filters.core.base.credentials import ASSUMED_CLAIMS, JWT_NAMESPACE, InCookie, challenge
from filters.core.base.headers import Headers
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.explanation import reply_step
from filters.core.reading.errors import Where
from filters.jwt.attempt import Attempt, KeysPending, Passed, Rehearsal
from filters.jwt.failures import Failure
from filters.jwt.keys import KeySource
from filters.jwt.provider import Provider
from filters.jwt.remote_keys import RemoteKeys
from filters.jwt.requirements import NOTHING, Requirement, both
from filters.jwt.settings import FIELDS, Rule, Settings
from filters.matcher.spellings import as_sent, can_grant


class JwtFilter(Filter):
    def __init__(self, settings: Settings, rules: Sequence[Rule]) -> None:
        self._settings, self._rules = settings, rules
        self.query_credentials = frozenset(place.name for place in settings.parameters)
        self._variants: dict[str, JwtFilter] = {}

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter:
        if not route.overrides:
            return self
        override, settings = route.overrides[-1], self._settings
        config = override.as_type(pb.PerRouteConfig)
        name = config.requirement_name
        if not (name or config.disabled):
            raise override.where.error("one of disabled: true and requirement_name is required")
        if name and name not in settings.named:
            # Not an error: routes and their listener come apart, so one may be ahead of the other.
            (override.where / "requirement_name").warn(f"{settings.no_such(name)}; its calls are refused")
            return _Misnamed(settings, name)
        # Even where it is disabled, it keeps clients from filling its headers.
        rule = Rule((), "this route", settings.named[name] if name else NOTHING)
        return self._variants.setdefault(name, JwtFilter(settings, [rule]))

    def on_request_headers(self, call: Exchange) -> Verdict:
        settings = self._settings
        # The route may have been chosen by a forged header.
        was_forged = self._remove_own_headers(call) if settings.own_headers else False
        if settings.bypasses_preflight and _is_preflight(call):
            settings.preflights.value += 1
            return self._run(call, NOTHING, was_forged)
        rule = self._rule_for(call)
        requirement = NOTHING if rule is None else rule.requirement
        state, shortcut = call.state, requirement.shortcut
        if shortcut is None or was_forged or settings in state or (found := shortcut.find(call)) is None:
            return self._run(call, requirement, was_forged)
        settings.allowed.value += 1
        state[settings] = passed = (found,)
        if _pass_on(passed, call, False):
            call.reroute()
        return None

    def _run(
        self, call: Exchange, requirement: Requirement, reroutes: bool, awaited: Sequence[KeySource] = ()
    ) -> Verdict:
        settings, state = self._settings, call.state
        if ASSUMED_CLAIMS in state:
            attempt: Attempt = Rehearsal(call, state[ASSUMED_CLAIMS], settings.issuers)
        else:
            attempt = Attempt(call)
        if awaited:
            attempt.awaited = awaited
        earlier: Sequence[Passed] = state.get(settings, ())
        if earlier:
            attempt.follow(earlier)
        try:
            failure = requirement.check(attempt)
        except KeysPending as pending:
            again = partial(self._run, call, requirement, reroutes, [*awaited, pending.source])
            return _after(pending.fetched, again)
        if attempt.failures is not None:
            call.share_metadata(JWT_NAMESPACE, attempt.failures)
        if failure is not None:
            settings.denied.value += 1
            for place in settings.parameters:
                place.take_out(call, 0)  # the path goes into the access log
            return self._refusal(call, failure)
        settings.allowed.value += 1
        state[settings] = (*earlier, *attempt.passed)
        if _pass_on(attempt.passed, call, bool(earlier)) or reroutes:
            call.reroute()
        return None

    def recheck(self, call: Exchange, passed_on: Headers) -> Reply | None:
        """Tokens are judged again only once one of them has expired."""
        if time.time() < call.token_expires_at or (rule := self._rule_for(call)) is None:
            return None
        attempt = Attempt(call)
        with contextlib.suppress(KeysPending):
            if rule.requirement.check(attempt) is None:
                _pass_on(attempt.passed, call, False)
                return None
        return self._refusal(call, Failure.EXPIRED)

    def _remove_own_headers(self, call: Call) -> bool:
        """Whether there were any. After a re-route they are this filter's own work, and stay."""
        headers, found = call.request_headers, False
        for name in self._settings.own_headers:
            if name in headers.index and self._settings not in call.state:
                headers.remove(name)
                found = True
        return found

    def _rule_for(self, call: Call) -> Rule | None:
        """Before a converter, a rule for the URL counts as well as one for the gRPC method."""
        rule = self._first_rule(call)
        if not call.as_sent:
            return rule
        with as_sent(call):
            for_url = self._first_rule(call)
            is_general = rule is None or all(test(call) for test in rule.tests)
        if for_url is None or all(test(call) for test in for_url.tests):
            return rule
        if rule is None or (is_general and can_grant(call.as_sent.get(b":path", b""))):
            return for_url
        return Rule((), f"{rule.text} and {for_url.text}", both(rule.requirement, for_url.requirement))

    def _first_rule(self, call: Call) -> Rule | None:
        for rule in self._rules:
            for test in rule.tests:
                if not test(call):
                    break
            else:
                return rule
        return None

    def _refusal(self, call: Call, failure: Failure) -> Reply:
        status = 403 if failure is Failure.AUDIENCE else 401
        if self._settings.is_terse:
            return Reply(status, b"", _reason(failure.text))
        value = challenge(b"Bearer", call.request_headers)
        if failure is not Failure.MISSING:
            value += b', error="invalid_token"'
        headers = ((b"www-authenticate", value, False),)
        return Reply(status, failure.text.encode(), _reason(failure.text), headers=headers)

    def explain(self, call: Call) -> list[Step]:
        """Changes the call as a live one would be, so that later filters are explained on its claims."""
        settings = self._settings
        steps = []
        if self._remove_own_headers(call):
            steps.append(Step("note", "headers that only a claim may fill are removed"))
        if settings.bypasses_preflight and _is_preflight(call):
            return [*steps, Step("note", "a CORS preflight needs no token")]
        rule = self._rule_for(call)
        if rule is None:
            return [*steps, Step("note", "no rule matches, so no token is needed")]
        attempt = Rehearsal(call, call.state.get(ASSUMED_CLAIMS), settings.issuers)
        failure = rule.requirement.check(attempt)
        steps.append(_rule_step(rule))
        steps[-1].steps = attempt.steps
        if failure is not None:
            return [*steps, reply_step(self._refusal(call, failure))]
        if attempt.failures is not None:
            call.share_metadata(JWT_NAMESPACE, attempt.failures)
        if _pass_on(attempt.passed, call, False):
            steps.append(Step("note", "the route is now chosen again, which is not followed here"))
        return steps

    def describe(self) -> list[Step]:
        providers = [_provider_step(provider) for provider in self._settings.providers.values()]
        return providers + [_rule_step(rule) for rule in self._rules]


class _Misnamed(Filter):
    """On a route that names a requirement which the filter does not have."""

    def __init__(self, settings: Settings, name: str) -> None:
        self._denied = settings.denied
        text = f"Wrong requirement_name: {name}"
        body = b"" if settings.is_terse else f"Failed JWT authentication: {text}".encode()
        self._reply = Reply(403, body, _reason(text))

    def on_request_headers(self, call: Exchange) -> Verdict:
        self._denied.value += 1
        return self._reply

    def explain(self, call: Call) -> list[Step]:
        return [reply_step(self._reply)]


def _pass_on(passed: Sequence[Passed], call: Call, is_repeat: bool) -> bool:
    """Gives the call what its good tokens say. Returns whether its route is to be chosen again."""
    headers, reroutes = call.request_headers, False
    for place, _, verified in passed:
        provider = verified.provider
        if place is not None:
            # Of a parameter or a cookie only the first copy was judged, so no other may go on.
            place.take_out(call, 1 if provider.forwards or isinstance(place, InCookie) else 0)
        for name, value in verified.headers:
            if not (is_repeat and value.decode() in headers.get_all(name)):
                headers.add(name, value)
        if verified.metadata:
            call.share_metadata(JWT_NAMESPACE, verified.metadata)
        if verified.ends < call.token_expires_at:
            call.token_expires_at = verified.ends
        reroutes = reroutes or provider.outputs.may_reroute
    return reroutes and not is_repeat


def _after(fetched: asyncio.Future[None], again: Callable[[], Verdict]) -> asyncio.Future[Reply | None]:
    async def wait() -> Reply | None:
        await asyncio.shield(fetched)  # other calls wait for it too
        verdict = again()
        return verdict if verdict is None or isinstance(verdict, Reply) else await verdict

    return asyncio.ensure_future(wait())


def _is_preflight(call: Call) -> bool:
    index = call.request_headers.index
    return index.get(b":method") == b"OPTIONS" and bool(
        not call.is_grpc and index.get(b"origin") and index.get(b"access-control-request-method")
    )


def _reason(text: str) -> str:
    return f"jwt_authn_access_denied{{{'_'.join(text.split())}}}"


def _rule_step(rule: Rule) -> Step:
    facts = {"match": rule.text, "requires": rule.requirement.text}
    return Step("requirement", f"{rule.text} requires {rule.requirement.text}", facts)


def _provider_step(provider: Provider) -> Step:
    source = provider.keys
    count = len(source.current.keys) if source.current else 0
    origin = f"keys at {source.name}" if isinstance(source, RemoteKeys) else f"local keys: {count}"
    text = f"provider {provider.name}: issuer {provider.issuer or '(any)'}, {origin}"
    return Step("provider", text, {"name": provider.name, "issuer": provider.issuer})


def _build(config: pb.JwtAuthentication, where: Where, context: BuildContext) -> Filter:
    settings = Settings(config, where, context)
    return JwtFilter(settings, settings.rules)


FILTER_TYPE = FilterType(JWT_NAMESPACE, pb.JwtAuthentication, _build, FIELDS, (pb.PerRouteConfig,))
