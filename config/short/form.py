"""The keys of a short file."""

# `key` makes a dataclass field.
# ruff: noqa: RUF009

from collections.abc import Mapping
from dataclasses import dataclass

from yarl import URL

from config.short import values as v
from config.short.shapes import (
    AnyMapping,
    Either,
    Json,
    ListOf,
    MapOf,
    Record,
    Text,
    Verbatim,
    Written,
    key,
)
from config.short.values import Endpoint, Rate

VERBS = ("jwt", "deny", "limit", "quota", "authz", "process", "python", "envoy")
# The keys of an entry that only some verbs take.
VERBS_OF_OPTION = {
    "per": ("limit", "quota"),
    "burst": ("limit",),
    "domain": ("quota",),
    "timeout": ("authz", "process"),
    "settings": ("python",),
}
_METHOD_HELP = "A full method name, in which * stands for any text, or a list of them."


def _switch(kind: type[Written]) -> Either:
    """`true` stands for a mapping with every default."""
    return Either(Record(kind), v.BOOLEAN, lambda is_on, spot: kind(spot=spot) if is_on else None)


@dataclass(frozen=True, kw_only=True)
class Tls(Written):
    cert: Text = key(v.FILE, "The certificate chain, in PEM.")
    client_ca: Text | None = key(v.FILE, "Demands client certificates from these authorities.", None)
    key: Text = key(v.FILE, "The private key, in PEM.")


@dataclass(frozen=True, kw_only=True)
class Web(Written):
    origins: tuple[Text, ...] = key(ListOf(v.ORIGIN), "The pages that may call. * stands for any text.", ())
    json: bool = key(v.BOOLEAN, "Transcodes JSON, by the schema.", False)


@dataclass(frozen=True, kw_only=True)
class BackendTls(Written):
    ca: Text | None = key(v.FILE, "The authorities to trust, in place of the system's.", None)
    server_name: Text | None = key(v.HOST, "The name to ask for and demand, in place of the host's.", None)
    cert: Text | None = key(v.FILE, "A client certificate, in PEM.", None)
    key: Text | None = key(v.FILE, "Its private key.", None)


@dataclass(frozen=True, kw_only=True)
class Health(Written):
    service: Text | None = key(v.TEXT, "The service to ask grpc.health.v1 about.", None)
    path: Text | None = key(v.PREFIX, "The path to GET in place of that. For http1 it is / by default.", None)
    interval: str = key(v.DURATION, "The time between checks.", "5s")


@dataclass(frozen=True, kw_only=True)
class Backend(Written):
    addresses: tuple[Endpoint, ...] = key(ListOf(v.ADDRESS), "HOST:PORT or unix:PATH, or a list of them.")
    tls: BackendTls | None = key(_switch(BackendTls), "Connects by TLS, and verifies the name.", None)
    balance: str = key(
        v.one_of("round_robin", "least_request", "random"), "How an address is picked.", "round_robin"
    )
    health: Health | None = key(_switch(Health), "Calls only the addresses that pass a check.", None)
    protocol: str = key(v.one_of("grpc", "http1"), "http1 passes WebSockets too.", "grpc")


@dataclass(frozen=True, kw_only=True)
class Route(Written):
    name: Text | None = key(v.NAME, "What explanations and the admin page call it.", None)
    method: tuple[Text, ...] = key(ListOf(v.METHOD), _METHOD_HELP, ())
    path: Text | None = key(v.PREFIX, "A prefix of the path.", None)
    host: tuple[Text, ...] = key(ListOf(v.HOST), "The host, without the port. * stands for any text.", ())
    headers: Mapping[Text, Text | None] | None = key(
        MapOf(v.TEXT, "header names with their values"), "Headers, each with its exact value.", None
    )
    timeout: str | None = key(v.DURATION, "The longest that a call may last.", None)
    retry: int = key(v.count(0, 10), "How often a call that finds its backend unavailable is retried.", 0)
    to: Mapping[Text, int | None] = key(
        Either(MapOf(v.count(0, 1_000_000), "backends with weights"), v.NAME, lambda name, _: {name: 1}),
        "A backend, or a map of backends to weights.",
    )


@dataclass(frozen=True, kw_only=True)
class Issuer(Written):
    issuer: tuple[Text, ...] = key(ListOf(v.TEXT), "What the token's iss must be.")
    audience: tuple[Text, ...] = key(ListOf(v.TEXT), "What its aud must hold: one of these.", ())
    jwks: Text | URL = key(v.KEYS, "The issuer's keys: a file or a URL.")
    optional: bool = key(v.BOOLEAN, "Lets a call without a token pass. A bad token is still refused.", False)
    forward: bool = key(v.BOOLEAN, "Whether the backend gets the token.", True)
    headers: Mapping[Text, Text | None] | None = key(
        MapOf(v.TEXT, "header names with claims"),
        "Headers to set, each with the claim that it carries.",
        None,
    )


@dataclass(frozen=True, kw_only=True)
class Entry(Written):
    jwt: tuple[Issuer, ...] = key(ListOf(Record(Issuer)), "Demands a valid bearer token.", ())
    deny: Text | None = key(v.TEXT, "Refuses the call, with this text.", None)
    limit: Rate | None = key(v.RATE, "Calls per second, minute, hour or day.", None)
    quota: Endpoint | Text | None = key(v.SERVER, "The RLQS server that sets a fleet's limits.", None)
    authz: Endpoint | Text | None = key(v.SERVER, "The ext_authz server to ask, over gRPC.", None)
    process: Endpoint | Text | None = key(v.SERVER, "The ext_proc server that sees the headers.", None)
    python: Text | None = key(v.NAME, "A Python filter, as --filter registered it.", None)
    envoy: Verbatim | None = key(AnyMapping(), 'Any filter\'s typed_config, with its "@type".', None)
    name: Text | None = key(v.NAME, "What logs, metrics and explanations call it.", None)
    method: tuple[Text, ...] = key(ListOf(v.METHOD), _METHOD_HELP, ())
    when: Text | None = key(v.CEL, "CEL. The entry is skipped if this is false.", None)
    unless: Text | None = key(v.CEL, "CEL. The entry is skipped if this is true.", None)
    per: tuple[Text, ...] = key(ListOf(v.CEL), "CEL, or a list of it: a bucket for each value.", ())
    burst: int | None = key(v.count(1), "The calls that a full bucket holds.", None)
    domain: str = key(v.NAME, "The domain to tell the quota server.", "matchgate")
    timeout: str = key(v.DURATION, "How long to wait for the server's answer.", "2s")
    settings: Verbatim | None = key(AnyMapping(), "The Python filter's settings.", None)

    @property
    def verb(self) -> str:
        """Empty if it could not be read."""
        return next((verb for verb in VERBS if getattr(self, verb)), "")


_BACKEND = Either(Record(Backend), ListOf(v.ADDRESS), lambda found, spot: Backend(spot=spot, addresses=found))


@dataclass(frozen=True, kw_only=True)
class Form(Written):
    matchgate: int = key(v.FORM_VERSION, "A short file starts with `matchgate: 1`.", v.VERSION, required=True)
    listen: Endpoint | None = key(v.OWN_ADDRESS, "Where to listen; 127.0.0.1:10000 by default.", None)
    admin: Endpoint | None = key(v.OWN_ADDRESS, "Where the admin server listens.", None)
    tls: Tls | None = key(Record(Tls), "Serves TLS. The files rotate without a restart.", None)
    web: Web | None = key(_switch(Web), "Turns on gRPC-Web and Connect.", None)
    schema: tuple[Text, ...] = key(ListOf(v.FILE), "A descriptor set, or .proto files.", ())
    proto_path: tuple[Text, ...] = key(ListOf(v.FILE), "The folders that .proto imports start at.", ())
    backends: Mapping[Text, Backend | None] | None = key(
        MapOf(_BACKEND, "names with addresses"), "Names, each with its addresses.", None, required=True
    )
    routes: tuple[Route, ...] = key(ListOf(Record(Route), may_be_empty=True), "The first match wins.", ())
    filters: tuple[Entry, ...] = key(
        ListOf(Record(Entry, VERBS), may_be_empty=True), "What a call meets, in order.", ()
    )
    log: Text | None = key(v.LOG, "An access log of JSON lines: stdout, stderr or a path.", None)
    trace: Endpoint | Text | None = key(v.SERVER, "The OTLP server that gets traces, over gRPC.", None)

    @property
    def routed_headers(self) -> set[str]:
        """A filter that may set one of these has the route chosen again."""
        return {name.lower() for route in self.routes for name in route.headers or ()}


FORM = Record(Form)


def json_schema() -> Json:
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Matchgate's short file",
        **FORM.schema(),
    }
