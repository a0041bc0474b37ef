"""The cluster that stands for a `google_grpc` target."""

import hashlib

from envoy.config.cluster.v3.cluster_pb2 import Cluster
from envoy.config.core.v3.grpc_service_pb2 import GrpcService
from envoy.extensions.transport_sockets.tls.v3.common_pb2 import SubjectAltNameMatcher
from envoy.extensions.transport_sockets.tls.v3.tls_pb2 import UpstreamTlsContext

from filters.core.reading.addresses import Address, normal_ip, split_host_and_port
from filters.core.reading.errors import Where

OWN_CLUSTER_PREFIX = "google_grpc/"
# gRPC's own client has no circuit breakers, and no field could raise them. `--max-calls` bounds the calls.
_NO_LIMIT = (1 << 31) - 1

_Google = GrpcService.GoogleGrpc


def cluster_for(google: _Google, where: Where) -> tuple[Cluster, str]:
    """The cluster, and the authority of its calls."""
    digest = hashlib.sha256(google.SerializeToString(deterministic=True)).hexdigest()[:8]
    cluster = Cluster(name=f"{OWN_CLUSTER_PREFIX}{google.target_uri}/{digest}")
    cluster.http2_protocol_options.SetInParent()
    limits = cluster.circuit_breakers.thresholds.add()
    limits.max_requests.value = limits.max_pending_requests.value = _NO_LIMIT
    cluster.load_assignment.cluster_name = cluster.name
    endpoint = cluster.load_assignment.endpoints.add().lb_endpoints.add().endpoint

    target: str = google.target_uri
    scheme, _, rest = target.partition(":")
    if scheme in ("unix", "unix-abstract"):
        endpoint.address.pipe.path = rest.removeprefix("//") if scheme == "unix" else f"@{rest}"
        host = authority = "localhost"
    else:
        # As in gRPC, calls go to the first address that takes a connection.
        is_list = scheme in ("ipv4", "ipv6")
        names = rest.split(",") if is_list else [target.removeprefix("dns:///").removeprefix("dns:")]
        servers = [_server(name, where / "target_uri") for name in names]
        for at, server in enumerate(servers):
            address = (endpoint.additional_addresses.add() if at else endpoint).address.socket_address
            address.address, address.port_value = server.host, server.port
        host, authority = servers[0].host, names[0]
        if not normal_ip(host):
            cluster.type = Cluster.LOGICAL_DNS
            cluster.dns_lookup_family = Cluster.ALL
    if google.channel_credentials.HasField("ssl_credentials"):
        cluster.transport_socket.name = "envoy.transport_sockets.tls"
        cluster.transport_socket.typed_config.Pack(_tls(google.channel_credentials.ssl_credentials, host))
    return cluster, authority


def _server(name: str, where: Where) -> Address:
    has_port = ":" in name and not name.endswith("]")
    server = split_host_and_port(name if has_port else f"{name}:443")
    if server is None or not server.port:
        raise where.error("expected HOST:PORT, dns:///HOST:PORT or unix:PATH")
    return server


def _tls(credentials: _Google.SslCredentials, host: str) -> UpstreamTlsContext:
    """As gRPC does, this verifies the host name, against the system's roots unless others are given."""
    tls = UpstreamTlsContext(sni="" if normal_ip(host) else host)
    validation = tls.common_tls_context.validation_context
    if credentials.HasField("root_certs"):
        validation.trusted_ca.CopyFrom(credentials.root_certs)
    else:
        validation.system_root_certs.SetInParent()
    san_type = SubjectAltNameMatcher.IP_ADDRESS if normal_ip(host) else SubjectAltNameMatcher.DNS
    validation.match_typed_subject_alt_names.add(san_type=san_type).matcher.exact = host
    if credentials.HasField("cert_chain") or credentials.HasField("private_key"):
        tls.common_tls_context.tls_certificates.add(
            certificate_chain=credentials.cert_chain, private_key=credentials.private_key
        )
    return tls
