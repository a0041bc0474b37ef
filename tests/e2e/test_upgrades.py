"""WebSocket and other upgrades, by HTTP/1.1 and by HTTP/2's extended CONNECT, beside Envoy."""

import contextlib
import time
from types import SimpleNamespace

import aiohttp
import pytest
from aiohttp import web

from tests.support.configs import (
    bootstrap,
    cluster,
    extension,
    http2_options,
    listener,
    load_assignment,
    route,
)
from tests.support.http1_peers import OK, Backend, Client, echo
from tests.support.processes import PROXIES, run_matchgate
from tests.support.waiting import free_port, wait_until

WEBSOCKET = [{"upgrade_type": "WebSocket"}]
SWITCH = b"HTTP/1.1 101 Switching Protocols\r\nconnection: Upgrade\r\nupgrade: websocket\r\n\r\n"
TIMEOUT = 0.3


def upgrade(path, kind="websocket"):
    return f"GET {path} HTTP/1.1\r\nhost: h\r\nconnection: Upgrade\r\nupgrade: {kind}\r\n\r\n".encode()


def agree(sock, request):
    sock.sendall(SWITCH + b"hello")
    echo(sock)
    request.has_closed = True


def http1_cluster(name, port):
    return {"name": name, "load_assignment": load_assignment(name, port)}


def config_for(front, middle, backend_port, far_side):
    """`/h2/` goes by extended CONNECT to `far_side`, which is some proxy's `middle`."""
    routes = [
        route("/off/", action={"upgrade_configs": [{"upgrade_type": "websocket", "enabled": False}]}),
        route("/own/", action={"upgrade_configs": [{"upgrade_type": "spdy/3.1"}]}),
        route("/timed/", action={"timeout": f"{TIMEOUT}s"}),
        route("/h2/", "far"),
        route(),
    ]
    fields = {"upgrade_configs": WEBSOCKET, "delayed_close_timeout": "0s"}
    listeners = [
        listener(front, (), routes, **fields),
        listener(middle, name="middle", http2_protocol_options={"allow_connect": True}, **fields),
    ]
    far = cluster("far", far_side, typed_extension_protocol_options=http2_options(allow_connect=True))
    return bootstrap(listeners, [http1_cluster("backend", backend_port), far])


@pytest.fixture(scope="module")
def rig():
    """Each proxy's HTTP/2 tunnels end at the other."""
    fronts, middles = ({name: free_port() for name in PROXIES} for _ in range(2))
    answers = {"ws": agree, "never": echo, "no": b"HTTP/1.1 403 Forbidden\r\ncontent-length: 2\r\n\r\nno"}
    answers["bye"] = lambda sock, request: sock.sendall(SWITCH + b"bye")
    with contextlib.ExitStack() as stack:
        backend = stack.enter_context(Backend(answers))
        for name, other in zip(PROXIES, reversed(PROXIES), strict=True):
            stack.enter_context(
                PROXIES[name](config_for(fronts[name], middles[name], backend.port, middles[other]))
            )
        yield SimpleNamespace(fronts=fronts, backend=backend)


@pytest.mark.parametrize("proxy", PROXIES)
@pytest.mark.parametrize("prefix", ["/", "/own/", "/h2/"])
def test_a_tunnel_carries_bytes_both_ways_until_one_side_closes(rig, proxy, prefix):
    with Client(rig.fronts[proxy]) as client:
        response = client.ask(upgrade(prefix + "ws"))
        assert (response.start, response.get(b"upgrade")) == (101, b"websocket")
        assert client.read(5) == b"hello"
        for size in (1, 60_000):
            client.send(b"x" * size)
            assert client.read(size) == b"x" * size
    request = rig.backend.seen[-1]
    assert (request.start[0], request.get(b"upgrade")) == (b"GET", b"websocket")
    wait_until(lambda: hasattr(request, "has_closed"))
    with Client(rig.fronts[proxy]) as client:
        assert (client.ask(upgrade(prefix + "bye")).start, client.read(4)) == (101, b"bye")


@pytest.mark.parametrize("proxy", PROXIES)
def test_only_what_is_enabled_is_upgraded(rig, proxy):
    statuses = []
    for path, kind in [("/off/a", "websocket"), ("/a", "spdy/3.1"), ("/own/a", "spdy/3.1")]:
        with Client(rig.fronts[proxy]) as client:
            statuses.append(client.ask(upgrade(path, kind)).start)
    assert statuses == [403, 403, 200]


@pytest.mark.parametrize("path", ["/no", "/ignored", "/h2/no"])
def test_nothing_passes_before_the_101(rig, path):
    rig.backend.answers["ignored"] = OK
    with Client(rig.fronts["matchgate"]) as client:
        response = client.ask(upgrade(path) + b"GET /smuggled HTTP/1.1\r\nhost: h\r\n\r\n")
        assert (response.start, client.read(1)) == (200 if path == "/ignored" else 403, b"")
    assert not rig.backend.seen_at("smuggled")


def test_the_routes_timeout_runs_until_the_101(rig):
    with Client(rig.fronts["matchgate"]) as open_one, Client(rig.fronts["matchgate"]) as waiting:
        assert open_one.ask(upgrade("/timed/ws") + b"early").start == 101
        started = time.monotonic()
        assert waiting.ask(upgrade("/timed/never")).start == 504
        assert time.monotonic() - started >= TIMEOUT
        open_one.send(b"late")
        assert open_one.read(14) == b"helloearlylate"


@pytest.mark.parametrize("engine", ["fast", "h2"])
async def test_real_websocket_peers_meet_across_http2(engine):
    async def serve(request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        async for message in socket:
            await socket.send_bytes(message.data)
        return socket

    application = web.Application()
    application.router.add_get("/{path:.*}", serve)
    runner = web.AppRunner(application)
    await runner.setup()
    front, middle, backend = free_port(), free_port(), free_port()
    await web.TCPSite(runner, "127.0.0.1", backend).start()
    config = config_for(front, middle, backend, middle)
    with run_matchgate(config, "--http2-engine", engine):
        async with aiohttp.ClientSession() as session:
            for path in ("/", "/h2/"):
                async with session.ws_connect(f"http://127.0.0.1:{front}{path}") as socket:
                    await socket.send_bytes(bytes(3 << 20))
                    assert await socket.receive_bytes(timeout=30) == bytes(3 << 20)
    await runner.cleanup()


PAUSING = """
import asyncio

async def on_request_headers(call):
    await asyncio.sleep(0.01)
    if call.path.startswith("/plain/"):
        del call.request_headers["upgrade"]

async def on_response_headers(call):
    await asyncio.sleep(0.02)
    if call.path.startswith("/denied/"):
        call.deny("PERMISSION_DENIED", "no")
"""


def test_filters_have_their_say_before_a_tunnel_opens(tmp_path):
    (tmp_path / "pausing.py").write_text(PAUSING)
    port, pausing = free_port(), extension("pausing", "xds.type.v3.TypedStruct", type_url="test.Pausing")
    with Backend({"ws": agree}) as backend:
        main = listener(port, [pausing], upgrade_configs=WEBSOCKET)
        config = bootstrap([main], [http1_cluster("backend", backend.port)])
        with run_matchgate(config, "--filter", f"test.Pausing={tmp_path / 'pausing.py'}"):
            with Client(port) as client:
                assert (client.ask(upgrade("/ws") + b"early").start, client.read(10)) == (101, b"helloearly")
            with Client(port) as client:
                assert (client.ask(upgrade("/denied/ws")).start, client.read(1)) == (403, b"")
            with Client(port) as client:
                assert client.ask(upgrade("/plain/ws")).start == 502
                assert backend.seen[-1].get(b"connection") is None
