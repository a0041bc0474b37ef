"""A real proxy and management servers that misbehave, or that are reached in other ways."""

import time

from tests.support import configs
from tests.support.backend import OpenStream, channel_to, unary
from tests.support.processes import run_matchgate
from tests.support.tcp_relay import TcpRelay
from tests.support.waiting import free_port, wait_until
from tests.support.xds_server import (
    CDS,
    EDS,
    LDS,
    RDS,
    ScriptedServer,
    ads_bootstrap,
    eds_cluster,
    grpc_api,
    rds_listener,
    routes_to,
)


def test_a_silent_server_is_noticed_and_one_that_resends_causes_no_spin(backend):
    port = free_port()
    keepalive = configs.http2_options(connection_keepalive={"interval": "0.1s", "timeout": "2s"})
    with ScriptedServer() as server, TcpRelay(server.port) as relay:
        clusters = [configs.cluster("backend", backend.port)]
        config = ads_bootstrap(relay.port, clusters=clusters, typed_extension_protocol_options=keepalive)
        with run_matchgate(config) as proxy, channel_to(port) as channel:
            server.stream().push(LDS, configs.listener(port), version="good")
            call = OpenStream(channel)
            relay.silence()
            assert unary(channel).status == "OK"
            stream = server.stream(1)
            assert (stream.first(LDS).version_info, stream.first(LDS).response_nonce) == ("good", "")

            def resend(_=None):
                stream.send(LDS, {"name": "main"}, version="bad")

            started = time.monotonic()
            stream.on_request = resend
            resend()
            wait_until(lambda: len(stream.of_type(LDS)) > 7, "seven NACKs")
            assert time.monotonic() - started > 1
            assert proxy.log.count("rejected lds") == 1
            assert call.echoes() and call.finish() == "OK"


def test_a_stream_for_each_type_in_both_variants_and_google_grpc(backend):
    port = free_port()
    with ScriptedServer() as server:
        target = {"google_grpc": {"target_uri": f"127.0.0.1:{server.port}", "stat_prefix": "xds"}}
        google = {"api_config_source": {"api_type": "GRPC", "grpc_services": [target]}}
        delta = {"api_config_source": grpc_api(delta=True)}
        dynamic = {"lds_config": google, "cds_config": delta}
        config = configs.bootstrap([], [configs.cluster("xds", server.port)], dynamic_resources=dynamic)
        with run_matchgate(config), channel_to(port) as channel:
            for method, url, resource in [
                ("/StreamListeners", LDS, rds_listener(port, source=delta)),
                ("/DeltaRoutes", RDS, routes_to("backend")),
                ("/DeltaClusters", CDS, eds_cluster("backend", google)),
            ]:
                server.stream(method=method).first(url)
                server.stream(method=method).send(url, resource)
            server.stream(method="/StreamEndpoints").push(
                EDS, configs.load_assignment("backend", backend.port)
            )
            assert unary(channel).status == "OK"
