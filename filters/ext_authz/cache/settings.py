"""Reading the `value` of `matchgate.CachedAuthz`."""

import re
from dataclasses import dataclass
from typing import Any

from envoy.extensions.filters.http.ext_authz.v3.ext_authz_pb2 import ExtAuthz
from google.protobuf import json_format

from filters.cel.expression import Expression, compile_text
from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.chain.api import BuildContext
from filters.core.reading.errors import Problems, Where, did_you_mean
from filters.ext_authz import filter as ext_authz
from filters.ext_authz.cache.store import Limits
from filters.ext_authz.settings import FIELDS

DEFAULT_MAX_ENTRIES = 10_000
DEFAULT_MAX_BYTES = 16 << 20
MAX_KEY_EXPRESSIONS = 32
NO_BODY = "a verdict that depends on the body cannot be cached"

_KEYS = ("ext_authz", "key", "ttl", "denied_ttl", "max_entries", "max_bytes")
_DURATION = re.compile(r"[0-9]{1,9}(\.[0-9]{1,9})?s")
# These describe the call, not who makes it, so they cannot be the credential.
_IMPERSONAL_HEADER = re.compile(rb":.*|grpc-.*|content-type|te|user-agent|x-forwarded-proto")
_PEER_IDENTITY = re.compile(r"source\.address|connection\.\w*peer_certificate\w*")


@dataclass(frozen=True, slots=True)
class CacheSettings:
    authz: ext_authz.ExtAuthzFilter
    key: tuple[Expression, ...]
    limits: Limits


def read_settings(value: dict[str, Any], where: Where, context: BuildContext) -> CacheSettings:
    problems = Problems()
    for name in sorted(value.keys() - _KEYS):
        problems.add((where / name).error(f"unknown key{did_you_mean(name, _KEYS)}"))
    with problems:
        authz = _read_ext_authz(value.get("ext_authz"), where / "ext_authz", context)
    with problems:
        key = _read_key(value.get("key"), where / "key", context)
    with problems:
        ttl = _read_duration(value.get("ttl"), where / "ttl")
        if not ttl:
            raise (where / "ttl").error("this must be above zero")
        denied_ttl = _read_duration(value.get("denied_ttl", value["ttl"]), where / "denied_ttl")
    with problems:
        max_entries = _read_count(value.get("max_entries", DEFAULT_MAX_ENTRIES), where / "max_entries")
    with problems:
        max_bytes = _read_count(value.get("max_bytes", DEFAULT_MAX_BYTES), where / "max_bytes")
    problems.raise_if_any()
    return CacheSettings(authz, key, Limits(ttl, denied_ttl, max_entries, max_bytes))


def _read_ext_authz(fields: Any, where: Where, context: BuildContext) -> ext_authz.ExtAuthzFilter:
    if not isinstance(fields, dict):
        raise where.error("the fields of an ExtAuthz config are required here")
    if str(fields.get("@type")).rpartition("/")[2] == ExtAuthz.DESCRIPTOR.full_name:
        fields = {name: field for name, field in fields.items() if name != "@type"}
    try:
        config = json_format.ParseDict(fields, ExtAuthz())
    except (json_format.Error, ValueError, TypeError) as error:
        raise where.error(str(error).partition("\n")[0]) from None
    if config.HasField("with_request_body"):
        raise (where / "with_request_body").error(NO_BODY)
    FIELDS.check(config, where)
    return ext_authz.build(config, where, context)


def _read_key(texts: Any, where: Where, context: BuildContext) -> tuple[Expression, ...]:
    if not isinstance(texts, list) or not 1 <= len(texts) <= MAX_KEY_EXPRESSIONS:
        raise where.error(f"a list of 1 to {MAX_KEY_EXPRESSIONS} CEL expressions is required")
    problems = Problems()
    key = []
    for at, text in enumerate(texts):
        with problems:
            if not isinstance(text, str):
                raise (where / at).error("this must be a CEL expression, as a string")
            key.append(compile_text(text, where / at, context.options, result="string"))
    problems.raise_if_any()
    if not any(map(_reads_credential, key)):
        raise where.error(
            "the key must read the credential, or all callers would share one verdict: name a header, as in "
            "request.headers['authorization'], or the peer, as in connection.uri_san_peer_certificate"
        )
    return tuple(key)


def _reads_credential(expression: Expression) -> bool:
    if not all(map(_IMPERSONAL_HEADER.fullmatch, expression.headers or ())):
        return True
    return any(map(_PEER_IDENTITY.fullmatch, expression.inputs(Call(Headers.of()))))


def _read_duration(text: Any, where: Where) -> float:
    if not isinstance(text, str) or not _DURATION.fullmatch(text):
        raise where.error("a duration such as 30s or 0.5s is required")
    return float(text[:-1])


def _read_count(number: Any, where: Where) -> int:
    if type(number) not in (int, float) or number < 1 or number % 1:
        raise where.error("this must be a whole number above zero")
    return int(number)
