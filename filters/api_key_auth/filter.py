"""API keys: finds a request's key, and the client that it belongs to."""

import hashlib
from dataclasses import dataclass, field, replace

from envoy.extensions.filters.http.api_key_auth.v3 import api_key_auth_pb2 as pb

from filters.core.base.call import Call
from filters.core.base.credentials import InCookie, InHeader, InQuery, Place
from filters.core.base.headers import is_valid_value
from filters.core.base.metrics import Counter
from filters.core.base.verdict import Reply, Verdict
from filters.core.chain.api import BuildContext, Filter, FilterType, RouteSettings, Step
from filters.core.chain.exchange import Exchange
from filters.core.chain.explanation import reply_step
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_own_header_name
from filters.core.reading.values import required

_NO_KEY = Reply(401, b"Client authentication failed.", "missing_api_key")
_UNKNOWN_KEY = replace(_NO_KEY, reason="unknown_api_key")
_FORBIDDEN = Reply(403, b"Client is forbidden.", "client_not_allowed")
_OUTCOMES = {401: "unauthorized", 403: "forbidden"}


@dataclass(frozen=True, eq=False, repr=False)
class ApiKeyFilter(Filter):
    counters: dict[str, Counter]
    # By the key's digest, so that the time of a look-up says nothing of a key.
    clients: dict[bytes, str] = field(default_factory=dict)
    places: tuple[Place, ...] = ()
    allowed: frozenset[str] = frozenset()
    client_header: bytes = b""
    hides_key: bool = False
    query_credentials: frozenset[bytes] = frozenset()

    def for_route(self, route: RouteSettings, context: BuildContext) -> Filter:
        if not route.overrides:
            return self
        config = route.overrides[-1].as_type(pb.ApiKeyAuthPerRoute)
        merged = self.overridden_by(config, route.overrides[-1].where)
        return replace(merged, allowed=frozenset(config.allowed_clients))

    def overridden_by(self, config: pb.ApiKeyAuth | pb.ApiKeyAuthPerRoute, where: Where) -> "ApiKeyFilter":
        merged = replace(
            self,
            clients=_read_clients(config, where / "credentials") or self.clients,
            places=tuple(read_each(config.key_sources, where / "key_sources", _read_place)) or self.places,
        )
        names = frozenset(place.name for place in merged.places if isinstance(place, InQuery))
        merged = replace(merged, query_credentials=names)
        if not config.HasField("forwarding"):
            return merged
        name = config.forwarding.header
        header = read_own_header_name(name, where / "forwarding" / "header") if name else b""
        return replace(merged, client_header=header, hides_key=config.forwarding.hide_credentials)

    def on_request_headers(self, call: Exchange) -> Verdict:
        refusal = self._admit(call)
        self.counters["allowed" if refusal is None else _OUTCOMES[refusal.http_status]].value += 1
        return refusal

    def explain(self, call: Call) -> list[Step]:
        refusal = self._admit(call)
        return [Step("note", "the key is an allowed client's") if refusal is None else reply_step(refusal)]

    def describe(self) -> list[Step]:
        return [Step("note", f"keys: {len(self.clients)}, from {' or '.join(map(str, self.places))}")]

    def _admit(self, call: Call) -> Reply | None:
        headers = call.request_headers
        for place in self.places:
            if key := place.find(place.holder(call)):
                break
        else:
            return _NO_KEY
        key = key.removeprefix(b"Bearer ") if isinstance(place, InHeader) else key
        client = self.clients.get(hashlib.sha256(key).digest())
        if client is None:
            return _UNKNOWN_KEY
        if self.allowed and client not in self.allowed:
            return _FORBIDDEN
        if self.hides_key:
            for each in self.places:
                each.take_out(call, 0)
        if self.client_header:
            headers.set(self.client_header, client)
        return None


def _read_clients(config: pb.ApiKeyAuth | pb.ApiKeyAuthPerRoute, where: Where) -> dict[bytes, str]:
    clients = {}
    for at, credential in enumerate(config.credentials):
        digest = hashlib.sha256(required(credential, "key", where / at).encode()).digest()
        if digest in clients:
            raise (where / at / "key").error("an earlier credential has this key")
        clients[digest] = required(credential, "client", where / at)
        if not is_valid_value(credential.client.encode()):
            raise (where / at / "client").error("this holds a control character")
    return clients


def _read_place(source: pb.KeySource, where: Where) -> Place:
    if source.header:
        return InHeader(read_own_header_name(source.header, where / "header"))
    if not (source.query or source.cookie):
        raise where.error("one of header, query and cookie is required")
    return InQuery(source.query.encode()) if source.query else InCookie(source.cookie.encode())


def _build(config: pb.ApiKeyAuth, where: Where, context: BuildContext) -> Filter:
    outcomes = "allowed unauthorized forbidden"
    counters = context.outcomes("matchgate_api_key_auth_total", "Calls judged by an API key.", outcomes)
    return ApiKeyFilter(counters).overridden_by(config, where)


FILTER_TYPE = FilterType(
    "envoy.filters.http.api_key_auth",
    pb.ApiKeyAuth,
    _build,
    Fields(
        {
            pb.ApiKeyAuth: "credentials key_sources forwarding",
            pb.ApiKeyAuthPerRoute: "credentials key_sources allowed_clients forwarding",
            pb.Credential: "key client",
            pb.KeySource: "header query cookie",
            pb.Forwarding: "header hide_credentials",
        }
    ),
    (pb.ApiKeyAuthPerRoute,),
)
