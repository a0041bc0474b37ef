"""Judging the tokens of one call. It changes nothing in the call, so it can start over when keys come."""

import asyncio
import time
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from filters.core.base.call import Call
from filters.core.base.credentials import InCookie, Place
from filters.core.chain.api import Step
from filters.jwt.failures import Failure, Refused
from filters.jwt.keys import KeySet, KeySource
from filters.jwt.provider import Audiences, Provider, Verified
from filters.jwt.remote_keys import RemoteKeys
from filters.jwt.token import Token, parse_token

# A good token, with where it was found and its text.
Passed = tuple[Place | None, bytes, Verified]


class KeysPending(Exception):
    def __init__(self, source: KeySource, fetched: asyncio.Future[None]) -> None:
        self.source, self.fetched = source, fetched


class Attempt:
    # The key sources that this call has waited for already.
    awaited: Collection[KeySource] = ()
    removed: Mapping[Place, Sequence[bytes]] = {}
    failures: dict[str, Any] | None = None  # as metadata

    def __init__(self, call: Call) -> None:
        self._call = call
        self.passed: list[Passed] = []

    def require(self, provider: Provider, audiences: Audiences) -> Failure | None:
        """Every token in the provider's places must be good, and there must be one."""
        outcome: Failure | None = Failure.MISSING
        for place in provider.places:
            for text in self.find(place):
                if (outcome := self.judge(provider, audiences, place, text)) is not None:
                    return outcome
        return None if outcome is None else self.refuse(provider, Refused(outcome))

    def find(self, place: Place) -> Sequence[bytes]:
        """As in Envoy, a token that one provider takes out of the request is not there for the next."""
        for taken, _, verified in self.passed:
            if taken is place and not verified.provider.forwards and not isinstance(place, InCookie):
                return ()
        return self.removed[place] if place in self.removed else place.tokens(place.holder(self._call))

    def follow(self, earlier: Sequence[Passed]) -> None:
        """For a re-routed call, whose tokens may have left the request."""
        places = {place for place, _, _ in earlier if place is not None}
        self.removed = {at: [*dict.fromkeys(text for p, text, _ in earlier if p is at)] for at in places}

    def judge(self, provider: Provider, audiences: Audiences, place: Place, text: bytes) -> Failure | None:
        now = time.time()
        known = provider.cache.get(text)
        if known is not None:
            if known.keys is not provider.keys.current or not known.starts <= now < known.ends:
                del provider.cache[text]
            elif not audiences or not audiences.isdisjoint(known.audiences):
                provider.cache.move_to_end(text)
                self.passed.append((place, text, known))
                return None
        try:
            token = parse_token(text)
            provider.check_claims(token, audiences, now)
            keys = self._keys_for(token, provider.keys)
            keys.verify(token)
        except Refused as refusal:
            return self.refuse(provider, refusal)
        verified = provider.accept(token, keys)
        provider.remember(text, verified)
        self.passed.append((place, text, verified))
        return None

    def refuse(self, provider: Provider | None, refusal: Refused) -> Failure:
        failure = refusal.failure
        # As in Envoy, a missing token is put down to a provider only if there is no other.
        if provider and provider.failure_key and (failure is not Failure.MISSING or provider.is_alone):
            status = {"code": failure.code, "message": failure.text}
            self.failures = (self.failures or {}) | {provider.failure_key: status}
        return failure

    def _keys_for(self, token: Token, source: KeySource) -> KeySet:
        keys, key_id = source.current, token.header.get("kid")
        if isinstance(source, RemoteKeys) and source not in self.awaited:
            is_lacking = keys is None or (key_id and key_id not in keys.ids and keys.ids != {""})
            if is_lacking and (fetched := source.fetch()) is not None:
                raise KeysPending(source, fetched)
        if keys is None:
            raise Refused(Failure.FETCH)
        return keys


class Rehearsal(Attempt):
    """An attempt that fetches and caches nothing, and says what it finds.

    With `claims`, the call is taken to have one genuine token with them, wherever its provider looks.
    """

    def __init__(self, call: Call, claims: dict[str, Any] | None, issuers: Collection[str]) -> None:
        super().__init__(call)
        self.claims, self._issuers = claims, issuers
        self.steps: list[Step] = []

    def require(self, provider: Provider, audiences: Audiences) -> Failure | None:
        if self.claims is None:
            return super().require(provider, audiences)
        issuer = self.claims.get("iss", provider.issuer)
        if provider.issuer not in ("", issuer) and isinstance(issuer, str) and issuer in self._issuers:
            return self.refuse(provider, Refused(Failure.MISSING, "the claims are another provider's"))
        now = time.time()
        try:
            token = provider.stand_in(self.claims, audiences, now)
            provider.check_claims(token, audiences, now)
        except Refused as refusal:
            return self.refuse(provider, refusal)
        self._pass(provider.accept(token, None), None, "the claims pass, as those of a genuine token")
        return None

    def judge(self, provider: Provider, audiences: Audiences, place: Place, text: bytes) -> Failure | None:
        source = provider.keys
        keys = source.current
        try:
            token = parse_token(text)
            provider.check_claims(token, audiences, time.time())
            if keys is not None:
                keys.verify(token)
            elif isinstance(source, RemoteKeys) and source.last_error:
                raise Refused(Failure.FETCH, source.last_error)
        except Refused as refusal:
            return self.refuse(provider, refusal)
        verdict = "is verified" if keys else "has good claims"
        self._pass(provider.accept(token, keys), place, f"the token in {place} {verdict}")
        if keys is None and isinstance(source, RemoteKeys):
            note = f"the signature is not checked here: that takes the keys at {source.name}"
            self.steps[-1].steps.append(Step("side_call", note, {"keys": source.name}))
        return None

    def refuse(self, provider: Provider | None, refusal: Refused) -> Failure:
        text, name = str(refusal), provider and provider.name
        if provider is not None and refusal.failure is Failure.MISSING and self.claims is None:
            text += f" (it is looked for in {' and '.join(map(str, reversed(provider.places)))})"
        facts = {"provider": name, "matched": False, "error": refusal.failure.text}
        self.steps.append(Step("token", f"provider {name}: {text}" if name else text, facts))
        return super().refuse(provider, refusal)

    def _pass(self, verified: Verified, place: Place | None, text: str) -> None:
        self.passed.append((place, b"", verified))
        name = verified.provider.name
        self.steps.append(Step("token", f"provider {name}: {text}", {"provider": name, "matched": True}))
