"""A short file as a bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from operator import add

from config.short.backends import Clusters, address_of, listener_tls
from config.short.form import Form, Route, Web
from config.short.log import access_log
from config.short.marks import At, extension, named, typed
from config.short.patterns import as_regex
from config.short.protos import Protos
from config.short.routes import expand_route, routes_of
from config.short.rules import Rule
from config.short.shapes import Json, Source, Text
from config.short.values import Endpoint
from config.short.verbs import Filters
from filters.core.reading.addresses import Address

LISTENER = "main"
CONNECT_JSON = "envoy.filters.http.connect_json"
# For the regexes that patterns become. Envoy's 100 is less than one long method name needs.
MAX_REGEX_SIZE = 10_000

_USUAL_ADDRESS = Address("127.0.0.1", 10000)
_MAX_MIXED_MARKS = 4  # each doubles the spellings of a header's name
_CORS = "envoy.filters.http.cors"


@dataclass(frozen=True, slots=True)
class Expansion:
    bootstrap: Json
    routes: tuple[Route, ...]


def expand(
    form: Form,
    rules: list[Rule],
    protos: Protos | None,
    source: Source,
    for_envoy: bool,
    read_keys: Callable[[Text], Json],
) -> Expansion:
    clusters = Clusters(form, source)
    filters = Filters(form, source, clusters, protos, for_envoy, read_keys)
    chain = _web_filters(form, form.web, protos, source) if form.web else []
    if form.web and protos is not None and not for_envoy:
        schema = {"descriptor_set_base64": protos.encoded}
        codec = typed("xds.type.v3.TypedStruct", type_url="matchgate.ConnectJson", value=schema)
        chain.append(At(form.web.spot, named(CONNECT_JSON, codec)))
    chain += [each for rule in rules for each in filters.expand(rule)]
    tracing = form.trace and _tracing(form, clusters.grpc_service(form.trace))
    routes = routes_of(form, clusters, source)
    host = {
        "name": "all",
        "domains": ["*"],
        "routes": [each for route in routes for each in expand_route(route, clusters, protos, source)],
        "typed_per_filter_config": {_CORS: _cors(form.web)} if form.web and form.web.origins else None,
        "request_headers_to_remove": list(dict.fromkeys(filters.inner_headers)),
    }
    # Envoy's table of methods has no bound, so any client could fill its memory.
    stats = _http_filter("grpc_stats", "FilterConfig", stats_for_all_methods=not for_envoy)
    manager = extension(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix=LISTENER,
        stream_idle_timeout="0s",
        # So that a client can neither name its own address nor respell a path to get past a rule.
        use_remote_address=True,
        normalize_path=True,
        merge_slashes=True,
        path_with_escaped_slashes_action="REJECT_REQUEST",
        early_header_mutation_extensions=_removal(filters.own_headers, form),
        http_filters=[*chain, stats, _http_filter("router", "Router")],
        route_config={"name": LISTENER, "virtual_hosts": [host]},
        local_reply_config={"mappers": filters.reply_mappers} if filters.reply_mappers else None,
        access_log=form.log and [access_log(form.log, form, rules, for_envoy)],
        tracing=tracing,
    )
    listen = form.listen or Endpoint(_USUAL_ADDRESS, form.spot)
    listener = {
        "name": LISTENER,
        "address": address_of(listen),
        # Without it Envoy does not learn the server name, which conditions can read.
        "listener_filters": [_tls_inspector()] if form.tls else None,
        "filter_chains": [
            {
                "filters": [named("envoy.filters.network.http_connection_manager", manager)],
                "transport_socket": form.tls and listener_tls(form.tls),
            }
        ],
    }
    _refuse_loops(form, listen, source)
    layer = {"name": "short", "static_layer": {"re2.max_program_size.error_level": MAX_REGEX_SIZE}}
    bootstrap = {
        "admin": form.admin and At(form.admin.spot, {"address": address_of(form.admin)}),
        "static_resources": {"listeners": [At(listen.spot, listener)], "clusters": clusters.expand()},
        "layered_runtime": {"layers": [layer]},
    }
    return Expansion(bootstrap, routes)


def _refuse_loops(form: Form, listen: Endpoint, source: Source) -> None:
    for backend in filter(None, (form.backends or {}).values()):
        for endpoint in backend.addresses:
            if endpoint.address == listen.address:
                source.fail(endpoint.spot, "the proxy would call itself: this is where it listens")


def _tls_inspector() -> Json:
    inspector = extension("filters.listener.tls_inspector.v3.TlsInspector")
    return named("envoy.filters.listener.tls_inspector", inspector)


def _http_filter(package: str, message: str, **fields: object) -> Json:
    config = extension(f"filters.http.{package}.v3.{message}", **fields)
    return named(f"envoy.filters.http.{package}", config)


def _web_filters(form: Form, web: Web, protos: Protos | None, source: Source) -> list[At]:
    filters = [_http_filter("cors", "Cors")] if web.origins else []
    filters += _http_filter("grpc_web", "GrpcWeb"), _http_filter("connect_grpc_bridge", "FilterConfig")
    if web.json and "schema" not in form.spots:
        source.fail(web.spot_of("json"), "transcoding JSON needs a schema: add `schema: FILE` at the top")
    elif web.json and protos is not None:
        settings = {"proto_descriptor_bin": protos.encoded, "services": protos.services, "auto_mapping": True}
        settings["convert_grpc_status"] = True
        settings["request_validation_options"] = {
            # By default the body could name another resource than the URL does,
            "reject_binding_body_field_collisions": True,
            # and a misspelt parameter would send the request to the backend as it is.
            "reject_unknown_query_parameters": True,
        }
        filters.append(_http_filter("grpc_json_transcoder", "GrpcJsonTranscoder", **settings))
    return [At(web.spot, each) for each in filters]


def _cors(web: Web) -> At:
    origins = [
        {"safe_regex": {"regex": as_regex(origin, "[^/]*")}}
        if "*" in origin and origin != "*"
        else {"exact": origin}
        for origin in web.origins
    ]
    policy = extension(
        "filters.http.cors.v3.CorsPolicy",
        allow_origin_string_match=origins,
        allow_methods="*",
        allow_headers="*",
        expose_headers="grpc-status,grpc-message,grpc-status-details-bin,*",
        max_age="7200",
    )
    return At(web.spot_of("origins"), policy)


def _removal(headers: list[str], form: Form) -> list[Json] | None:
    """A client must not send a claim's header itself, on a call that the jwt entry skips."""
    if not headers:
        return None
    if any(backend and backend.protocol == "http1" for backend in (form.backends or {}).values()):
        headers = [twin for name in headers for twin in _read_alike(name)]
    mutations = [{"remove": name} for name in dict.fromkeys(headers)]
    config = extension("http.early_header_mutation.header_mutation.v3.HeaderMutation", mutations=mutations)
    return [named("claims", config)]


def _read_alike(name: str) -> list[str]:
    """WSGI and PHP cannot tell `x_user` from `x-user`."""
    first, *words = name.replace("_", "-").split("-")
    marks = (
        product("-_", repeat=len(words))
        if len(words) <= _MAX_MIXED_MARKS
        else ("-" * len(words), "_" * len(words))
    )
    return [name, *(first + "".join(map(add, each, words)) for each in marks)]


def _tracing(form: Form, service: Json | None) -> At | None:
    config = typed(
        "envoy.config.trace.v3.OpenTelemetryConfig", grpc_service=service, service_name="matchgate"
    )
    provider = named("envoy.tracers.opentelemetry", config)
    return None if service is None else At(form.spot_of("trace"), {"provider": provider})
