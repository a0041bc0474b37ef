"""What old configs keep open while they have calls."""

from tests.support import configs
from tests.support.backend import EchoBackend
from tests.support.in_process import InProcess
from tests.support.waiting import wait_until


def test_a_cluster_lasts_until_the_last_call_of_the_last_config_that_had_it():
    with EchoBackend() as backend:
        cluster = configs.cluster("backend", backend.port)
        with InProcess(cluster) as proxy:
            calls = []
            for _ in range(3):
                calls.append(proxy.channel.unary_unary("/a/b").future(b"", metadata=[("hang", "1")]))
                wait_until(lambda: len(backend.calls) == len(calls))
                proxy.swap(cluster)
            proxy.swap(configs.cluster("other", backend.port), routes=[configs.route(cluster="other")])
            # No swap looks at these again until their calls end.
            assert not proxy.run(lambda: set(proxy.runtime._idle))
            while calls:
                assert "backend" in proxy.runtime.clusters
                calls.pop().cancel()
                proxy.wait_for_metric("active_calls", len(calls))
            wait_until(lambda: set(proxy.runtime.clusters) == {"other"})
