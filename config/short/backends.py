"""`backends`, and the servers that other keys name, as clusters. Also the listener's TLS."""

import ssl
from pathlib import Path
from typing import Any

from yarl import URL

from config.short.form import Backend, BackendTls, Form, Health, Tls
from config.short.marks import At, extension, named
from config.short.shapes import Json, Source, Spot, Text
from config.short.values import Endpoint
from filters.core.reading.addresses import Address, normal_ip
from filters.core.reading.errors import did_you_mean

# Long-lived streams should not meet Envoy's usual circuit breaker of 1,024.
MAX_CALLS = 100_000
_BUNDLES = ("/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem")
_HTTP_OPTIONS = "upstreams.http.v3.HttpProtocolOptions"


class Clusters:
    def __init__(self, form: Form, source: Source) -> None:
        self._source = source
        self.backends = form.backends or {}
        self._are_known = form.backends is not None
        self._others: dict[str, Backend] = {}
        # The backends that serve a filter or traces.
        self.side_servers: set[str] = set()

    def find(self, name: Text) -> Backend | None:
        if self._are_known and name not in self.backends:
            hint = did_you_mean(name, self.backends) or f"; the backends are {', '.join(self.backends)[:200]}"
            self._source.fail(name.spot, f"there is no backend named {name!r}{hint}")
        return self.backends.get(name)

    def grpc_service(self, server: Endpoint | Text) -> Json | None:
        if isinstance(server, Endpoint):
            name = self._add(str(server.address), Backend(spot=server.spot, addresses=(server,)))
            return {"envoy_grpc": {"cluster_name": name, "authority": _authority(server.address)}}
        self.side_servers.add(server)
        if (backend := self.find(server)) is None:
            return None
        if backend.protocol != "grpc":
            self._source.fail(server.spot, f"this needs gRPC, and the backend {server!r} is http1")
        return {"envoy_grpc": {"cluster_name": server, "authority": _own_authority(backend)}}

    def for_url(self, url: URL, spot: Spot) -> str:
        endpoint = Endpoint(Address(url.raw_host or "", url.port or 0), spot)
        tls = BackendTls(spot=spot) if url.scheme == "https" else None
        return self._add(
            str(url.origin()), Backend(spot=spot, addresses=(endpoint,), tls=tls, protocol="http1")
        )

    def expand(self) -> list[At]:
        own = [(name, backend) for name, backend in self.backends.items() if backend is not None]
        return [At(each.spot, self._cluster(name, each)) for name, each in [*own, *self._others.items()]]

    def _add(self, name: str, backend: Backend) -> str:
        while name in self.backends:
            name += "_"
        self._others.setdefault(name, backend)
        return name

    def _cluster(self, name: str, backend: Backend) -> Json:
        has_names = any(_is_name(each.address) for each in backend.addresses)
        if has_names and any(each.address.is_unix for each in backend.addresses):
            self._source.fail(backend.spot, "a backend cannot have both host names and Unix sockets")
        endpoints = [{"endpoint": {"address": address_of(each)}} for each in backend.addresses]
        protocol = "http2_protocol_options" if backend.protocol == "grpc" else "http_protocol_options"
        options = extension(_HTTP_OPTIONS, explicit_http_config={protocol: {}})
        limits = dict.fromkeys(("max_connections", "max_requests", "max_pending_requests"), MAX_CALLS)
        return {
            "name": name,
            "type": "STRICT_DNS" if has_names else "STATIC",
            "dns_lookup_family": "V4_PREFERRED" if has_names else None,
            "lb_policy": backend.balance.upper(),
            "typed_extension_protocol_options": {f"envoy.extensions.{_HTTP_OPTIONS}": options},
            "circuit_breakers": {"thresholds": [limits | {"retry_budget": {"min_retry_concurrency": 100}}]},
            "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": endpoints}]},
            "health_checks": backend.health and [self._health_check(backend, backend.health)],
            "transport_socket": backend.tls and At(backend.tls.spot, self._tls(backend, backend.tls)),
        }

    def _health_check(self, backend: Backend, health: Health) -> At:
        check: Json = {"timeout": "2s", "healthy_threshold": 1, "unhealthy_threshold": 2}
        check |= {"interval": health.interval, "no_traffic_interval": health.interval}
        if backend.protocol == "grpc" and health.path is None:
            check["grpc_health_check"] = {
                "service_name": health.service,
                "authority": _own_authority(backend),
            }
            return At(health.spot, check)
        if health.service is not None:
            self._source.fail(health.service.spot, "a check by HTTP takes a path, and no service")
        codec = "HTTP2" if backend.protocol == "grpc" else None
        request = {"path": health.path or "/", "host": _own_authority(backend), "codec_client_type": codec}
        return At(health.spot, check | {"http_health_check": request})

    def _tls(self, backend: Backend, tls: BackendTls) -> Json | None:
        hosts = [each.address.host for each in backend.addresses if not each.address.is_unix]
        names = [tls.server_name] if tls.server_name else list(dict.fromkeys(hosts))
        if ("cert" in tls.spots) != ("key" in tls.spots):
            self._source.fail(tls.spot, "a client certificate needs both cert and key")
        if not names:
            self._source.fail(tls.spot, "TLS on a Unix socket needs a server_name")
        if (authorities := tls.ca or _system_authorities()) is None:
            self._source.fail(tls.spot, "this system's authorities were not found; set SSL_CERT_FILE")
            return None
        accepted = [
            {"san_type": "IP_ADDRESS" if normal_ip(n) else "DNS", "matcher": {"exact": normal_ip(n) or n}}
            for n in names
        ]
        common = {
            "alpn_protocols": ["h2" if backend.protocol == "grpc" else "http/1.1"],
            "tls_params": {"tls_maximum_protocol_version": "TLSv1_3"},
            "tls_certificates": [_certificate(tls.cert, tls.key)] if tls.cert and tls.key else None,
            "validation_context": {
                "trusted_ca": {"filename": authorities},
                "match_typed_subject_alt_names": accepted,
            },
        }
        sni: Json = {}
        if not all(map(normal_ip, names)):
            sni = {"sni": names[0]} if len(names) == 1 else {"auto_host_sni": True}
        return _tls_socket("UpstreamTlsContext", common_tls_context=common, **sni)


def listener_tls(tls: Tls) -> At:
    common = {
        "alpn_protocols": ["h2", "http/1.1"],
        "tls_certificates": [_certificate(tls.cert, tls.key)],
        "validation_context": tls.client_ca and {"trusted_ca": {"filename": tls.client_ca}},
    }
    demand = True if tls.client_ca else None
    socket = _tls_socket("DownstreamTlsContext", common_tls_context=common, require_client_certificate=demand)
    return At(tls.spot, socket)


def address_of(endpoint: Endpoint) -> At:
    host, port, is_unix = endpoint.address
    address = (
        {"pipe": {"path": host}} if is_unix else {"socket_address": {"address": host, "port_value": port}}
    )
    return At(endpoint.spot, address)


def _tls_socket(kind: str, **fields: Any) -> Json:
    return named("envoy.transport_sockets.tls", extension(f"transport_sockets.tls.v3.{kind}", **fields))


def _certificate(cert: Text, key: Text) -> Json:
    return {
        "certificate_chain": At(cert.spot, {"filename": cert}),
        "private_key": At(key.spot, {"filename": key}),
    }


def _system_authorities() -> str | None:
    return ssl.get_default_verify_paths().cafile or next((p for p in _BUNDLES if Path(p).is_file()), None)


def _is_name(address: Address) -> bool:
    return not address.is_unix and normal_ip(address.host) is None


def _authority(address: Address) -> str:
    return "localhost" if address.is_unix else str(address)


def _own_authority(backend: Backend) -> str:
    """For the calls that the proxy itself makes."""
    return (backend.tls and backend.tls.server_name) or _authority(backend.addresses[0].address)
