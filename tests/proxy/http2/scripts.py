"""What an owner might do next, for tests that play at random."""

from proxy.stream.stream import Reset
from tests.proxy.http2.rig import REQUEST, RESPONSE, TRAILERS

SIZES = [0, 1, 100, 5000, 16384, 70_000]
ACTIONS = 16


class Actor:
    """Makes only the calls that the interface allows."""

    def __init__(self, rig):
        self.rig = rig
        self._answered = set()

    def act(self, action, choice):
        rig, engine = self.rig, self.rig.engine
        if action < 3:
            if rig.client and len(engine.streams) < engine.max_streams:
                rig.open([(":method", "POST" if choice % 8 else "HEAD"), *REQUEST[1:]], end=action == 0)
        elif action == 3:
            (engine.resume_output if choice % 3 else engine.pause_output)()
        elif action == 4:
            [engine.goaway, engine.announce_shutdown, engine.ping, *[engine.tick] * 9][choice % 12]()
        elif rig.handlers:
            recent = list(rig.handlers)[-3:]
            self._act_on(recent[choice % len(recent)], action, SIZES[choice // 3 % len(SIZES)])

    def _act_on(self, stream_id, action, size):
        rig = self.rig
        if action == 5:
            rig.call("reset", stream_id, Reset.CANCELLED)
        elif action in (6, 7):
            rig.call("pause_reading" if action == 6 else "resume_reading", stream_id)
        elif not rig.client and stream_id not in self._answered:
            self._answered.add(stream_id)
            rig.send_headers(stream_id, RESPONSE, end=action == 8)
        elif action in (8, 9):
            rig.send_headers(stream_id, TRAILERS, end=True)
            if action == 9:
                rig.call("abandon", stream_id)
        else:
            rig.send_data(stream_id, bytes([action]) * size, end=action == 10)


def check_accounts(rig):
    engine = rig.engine
    backlogs = [stream.backlog for stream in engine.streams.values() if stream.backlog is not None]
    assert engine.queued_bytes == sum(backlog.size for backlog in backlogs)
    assert all(backlog.size for backlog in backlogs)
    if rig.failure is not None:
        assert not engine.streams and not engine.max_streams
    for stream_id, handler in rig.handlers.items():
        # No stream vanishes without its handler's knowledge.
        assert stream_id in engine.streams or handler.ended or handler.detached
    for stream in engine.streams.values():
        could_send = stream.send_window > 0 and engine.table.send_window > 0 and not engine.table.paused
        assert stream.backlog is None or not could_send
