"""A token taken apart (RFC 7515 and 7519). Nothing here says that it is genuine."""

import base64
import math
import string
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import orjson

from filters.jwt.failures import Failure, Refused

ALGORITHMS = frozenset(
    {"EdDSA", *(f"{family}{bits}" for family in ("RS", "PS", "ES", "HS") for bits in (256, 384, 512))}
)
# Claims go into protobuf messages, which allow 100 levels and spend three on each of these.
MAX_DEPTH = 30
USUAL_SKEW_SECONDS = 60

_BASE64URL = (string.ascii_letters + string.digits + "-_").encode()


@dataclass(frozen=True, slots=True, eq=False)
class Token:
    header: dict[str, Any]
    claims: dict[str, Any]
    payload: bytes = field(repr=False)  # in base64url, as it was sent
    signed: bytes = field(default=b"", repr=False)
    signature: bytes = field(default=b"", repr=False)

    @property
    def issuer(self) -> str:
        return str(self.claims.get("iss", ""))

    @property
    def audiences(self) -> list[str]:
        audiences = self.claims.get("aud", [])
        return [audiences] if isinstance(audiences, str) else list(audiences)

    def span(self, skew: int) -> tuple[float, float]:
        """When it starts and stops being good. Envoy counts whole seconds, and the last one is still good."""
        claims = self.claims
        ends = int(claims["exp"]) + skew + 1.0 if "exp" in claims else math.inf
        return float(int(claims.get("nbf", 0)) - skew), ends

    def check_times(self, now: float, skew: int = USUAL_SKEW_SECONDS) -> None:
        starts, ends = self.span(skew)
        if now < starts:
            raise Refused(Failure.NOT_YET_VALID, f"nbf is {as_date(self.claims['nbf'])}")
        if now >= ends:
            raise Refused(Failure.EXPIRED, f"exp is {as_date(self.claims['exp'])}")


def as_date(moment: float) -> str:
    return f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%dT%H:%M:%SZ}" if moment < 2**37 else str(moment)


def parse_token(text: bytes) -> Token:
    parts = text.split(b".", 3)
    if len(parts) != 3 or not all(parts):
        raise Refused(Failure.FORMAT)
    header = _read_object(_decode(parts[0], Failure.HEADER_BASE64), Failure.HEADER_JSON)
    if not isinstance(header.get("alg"), str):
        raise Refused(Failure.ALG_TYPE)
    if header["alg"] not in ALGORITHMS:
        raise Refused(Failure.ALG_UNKNOWN)
    if not isinstance(header.get("kid", ""), str):
        raise Refused(Failure.KID_TYPE)
    claims = _read_claims(_decode(parts[1], Failure.PAYLOAD_BASE64))
    signature = _decode(parts[2], Failure.SIGNATURE_BASE64)
    return Token(header, claims, parts[1], text[: -len(parts[2]) - 1], signature)


def token_with(claims: dict[str, Any]) -> Token:
    """What stands in for a genuine token with these claims."""
    try:
        payload = orjson.dumps(claims)
    except TypeError:
        raise Refused(Failure.PAYLOAD_JSON) from None
    return Token({}, _read_claims(payload), base64.urlsafe_b64encode(payload).rstrip(b"="))


def _decode(part: bytes, failure: Failure) -> bytes:
    bare = part.rstrip(b"=")
    padding = -len(bare) % 4
    if bare.translate(None, _BASE64URL) or padding == 3 or len(part) - len(bare) not in (0, padding):
        raise Refused(failure)
    return base64.urlsafe_b64decode(bare + b"=" * padding)


def _read_object(data: bytes, failure: Failure) -> dict[str, Any]:
    try:
        value = orjson.loads(data)
    except ValueError:
        raise Refused(failure) from None
    if not isinstance(value, dict):
        raise Refused(failure)
    if data.count(b"{") + data.count(b"[") > MAX_DEPTH and _is_too_deep(value):
        raise Refused(failure, f"it nests more than {MAX_DEPTH} levels")
    return value


def _is_too_deep(root: object) -> bool:
    level: list[Any] = [root]
    for _ in range(MAX_DEPTH):
        inner = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        level = [item for item in inner if isinstance(item, dict | list)]
    return bool(level)


def _read_claims(data: bytes) -> dict[str, Any]:
    claims = _read_object(data, Failure.PAYLOAD_JSON)
    for name in ("iss", "sub", "iat", "nbf", "exp", "jti", "aud"):
        if name not in claims:
            continue
        value = claims[name]
        if name in ("iat", "nbf", "exp"):
            is_right = type(value) in (int, float)
            if is_right and not 0 <= value < 2**64:
                raise Refused(Failure[f"{name.upper()}_RANGE"])
        elif name == "aud" and isinstance(value, list):
            is_right = all(isinstance(each, str) for each in value)
        else:
            is_right = isinstance(value, str)
        if not is_right:
            raise Refused(Failure[f"{name.upper()}_TYPE"])
    return claims
