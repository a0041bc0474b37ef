"""A `JwtRequirement`: which tokens a call must have."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from envoy.extensions.filters.http.jwt_authn.v3.config_pb2 import JwtRequirement

from filters.core.base.credentials import Place
from filters.core.reading.errors import Where, did_you_mean, read_each
from filters.jwt.attempt import Attempt, Rehearsal
from filters.jwt.failures import Failure, Refused
from filters.jwt.provider import Provider, read_audiences
from filters.jwt.shortcut import Shortcut, shortcut_for
from filters.jwt.token import parse_token

MAX_DEPTH = 16

_EXCUSES = {"allow_missing": "no token", "allow_missing_or_failed": "no token, or a bad one"}


@dataclass(frozen=True, slots=True)
class Requirement:
    check: Callable[[Attempt], Failure | None]
    text: str
    shortcut: Shortcut | None = None


NOTHING = Requirement(lambda attempt: None, "nothing")


def read_requirement(
    config: JwtRequirement, where: Where, providers: Mapping[str, Provider], depth: int = 0
) -> Requirement:
    kind = config.WhichOneof("requires_type")
    if kind is None:
        return NOTHING
    where = where / kind
    if kind == "provider_name":
        return _read_provider(config.provider_name, (), where, providers)
    if kind == "provider_and_audiences":
        pair = config.provider_and_audiences
        return _read_provider(pair.provider_name, pair.audiences, where / "provider_name", providers)
    if kind in _EXCUSES:
        return _by_issuer(providers, kind == "allow_missing_or_failed")
    members, where = getattr(config, kind).requirements, where / "requirements"
    if len(members) < 2:
        raise where.error("at least two requirements are needed")
    if depth == MAX_DEPTH:
        raise where.error(f"requirements nest more than {MAX_DEPTH} levels")
    parts = read_each(members, where, partial(read_requirement, providers=providers, depth=depth + 1))
    if kind == "requires_all":
        return Requirement(partial(_check_all, parts), f"({' and '.join(part.text for part in parts)})")
    kinds = [member.WhichOneof("requires_type") for member in members]
    excuses = sorted(_EXCUSES.keys() & kinds)
    parts = [part for part, each in zip(parts, kinds, strict=True) if each not in _EXCUSES]
    allows_failed = "allow_missing_or_failed" in excuses
    if not parts:
        return _by_issuer(providers, allows_failed)
    excused = frozenset(Failure if allows_failed else [Failure.MISSING] if excuses else [])
    texts = [part.text for part in parts] + [_EXCUSES[each] for each in excuses[-1:]]
    return Requirement(partial(_check_any, parts, excused), f"({' or '.join(texts)})", parts[0].shortcut)


def both(first: Requirement, second: Requirement) -> Requirement:
    """Those of two rules. Unlike in `requires_all`, one token can meet both."""

    def check(attempt: Attempt) -> Failure | None:
        if (failure := first.check(attempt)) is not None:
            return failure
        earlier, attempt.passed = attempt.passed, []
        failure = second.check(attempt)
        known = {(text, verified.provider) for _, text, verified in earlier}
        attempt.passed = earlier + [new for new in attempt.passed if (new[1], new[2].provider) not in known]
        return failure

    return Requirement(check, f"{first.text} and {second.text}")


def _read_provider(
    name: str, own_audiences: Sequence[str], where: Where, providers: Mapping[str, Provider]
) -> Requirement:
    if name not in providers:
        raise where.error(f"no provider is named {name!r}{did_you_mean(name, providers)}")
    provider = providers[name]
    audiences = read_audiences(own_audiences) or provider.audiences
    text = f"a token of {name}" + (f" for {' or '.join(own_audiences)}" if own_audiences else "")
    return Requirement(
        lambda attempt: attempt.require(provider, audiences), text, shortcut_for(provider, audiences)
    )


def _check_all(parts: Sequence[Requirement], attempt: Attempt) -> Failure | None:
    for part in parts:
        if (failure := part.check(attempt)) is not None:
            return failure
    return None


def _check_any(parts: Sequence[Requirement], excused: frozenset[Failure], attempt: Attempt) -> Failure | None:
    """The failure that says most: a bad token before a stranger's, and that before none."""
    worst = Failure.MISSING
    for part in parts:
        failure = part.check(attempt)
        if failure is None:
            return None
        if worst is Failure.MISSING or failure not in (Failure.MISSING, Failure.ISSUER):
            worst = failure
    return None if worst in excused else worst


def _by_issuer(providers: Mapping[str, Provider], allows_failed: bool) -> Requirement:
    """Each token that is there is judged by the provider of its issuer."""
    readers: dict[Place, list[Provider]] = {}
    for provider in providers.values():
        for place in provider.places:
            readers.setdefault(place, []).append(provider)
    only = next(iter(providers.values())) if len(providers) == 1 else None

    def judge(attempt: Attempt, place: Place, text: bytes) -> Failure | None:
        try:
            known = next((each.cache[text].token for each in readers[place] if text in each.cache), None)
            provider = _provider_of((known or parse_token(text)).issuer, readers[place])
        except Refused as refusal:
            return attempt.refuse(only, refusal)
        return attempt.judge(provider, provider.audiences, place, text)

    def assume(attempt: Attempt, issuer: object) -> Failure | None:
        candidates = list(providers.values())
        try:
            provider = candidates[0] if issuer is None and candidates else _provider_of(issuer, candidates)
        except Refused as refusal:
            return attempt.refuse(only, refusal)
        return attempt.require(provider, provider.audiences)

    def check(attempt: Attempt) -> Failure | None:
        if isinstance(attempt, Rehearsal) and attempt.claims is not None:
            outcomes = [assume(attempt, attempt.claims.get("iss"))]
        else:
            found = [(place, text) for place in readers for text in attempt.find(place)]
            outcomes = [judge(attempt, place, text) for place, text in found]
        if not outcomes:
            attempt.refuse(only, Refused(Failure.MISSING))
        return None if allows_failed else next(filter(None, outcomes), None)

    return Requirement(check, "any token, or none" if allows_failed else "a good token, or none")


def _provider_of(issuer: object, candidates: Sequence[Provider]) -> Provider:
    for wanted in (issuer, ""):
        for provider in candidates:
            if provider.issuer == wanted:
                return provider
    raise Refused(Failure.ISSUER, f"iss is {issuer!r}")
