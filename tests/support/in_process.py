"""The data plane on a thread of the test's process, where limits can be patched and state can be read."""

import asyncio
import json
import logging
import threading
from dataclasses import replace

import uvloop
from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap

from config.build.bootstrap import read_bootstrap
from config.build.builder import Builder
from config.loading.document import parse_document
from filters.core.base.metrics import Metrics
from proxy.net.limits import ServeOptions
from proxy.process.runtime import Runtime
from proxy.process.settings import ConfigFlags
from tests.support import configs
from tests.support.backend import channel_to, unary
from tests.support.waiting import free_port, wait_until

_OPEN_CALLS = ("active_calls", "upstream_active_calls", "upstream_pending_calls", "upstream_active_retries")


def load(config):
    return read_bootstrap(parse_document(json.dumps(config).encode(), "config.json", Bootstrap))


class InProcess(logging.Handler):
    """One listener. On leaving, it checks that no error was logged and that no count has drifted."""

    def __init__(self, *clusters, options=None, python_filters=(), **listener):
        super().__init__(logging.ERROR)
        self.port, self.metrics, self.errors = free_port(), Metrics(), []
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self.runtime = self.run(lambda: Runtime(options or ServeOptions(), self.metrics))
        environment = ConfigFlags(python_filters=python_filters).environment(self.runtime)
        self.builder = Builder(replace(environment, metrics=self.metrics))
        self.swap(*clusters, **listener)
        self.channel = channel_to(self.port)
        logging.getLogger().addHandler(self)

    def emit(self, record):
        self.errors.append(self.format(record))

    def wait_for(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def run(self, function):
        """On the event loop."""

        async def call():
            return function()

        return self.wait_for(call())

    def swap(self, *clusters, resources=(), **listener):
        bootstrap = load(configs.bootstrap([configs.listener(self.port, **listener)], clusters))
        assert not bootstrap.document.problems
        snapshot = self.builder.build({**bootstrap.resources, **{each.key: each for each in resources}})
        self.wait_for(self.runtime.install(snapshot))

    def call(self, *arguments, **options):
        return unary(self.channel, *arguments, **options)

    def metric(self, name, **labels):
        return self.metrics.total(f"matchgate_{name}", **labels)

    def wait_for_metric(self, name, value, **labels):
        wait_until(lambda: self.metric(name, **labels) == value, f"{name} to be {value}")

    @property
    def hosts(self):
        return list(self.runtime.clusters["backend"].hosts.values())

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        try:
            self.channel.close()
            if error is None:
                for name in _OPEN_CALLS:
                    self.wait_for_metric(name, 0)
                hosts = [host for each in self.runtime.clusters.values() for host in each.hosts.values()]
                wait_until(lambda: not any(host.active_calls for host in hosts), "hosts to have no calls")
                wait_until(lambda: not self.runtime.generation.calls, "the generation to have no calls")
        finally:
            self.wait_for(self.runtime.close())
            self.wait_for(asyncio.sleep(0.002))
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
            logging.getLogger().removeHandler(self)
        assert not self.errors
