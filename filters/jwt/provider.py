"""One issuer's rules for a token, and its cache of the tokens that met them."""

import math
from collections import OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from envoy.extensions.filters.http.jwt_authn.v3.config_pb2 import JwtProvider

from filters.core.chain.api import BuildContext
from filters.core.reading.data_source import read_watched
from filters.core.reading.errors import Problems, Where
from filters.core.reading.string_match import read_string_matcher
from filters.core.reading.values import seconds
from filters.jwt.failures import Failure, Refused
from filters.jwt.keys import KeySet, KeySource
from filters.jwt.outputs import Outputs
from filters.jwt.places import Places
from filters.jwt.remote_keys import read_remote_keys
from filters.jwt.token import USUAL_SKEW_SECONDS, Token, as_date, token_with

Audiences = frozenset[str]


@dataclass(frozen=True, slots=True, eq=False)
class Verified:
    """A token that passed, with all that is worked out from it. Calls share it, so nothing changes it."""

    provider: "Provider"
    token: Token
    keys: KeySet | None  # the set that vouched for it
    starts: float  # both allow for clock skew
    ends: float
    audiences: Audiences
    headers: tuple[tuple[bytes, bytes], ...]
    metadata: dict[str, Any]


class Provider:
    is_alone = False  # in its filter

    def __init__(
        self, name: str, config: JwtProvider, where: Where, context: BuildContext, places: Places
    ) -> None:
        self.name, self.issuer, self.forwards = name, config.issuer, config.forward
        self.audiences = read_audiences(config.audiences)
        self.failure_key = config.failed_status_in_metadata
        self._skew = config.clock_skew_seconds or USUAL_SKEW_SECONDS
        self._needs_expiry = config.require_expiration or config.HasField("max_lifetime")
        self.cache: OrderedDict[bytes, Verified] = OrderedDict()
        has_cache, cache = config.HasField("jwt_cache_config"), config.jwt_cache_config
        self.cache_size = (cache.jwt_cache_size or 100) if has_cache else 0
        self._longest_cached = cache.jwt_max_token_size or 4096
        problems = Problems()
        with problems:
            self._max_lifetime = seconds(config, "max_lifetime", where, math.inf)
            has_subjects = config.HasField("subjects")
            self._subjects = (
                read_string_matcher(config.subjects, where / "subjects") if has_subjects else None
            )
        with problems:
            self.places = places.read(config, where)
        with problems:
            self.outputs = Outputs(config, where)
        with problems:
            self.keys = _read_keys(config, where, context)
        problems.raise_if_any()

    def check_claims(self, token: Token, audiences: Audiences, now: float) -> None:
        claims = token.claims
        if self.issuer and token.issuer != self.issuer:
            raise Refused(Failure.ISSUER, f"iss is {token.issuer!r}, not {self.issuer!r}")
        token.check_times(now, self._skew)
        if audiences and audiences.isdisjoint(read_audiences(token.audiences)):
            raise Refused(Failure.AUDIENCE, f"aud is {token.audiences}, with none of {sorted(audiences)}")
        if self._subjects is not None and not self._subjects(claims.get("sub", "").encode()):
            raise Refused(
                Failure.VERIFICATION, f"sub is {claims.get('sub')!r}, which subjects does not match"
            )
        if self._needs_expiry and "exp" not in claims:
            raise Refused(Failure.VERIFICATION, "it has no exp")
        if claims.get("exp", now) - now > self._max_lifetime:
            raise Refused(
                Failure.VERIFICATION, f"exp is {as_date(claims['exp'])}, which is past max_lifetime"
            )

    def accept(self, token: Token, keys: KeySet | None) -> Verified:
        headers, metadata = self.outputs.headers(token), self.outputs.metadata(token)
        return Verified(
            self, token, keys, *token.span(self._skew), read_audiences(token.audiences), headers, metadata
        )

    def remember(self, text: bytes, verified: Verified) -> None:
        if self.cache_size and len(text) <= self._longest_cached:
            self.cache[text] = verified
            if len(self.cache) > self.cache_size:
                self.cache.popitem(last=False)

    def stand_in(self, claims: dict[str, Any], audiences: Audiences, now: float) -> Token:
        """A token with these claims, and fitting ones for those that are demanded but not given."""
        usual: dict[str, Any] = {"iss": self.issuer} if self.issuer else {}
        if audiences:
            usual["aud"] = min(audiences)
        if self._needs_expiry:
            usual["exp"] = int(now + min(self._max_lifetime, 3600))
        return token_with(usual | claims)


def read_audiences(names: Iterable[str]) -> Audiences:
    """As in Envoy, `https://shop/` and `shop` are the same audience."""
    return frozenset(
        name.removeprefix("http://" if name.startswith("http://") else "https://").removesuffix("/")
        for name in names
    )


def _read_keys(config: JwtProvider, where: Where, context: BuildContext) -> KeySource:
    if config.HasField("remote_jwks"):
        return read_remote_keys(config.remote_jwks, where / "remote_jwks", context)
    if not config.HasField("local_jwks"):
        raise where.error("one of local_jwks and remote_jwks is required")
    where = where / "local_jwks"
    try:
        keys = KeySet(read_watched(config.local_jwks, where, context.needs.watch_file))
    except ValueError as error:
        raise where.error(str(error)) from None
    for remark in keys.remarks:
        where.warn(remark)
    return KeySource(keys)
