"""`max_outbound_frames`."""

import pytest

from proxy.http2.wire import ErrorCode
from tests.proxy.http2.rig import REQUEST, RESPONSE, Rig
from tests.support.frames import headers


@pytest.mark.parametrize(
    ("settings", "failure"), [({}, None), ({"max_unsent_frames": 5}, ErrorCode.ENHANCE_YOUR_CALM)]
)
def test_only_frames_that_wait_for_the_socket_count(engine, settings, failure):
    server, numbers = Rig(engine, client=False, **settings), iter(range(1, 999, 2))

    def ask(count):
        server.feed(*(headers(next(numbers), REQUEST, end=True) for _ in range(count)))

    server.react = lambda event: event[0] == "headers" and server.send_headers(event[1], RESPONSE, end=True)
    ask(20)
    server.engine.pause_output()
    ask(5)
    assert server.failure is None
    ask(3)
    assert server.failure == failure
