import asyncio
import contextlib
import gc
import json
import ssl
import subprocess
import sys
import weakref

import pytest
import trustme

from config.build.bootstrap import load_bootstrap
from config.build.builder import Builder
from filters.core.base.channel import RpcError
from filters.core.base.headers import Headers
from filters.core.base.metrics import Metrics
from filters.core.chain.api import Environment, Registry
from filters.registry import BUILT_IN
from proxy.net.limits import ServeOptions
from proxy.process.runtime import Runtime
from proxy.upstream import http_client
from tests.support.authz import HttpAuthz, http_cluster, http_response
from tests.support.configs import bootstrap, extension
from tests.support.processes import ROOT
from tests.support.waiting import free_port, until

CA = trustme.CA()


class Rig:
    def __init__(self, path):
        self.path = path
        self.runtime = Runtime(ServeOptions(), Metrics())
        self.builder = Builder(Environment(self.runtime, registry=Registry(BUILT_IN)))

    async def use(self, cluster):
        self.path.write_text(json.dumps(bootstrap([], [cluster])))
        await self.runtime.install(self.builder.build(load_bootstrap(self.path).resources))

    async def get(self, path="/", headers=(), timeout=30):
        return await self.runtime.http_client("web").request("GET", path, Headers.of(headers), b"", timeout)

    async def failure(self, **options):
        with pytest.raises(RpcError) as caught:
            await self.get(**options)
        return caught.value.status.name


@pytest.fixture
def rig_for(tmp_path):
    @contextlib.asynccontextmanager
    async def rig_for(cluster):
        rig = Rig(tmp_path / "config.json")
        await rig.use(cluster)
        try:
            yield rig
        finally:
            await rig.runtime.close()

    return rig_for


async def test_it_follows_no_redirect_keeps_no_cookie_and_uses_no_proxy(rig_for, monkeypatch):
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")
    headers = [b"Location: /elsewhere", b"Set-Cookie: a=1", b"Content-Encoding: gzip"]
    with HttpAuthz(http_response(302, headers, b"as it is")) as server:
        async with rig_for(http_cluster("web", server.port)) as rig:
            response = await rig.get("/a/../b c?d=%zz", [("x-a", b"\xff"), ("cookie", "a"), ("cookie", "b")])
            await rig.get()
    assert (response.status, response.headers["location"], response.body) == (302, "/elsewhere", b"as it is")
    first, second = server.checks
    assert first.line == b"GET /a/../b%20c?d=%zz HTTP/1.1"
    assert second.headers == [(b"host", b"web"), (b"content-length", b"0")]
    assert first.headers == [second.headers[0], (b"x-a", b"!"), (b"cookie", b"a; b"), second.headers[1]]
    assert first.peer_port == second.peer_port


async def test_it_balances_and_follows_the_clusters_endpoints(rig_for):
    with HttpAuthz() as one, HttpAuthz() as two, HttpAuthz() as three:
        async with rig_for(http_cluster("web", one.port, two.port)) as rig:
            for _ in range(4):
                await rig.get()
            await rig.use(http_cluster("web", three.port))
            await rig.get()
            await until(lambda: rig.runtime.clusters["web"].stats.active_connections.value == 1)
            await rig.use(http_cluster("web"))
            assert await rig.failure() == "UNAVAILABLE"
    assert [len(server.checks) for server in (one, two, three)] == [2, 2, 1]


async def test_connections_and_requests_are_bounded(rig_for):
    limits = {"thresholds": [{"max_connections": 2, "max_pending_requests": 5}]}
    with HttpAuthz() as server:
        async with rig_for(http_cluster("web", server.port, circuit_breakers=limits)) as rig:
            results = await asyncio.gather(*(rig.get() for _ in range(6)), return_exceptions=True)
    assert [result.status for result in results] == [200] * 5 + [8]
    assert len({check.peer_port for check in server.checks}) == 2


async def test_a_failure_says_how_far_the_request_got(rig_for, monkeypatch):
    monkeypatch.setattr(http_client, "MAX_RESPONSE_BYTES", 10)
    with HttpAuthz(http_response(body=b"x" * 11)) as server:
        async with rig_for(http_cluster("web", server.port)) as rig:
            assert await rig.failure() == "DATA_LOSS"
            await rig.use(http_cluster("web", server.port, connect_timeout="11s"))
            server.answer = lambda peer: None
            assert await rig.failure() == "INTERNAL"
            server.answer = lambda peer: peer.recv(1)
            assert await rig.failure(timeout=0.05) == "DEADLINE_EXCEEDED"
            assert await rig.failure(path="no slash") == "INVALID_ARGUMENT"
            await rig.use(http_cluster("web", free_port()))
            assert await rig.failure() == "UNAVAILABLE"


async def test_a_unix_socket(rig_for, tmp_path_factory):
    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(http_response(204))
        writer.close()

    path, cluster = str(tmp_path_factory.mktemp("u") / "s"), http_cluster("web", 1)
    cluster["load_assignment"]["endpoints"][0]["lb_endpoints"][0]["endpoint"]["address"] = {
        "pipe": {"path": path}
    }
    async with await asyncio.start_unix_server(serve, path), rig_for(cluster) as rig:
        assert (await rig.get()).status == 204


@pytest.mark.parametrize(
    ("issuer", "name", "works"),
    [(CA, "web.test", True), (CA, "other.test", False), (trustme.CA(), "web.test", False)],
)
async def test_tls_follows_the_cluster_and_sends_nothing_to_the_wrong_server(rig_for, issuer, name, works):
    context, names = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    issuer.issue_cert(name).configure_cert(context)
    CA.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    context.sni_callback = lambda connection, server_name, _: names.append(server_name)
    client = CA.issue_cert("proxy.test")
    common = {
        "tls_certificates": [
            {
                "certificate_chain": {"inline_string": client.cert_chain_pems[0].bytes().decode()},
                "private_key": {"inline_string": client.private_key_pem.bytes().decode()},
            }
        ],
        "validation_context": {
            "trusted_ca": {"inline_string": CA.cert_pem.bytes().decode()},
            "match_typed_subject_alt_names": [{"san_type": "DNS", "matcher": {"exact": "web.test"}}],
        },
    }
    tls_type = "envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext"
    socket = extension("tls", tls_type, sni="sni.test", common_tls_context=common)
    with HttpAuthz(tls=context) as server:
        async with rig_for(http_cluster("web", server.port, transport_socket=socket)) as rig:
            assert (await rig.get()).status == 200 if works else await rig.failure() == "UNAVAILABLE"
    assert (names, len(server.checks)) == (["sni.test"], int(works))


def test_aiohttp_is_not_imported_until_it_is_used():
    code = "import sys, proxy.process.runtime, filters.ext_authz.filter; print('aiohttp' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT) == b"False\n"


@pytest.mark.parametrize("answer", [None, b"rubbish\r\n\r\n"], ids=["down", "rubbish"])
async def test_a_failed_request_does_not_wait_for_the_cycle_collector(rig_for, answer):
    class Body(bytearray):
        pass

    with HttpAuthz(answer) as server:
        async with rig_for(http_cluster("web", server.port if answer else free_port())) as rig:
            body = Body(b"large")
            watch = weakref.ref(body)
            gc.disable()
            try:
                with contextlib.suppress(RpcError):
                    await rig.runtime.http_client("web").request("POST", "/", Headers.of(), body, 30)
                del body
                await until(lambda: watch() is None, "the body to be freed", timeout=5)
            finally:
                gc.enable()
