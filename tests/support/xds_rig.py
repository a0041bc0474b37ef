"""The xDS client without sockets: the store alone, and the whole manager."""

import asyncio
import itertools
import json
import tempfile
from pathlib import Path

from envoy.config.bootstrap.v3.bootstrap_pb2 import Bootstrap
from envoy.service.discovery.v3.discovery_pb2 import DeltaDiscoveryRequest, DiscoveryRequest
from google.protobuf import json_format

from config.build.bootstrap import load_bootstrap
from config.build.builder import Builder
from config.loading.kinds import Key, Kind
from config.loading.xds_types import kind_of
from config.resources.sources import Sources
from config.xds.manager import ConfigManager
from config.xds.store import Store
from config.xds.updates import read_response
from filters.core.base.status import Status
from filters.core.chain.api import Environment, Registry
from filters.core.chain.context import Options
from filters.registry import BUILT_IN
from tests.support import xds_server
from tests.support.fakes import FakeServices
from tests.support.waiting import until


class StoreRig:
    """A store that is fed over ADS, on a clock that only the test moves."""

    def __init__(self):
        self.now, self.lost, self.starting = 0.0, set(), False
        self._builder = Builder(Environment(FakeServices(), registry=Registry(BUILT_IN)))
        dynamic = xds_server.ads_bootstrap(1)["dynamic_resources"]
        bootstrap = json_format.ParseDict({"dynamic_resources": dynamic}, Bootstrap())
        self.store = Store(self._builder.references)
        self.store.set_static(Sources(bootstrap, {Key(Kind.CLUSTER, "xds"): None}), {})
        self.server = self.store.sources.ads

    def receive(self, url, *resources, apply=True):
        self.store.receive(
            self.server, read_response(xds_server.response(url, resources, "1", ""), kind_of(url))
        )
        if apply:
            self.after(0)

    def after(self, seconds):
        self.now += seconds
        self.store.commit(self.store.plan(self.now, self.lost, self.starting)[0])
        self.store.start_clocks(self.now)
        return self

    def target(self):
        """The cluster that the one live route names, and whether the snapshot has an endpoint for it."""
        resources = {key: entry.resource for key, entry in self.store.live.items()}
        snapshot = self._builder.build(resources, dynamic_clusters=True)
        (listener,) = snapshot.listeners
        (key,) = self.store.live[Key(Kind.LISTENER, listener)].needs
        if key.kind is Kind.ROUTES:
            (key,) = self.store.live[key].needs
        return key.name, key.name in snapshot.clusters and bool(
            snapshot.clusters[key.name].assignment.endpoints
        )


class PlayedStream:
    """The server's end of a fake side stream."""

    _nonces = itertools.count(1)
    of_type, names = xds_server.Stream.of_type, xds_server.Stream.names

    def __init__(self, side):
        self.side = side
        self.method = side.method.decode()
        self.delta = "/Delta" in self.method

    @property
    def requests(self):
        return list(
            map((DeltaDiscoveryRequest if self.delta else DiscoveryRequest).FromString, self.side.sent)
        )

    def send(self, url, *resources, version="1", **fields):
        nonce = f"nonce-{next(self._nonces)}"
        self.side.answer(xds_server.response(url, resources, version, nonce, self.delta, **fields))
        return nonce

    async def answer_to(self, nonce):
        return (await until(lambda: [r for r in self.requests if r.response_nonce == nonce], "an answer"))[0]

    async def exchange(self, url, *resources, **fields):
        await until(lambda: self.of_type(url), f"a request for {url}")
        return await self.answer_to(self.send(url, *resources, **fields))

    async def push(self, url, *resources, **fields):
        answer = await self.exchange(url, *resources, **fields)
        assert not answer.HasField("error_detail"), answer.error_detail.message

    def close(self):
        self.side.close(Status.UNAVAILABLE, "gone")


class ManagerRig(FakeServices):
    """A manager whose `install` only records. Clearing `gate` holds the next install up."""

    def __init__(self, config, options=None, state_dir=None):
        super().__init__()
        self._folder = tempfile.TemporaryDirectory()
        self.path = Path(self._folder.name) / "bootstrap.json"
        self.write(config)
        self.targets, self.snapshot, self.installs, self.installing = [], None, 0, False
        self.before_install = lambda snapshot: None
        self.gate = asyncio.Event()
        self.gate.set()
        self.environment = environment = Environment(self, options or Options(), registry=Registry(BUILT_IN))
        self.total = environment.metrics.total
        self.manager = ConfigManager(load_bootstrap(self.path), environment, self._install, state_dir)

    @property
    def clusters(self):
        return set(self.snapshot.clusters) - {"xds"}

    def write(self, config):
        self.path.write_text(json.dumps(config))

    def channel(self, target):
        self.targets.append(target)
        return super().channel(target)

    async def stream(self, number=0):
        await until(lambda: len(self.streams) > number, f"stream {number}")
        return PlayedStream(self.streams[number])

    def status(self, api, name):
        status = json.loads(json.dumps(self.manager.status()))
        return next(each for each in status["types"][api]["resources"] if each["name"] == name)

    async def _install(self, snapshot):
        self.installing = True
        await self.gate.wait()
        self.before_install(snapshot)
        self.snapshot, self.installs, self.installing = snapshot, self.installs + 1, False

    async def __aenter__(self):
        try:
            await self.manager.start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_):
        await self.manager.close()
        self._folder.cleanup()
