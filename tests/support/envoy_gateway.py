"""What Envoy Gateway gives a proxy for a GRPCRoute, all on loopback: files, flags and resources."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from tests.support import configs
from tests.support.certificates import Pki, inline, san
from tests.support.configs import extension, typed
from tests.support.waiting import free_port
from tests.support.xds_server import SDS, grpc_api, with_type

ADS = {"ads": {}, "resource_api_version": "V3"}
FLEET, POD, LISTENER = "shop/edge", "edge-0", "shop/edge/https"
RULE, CERTIFICATE, BACKEND_CA = "grpcroute/shop/books/rule/0", "shop/edge-tls", "books-policy/shop-ca"
HTTP, TLS = "envoy.extensions.filters.http.", "envoy.extensions.transport_sockets.tls.v3."
LOGGED = (
    "START_TIME PROTOCOL RESPONSE_CODE RESPONSE_FLAGS RESPONSE_CODE_DETAILS CONNECTION_TERMINATION_DETAILS "
    "UPSTREAM_TRANSPORT_FAILURE_REASON BYTES_RECEIVED BYTES_SENT DURATION UPSTREAM_HOST UPSTREAM_CLUSTER "
    "UPSTREAM_LOCAL_ADDRESS DOWNSTREAM_REMOTE_ADDRESS REQUESTED_SERVER_NAME ROUTE_NAME"
)


def mount(folder, files):
    """Writes or renews files as the kubelet does: behind a symbolic link that it swaps."""
    version = folder / f"..{len(list(folder.glob('..*')))}"
    version.mkdir(parents=True)
    for name, data in files.items():
        (version / name).write_bytes(data)
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    (folder / "..next").symlink_to(version.name)
    (folder / "..next").replace(folder / "..data")


def tls(side, **common):
    return extension("envoy.transport_sockets.tls", f"{TLS}{side}TlsContext", common_tls_context=common)


def file_log(path, **fields):
    return extension(
        "envoy.access_loggers.file",
        "envoy.extensions.access_loggers.file.v3.FileAccessLog",
        path=str(path),
        **fields,
    )


def least_request(**locality):
    name = "envoy.extensions.load_balancing_policies.least_request.v3.LeastRequest"
    policy = extension("envoy.load_balancing_policies.least_request", name, locality_lb_config=locality)
    return {"policies": [{"typed_extension_config": policy}]}


def endpoints(name, *ports):
    hosts = [{"endpoint": {"address": configs.address(port)}, "load_balancing_weight": 1} for port in ports]
    group = {"locality": {"region": f"{name}/backend/0"}, "load_balancing_weight": 1, "lb_endpoints": hosts}
    return {"cluster_name": name, "endpoints": [group]}


def owned_by(kind, name):
    return {"filter_metadata": {"envoy-gateway": {"resources": [{"kind": kind, "name": name}]}}}


def side_listener(name, port, filters, route):
    listener = configs.listener(port, filters, [route], name=f"{name}-127.0.0.1-{port}")
    listener["filter_chains"][0]["filters"][0]["typed_config"]["stat_prefix"] = f"eg-{name}-http"
    return {**listener, "bypass_overload_manager": True}


@dataclass
class Gateway:
    folder: Path
    pki: Pki = field(default_factory=Pki)
    xds: int = field(default_factory=free_port)
    admin: int = field(default_factory=free_port)
    metrics: int = field(default_factory=free_port)
    ready: int = field(default_factory=free_port)
    port: int = field(default_factory=free_port)

    def mount_identity(self, pki):
        """The proxy's certificate for the xDS connection, and the SDS files that name it."""
        own, certs = pki.issue("pod.test"), self.folder / "certs"
        mount(certs, {"ca.crt": pki.pem, "tls.crt": own.chain, "tls.key": own.key})
        ca, chain, key = ({"filename": str(certs / name)} for name in ("ca.crt", "tls.crt", "tls.key"))
        secrets = [
            {"name": "own", "tls_certificate": {"certificate_chain": chain, "private_key": key}},
            {"name": "ca", "validation_context": {"trusted_ca": ca, **san("DNS", exact="control.test")}},
        ]
        files = {f"{each['name']}.json": {"resources": [with_type(SDS, each)]} for each in secrets}
        if not (self.folder / "sds").exists():
            mount(self.folder / "sds", {name: json.dumps(text).encode() for name, text in files.items()})

    def arguments(self):
        """Each flag shares an argument with its value."""
        return [
            f"--service-cluster {FLEET}",
            f"--service-node {POD}",
            f"--config-yaml {yaml.safe_dump(json.loads(json.dumps(self._bootstrap())))}",
            "--log-level warn",
            "--cpuset-threads",
            "--drain-strategy immediate",
            "--concurrency 2",
            "--component-log-level misc:error",
            "--drain-time-s 60",
        ]

    def _bootstrap(self):
        def from_file(name):
            source = {"path_config_source": {"path": str(self.folder / "sds" / f"{name}.json")}}
            return {"name": name, "sds_config": {**source, "resource_api_version": "V3"}}

        control = configs.cluster(
            "xds_cluster",
            self.xds,
            type="STRICT_DNS",
            typed_extension_protocol_options=configs.http2_options(
                connection_keepalive={"interval": "30s", "timeout": "5s"}
            ),
            transport_socket=tls(
                "Upstream",
                tls_params={"tls_maximum_protocol_version": "TLSv1_3"},
                tls_certificate_sds_secret_configs=[from_file("own")],
                validation_context_sds_secret_config=from_file("ca"),
            ),
        )
        fleet = {
            "name": FLEET,
            "type": "EDS",
            "eds_cluster_config": {"eds_config": ADS, "service_name": FLEET},
            "load_balancing_policy": least_request(zone_aware_lb_config={"min_cluster_size": 1}),
        }
        to_admin = {"name": "admin", "load_assignment": configs.load_assignment("admin", self.admin)}
        gzip = extension("gzip", "envoy.extensions.compression.gzip.compressor.v3.Gzip")
        compressor = extension("compressor", HTTP + "compressor.v3.Compressor", compressor_library=gzip)
        scrape = {"match": {"path": "/stats/prometheus"}, "route": {"cluster": "admin"}}
        connections = extension(
            "envoy.resource_monitors.global_downstream_max_connections",
            "envoy.extensions.resource_monitors.downstream_connections.v3.DownstreamConnectionsConfig",
            max_active_downstream_connections=50_000,
        )
        regexes = {"re2.max_program_size.error_level": 2**32 - 1, "re2.max_program_size.warn_level": 1000}
        waiting = {**ADS, "initial_fetch_timeout": "0s"}
        return configs.bootstrap(
            [side_listener("stats", self.metrics, [compressor], scrape)],
            [to_admin, fleet, control],
            node={"locality": {"zone": "a"}},
            admin={"address": configs.address(self.admin), "access_log": [file_log("/dev/null")]},
            cluster_manager={"local_cluster_name": FLEET},
            layered_runtime={"layers": [{"name": "global", "static_layer": regexes}]},
            overload_manager={"refresh_interval": "0.25s", "resource_monitors": [connections]},
            dynamic_resources={
                "ads_config": grpc_api(True, "xds_cluster", set_node_on_first_message_only=True),
                "lds_config": waiting,
                "cds_config": waiting,
            },
        )

    def ready_listener(self):
        probe = extension(
            "envoy.filters.http.health_check",
            HTTP + "health_check.v3.HealthCheck",
            pass_through_mode=False,
            headers=[{"name": ":path", "string_match": {"exact": "/ready"}}],
        )
        unreached = {"match": {"prefix": "/"}, "direct_response": {"status": 500}}
        return side_listener("ready", self.ready, [probe], unreached)

    def listener(self):
        log = file_log(
            self.folder / "access.log",
            log_format={"json_format": {name.lower(): f"%{name}%" for name in LOGGED.split()}},
        )
        filters = [
            extension("envoy.filters.http.rbac", HTTP + "rbac.v3.RBAC"),
            extension("envoy.filters.http.grpc_web", HTTP + "grpc_web.v3.GrpcWeb"),
            extension(
                "envoy.filters.http.grpc_stats",
                HTTP + "grpc_stats.v3.FilterConfig",
                emit_filter_state=True,
                stats_for_all_methods=True,
            ),
        ]
        manager = configs.connection_manager(
            filters,
            rds={"route_config_name": LISTENER, "config_source": ADS},
            access_log=[log],
            common_http_protocol_options={"headers_with_underscores_action": "REJECT_REQUEST"},
            http2_protocol_options={"initial_stream_window_size": 65536, "max_concurrent_streams": 100},
            merge_slashes=True,
            normalize_path=True,
            path_with_escaped_slashes_action="UNESCAPE_AND_REDIRECT",
            server_header_transformation="PASS_THROUGH",
            use_remote_address=True,
        )
        socket = tls(
            "Downstream",
            alpn_protocols=["h2", "http/1.1"],
            tls_certificate_sds_secret_configs=[{"name": CERTIFICATE, "sds_config": ADS}],
        )
        socket["typed_config"] |= {
            "disable_stateful_session_resumption": True,
            "disable_stateless_session_resumption": True,
        }
        chain = {"filter_chain_match": {"server_names": ["books.test"]}, "transport_socket": socket}
        inspector = "envoy.extensions.filters.listener.tls_inspector.v3.TlsInspector"
        return {
            "name": LISTENER,
            "address": configs.address(self.port),
            "listener_filters": [extension("envoy.filters.listener.tls_inspector", inspector)],
            "filter_chains": [{"name": LISTENER, "filters": [manager], **chain}],
            "access_log": [{**log, "filter": {"response_flag_filter": {"flags": ["NR"]}}}],
            "max_connections_to_accept_per_socket_event": 1,
            "per_connection_buffer_limit_bytes": 32768,
        }

    def routes(self):
        nobody = typed(HTTP + "rbac.v3.RBACPerRoute", rbac={"rules": {}})
        common = {"route": {"cluster": RULE}, "metadata": owned_by("GRPCRoute", "books")}
        routes = [
            {
                "match": {"path": "/lib.Books/Burn"},
                "typed_per_filter_config": {"envoy.filters.http.rbac": nobody},
                **common,
            },
            {"name": f"{RULE}/match/0", "match": {"path_separated_prefix": "/lib.Books"}, **common},
        ]
        host = {"name": f"{LISTENER}/books_test", "domains": ["books.test"], "routes": routes}
        return {"name": LISTENER, "ignore_port_in_host_matching": True, "virtual_hosts": [host]}

    def cluster(self):
        checked = {
            "default_validation_context": san("DNS", exact="backend.test"),
            "validation_context_sds_secret_config": {"name": BACKEND_CA, "sds_config": ADS},
        }
        socket = tls("Upstream", combined_validation_context=checked)
        return {
            "name": RULE,
            "type": "EDS",
            "eds_cluster_config": {"eds_config": ADS, "service_name": RULE},
            "circuit_breakers": {"thresholds": [{"max_retries": 1024}]},
            "connect_timeout": "10s",
            "dns_lookup_family": "V4_PREFERRED",
            "ignore_health_on_host_removal": True,
            "load_balancing_policy": least_request(locality_weighted_lb_config={}),
            "metadata": owned_by("GRPCRoute", "books"),
            "per_connection_buffer_limit_bytes": 32768,
            "transport_socket_matches": [{"name": f"{RULE}/tls/0", "match": {}, "transport_socket": socket}],
            "typed_extension_protocol_options": configs.http2_options(initial_stream_window_size=65536),
        }

    def secrets(self):
        return [
            {"name": CERTIFICATE, "tls_certificate": self.pki.issue("books.test").config},
            {"name": BACKEND_CA, "validation_context": {"trusted_ca": inline(self.pki.pem)}},
        ]
