"""The engines inside the real proxy, between a raw client and a scripted server."""

from proxy.http2.wire import ErrorCode
from tests.support import frames as f
from tests.support.processes import MATCHGATE, Process
from tests.support.waiting import free_port

MESSAGE = b"\0\0\0\0\x02hi"


def echo(peer):
    while True:
        stream_id = peer.expect(f.DATA).stream_id
        peer.send(f.grpc_reply(stream_id, MESSAGE))


def test_a_broken_header_block_costs_one_connection_and_no_noise(engine):
    port = free_port()
    with f.RawServer(echo) as backend:
        flags = ["--upstream", f"127.0.0.1:{backend.port}", "--listen", f"127.0.0.1:{port}"]
        with (
            Process([MATCHGATE, "run", *flags, "--http2-engine", engine], [port]) as proxy,
            f.RawClient(port) as honest,
        ):
            honest.sync()
            for block in (b"\x0f", b"\x83\x2d"):
                with f.RawClient(port) as broken:
                    broken.send(f.headers(1, block))
                    assert broken.expect(f.GOAWAY).code == ErrorCode.COMPRESSION_ERROR
                    assert not any(sent.stream_id for sent in broken.read_until_closed())
            honest.request(1, body=MESSAGE)
            response = honest.response(1)
            assert (response.body, response.grpc_status, response.reset) == (MESSAGE, 0, None)
            assert "panic" not in proxy.log and "Traceback" not in proxy.log
