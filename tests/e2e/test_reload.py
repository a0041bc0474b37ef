"""SIGHUP and `--watch`."""

import signal

import pytest

from tests.support import configs
from tests.support.backend import EchoBackend, OpenStream, channel_to, unary
from tests.support.processes import run_matchgate
from tests.support.tcp_relay import TcpRelay
from tests.support.waiting import free_port, wait_until


@pytest.mark.parametrize("flags", [[], ["--watch"]], ids=["sighup", "watch"])
def test_a_reload_cuts_nothing_and_a_broken_file_changes_nothing(flags, backend):
    port = free_port()

    def config(backend_port, **fields):
        return configs.bootstrap(
            [configs.listener(port)], [configs.cluster("backend", backend_port, **fields)]
        )

    def change(to):
        proxy.write_config(to)
        if not flags:
            proxy.popen.send_signal(signal.SIGHUP)

    def served_by_second():
        assert unary(channel).status == "OK"
        return second.calls

    with (
        run_matchgate(config(backend.port), *flags) as proxy,
        EchoBackend() as second,
        TcpRelay(port) as relay,
        channel_to(relay.port) as channel,
    ):
        stream = OpenStream(channel)
        assert stream.echoes()
        change(config(second.port, conect_timeout="1s"))
        wait_until(lambda: "conect_timeout" in proxy.log, "the mistake")
        assert not served_by_second()
        change(config(second.port))
        wait_until(served_by_second, "the new endpoint")
        assert stream.echoes() and stream.finish() == "OK"
        assert relay.opened == 1
