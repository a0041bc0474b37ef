"""HTTP Basic authentication (RFC 7617) against an htpasswd file."""

import base64
import hashlib
import hmac
import re
from dataclasses import dataclass, replace

from envoy.config.core.v3.base_pb2 import DataSource
from envoy.extensions.filters.http.basic_auth.v3 import basic_auth_pb2 as pb

from filters.core.base.call import Call
from filters.core.base.credentials import InHeader, challenge
from filters.core.base.headers import is_valid_value
from filters.core.base.metrics import Counter
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.explanation import reply_step
from filters.core.reading import data_source
from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_own_header_name
from filters.core.reading.values import required

_ENTRY = re.compile(rb"([^:]+):\{SHA\}([A-Za-z0-9+/]{27}=)")


@dataclass(frozen=True, eq=False, repr=False)
class BasicAuthFilter(Filter):
    digests: dict[bytes, bytes]  # by user
    place: InHeader
    user_header: bytes
    counters: dict[str, Counter]

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter:
        if not route.overrides:
            return self
        override = route.overrides[-1]
        users = required(override.as_type(pb.BasicAuthPerRoute), "users", override.where)
        return replace(self, digests=_read_users(users, override.where / "users", context))

    def on_request_headers(self, call: Exchange) -> Verdict:
        refusal = self._admit(call)
        self.counters["allowed" if refusal is None else "denied"].value += 1
        return refusal

    def explain(self, call: Call) -> list[Step]:
        refusal = self._admit(call)
        return [Step("note", "the user and password are right") if refusal is None else reply_step(refusal)]

    def describe(self) -> list[Step]:
        return [Step("note", f"users: {len(self.digests)}, from {self.place}")]

    def _admit(self, call: Call) -> Reply | None:
        headers = call.request_headers
        value = self.place.find(headers)
        if value is None:
            return _refusal(call, "Missing username and password", "no_credential")
        if not value.startswith(b"Basic "):
            return _refusal(call, "Expected 'Basic' authentication scheme", "invalid_scheme")
        user, colon, password = _decode(value.removeprefix(b"Basic ")).partition(b":")
        if not colon:
            return _refusal(call, "Invalid basic credential format", "invalid_format")
        if not hmac.compare_digest(hashlib.sha1(password).digest(), self.digests.get(user, bytes(20))):
            return _refusal(call, "Invalid username/password combination", "invalid_credential")
        self.place.keep(headers, 1)
        if self.user_header:
            headers.set(self.user_header, user)
        return None


def _decode(text: bytes) -> bytes:
    bare = text.rstrip(b"=")
    try:
        return base64.b64decode(bare + b"=" * (-len(bare) % 4), validate=True)
    except ValueError:
        return b""


def _refusal(call: Call, text: str, reason: str) -> Reply:
    headers = ((b"www-authenticate", challenge(b"Basic", call.request_headers), False),)
    body = f"User authentication failed. {text}.".encode()
    return Reply(401, body, f"{reason}_for_basic_auth", headers=headers)


def _read_users(source: DataSource, where: Where, context: BuildContext) -> dict[bytes, bytes]:
    digests = {}
    lines = data_source.read_watched(source, where, context.needs.watch_file).splitlines()
    for number, line in enumerate(map(bytes.strip, lines), 1):
        if not line or line.startswith(b"#"):
            continue
        entry = _ENTRY.fullmatch(line)
        if entry is None or not is_valid_value(entry[1]):
            raise where.error(
                f"line {number} is not of the form user:{{SHA}}digest, which htpasswd -s writes"
            )
        if entry[1] in digests:
            raise where.error(f"the user of line {number} is listed twice")
        digests[entry[1]] = base64.b64decode(entry[2])
    return digests


def _build(config: pb.BasicAuth, where: Where, context: BuildContext) -> Filter:
    source = config.authentication_header or "authorization"
    forwarded = config.forward_username_header
    return BasicAuthFilter(
        _read_users(config.users, where / "users", context) if config.HasField("users") else {},
        InHeader(read_own_header_name(source, where / "authentication_header")),
        read_own_header_name(forwarded, where / "forward_username_header") if forwarded else b"",
        context.outcomes("matchgate_basic_auth_total", "Calls judged by a password.", "allowed denied"),
    )


FILTER_TYPE = FilterType(
    "envoy.filters.http.basic_auth",
    pb.BasicAuth,
    _build,
    Fields(
        {pb.BasicAuth: "users forward_username_header authentication_header", pb.BasicAuthPerRoute: "users"},
        data_source.FIELDS,
    ),
    (pb.BasicAuthPerRoute,),
)
