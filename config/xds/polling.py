"""The transports that fetch one whole response at a time: REST and files."""

import asyncio
import json
import random
import re
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from pathlib import Path

from envoy.service.discovery.v3.discovery_pb2 import DiscoveryRequest, DiscoveryResponse
from google.protobuf import json_format

from config.loading.document import Document, load_document, parse_document
from config.loading.kinds import Kind
from config.loading.xds_types import APIS, WILDCARD_KINDS
from config.resources.sources import FileServer, RestServer
from config.xds.transport import Client, Names, Transport
from config.xds.updates import Contents, Update, Verdict, read_document, unreadable
from config.xds.watching import POLL_INTERVAL, FileChanges, may_pass
from filters.core.base.channel import RpcError
from filters.core.base.headers import Headers
from filters.core.base.status import Status
from filters.core.reading.addresses import authority_for
from filters.core.reading.errors import ConfigError, Problem


class _Poller(Transport):
    def __init__(self, server: RestServer | FileServer, protocol: str, client: Client) -> None:
        super().__init__(server, protocol, client)
        self._origin = server
        self._names: frozenset[str] = frozenset()
        # Set when a resource is wanted that the last response may have held, and that was not kept.
        self._needs_all = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    def subscribe(self, names: Names) -> None:
        before, self._names = self._names, names[self._origin.kind]
        if self._names - before:
            self._needs_all.set()

    def close(self) -> None:
        super().close()
        self._task.cancel()

    async def _run(self) -> None:
        while True:
            from_scratch = self._needs_all.is_set()
            self._needs_all.clear()
            delay = await self._poll(from_scratch)
            timer = asyncio.ensure_future(self._needs_all.wait())
            try:
                await asyncio.wait([timer], timeout=delay)
            finally:
                timer.cancel()

    @abstractmethod
    async def _poll(self, from_scratch: bool) -> float:
        """Returns the time until the next poll."""

    async def _submit(self, load: Callable[[], Document[DiscoveryResponse]]) -> Verdict:
        kind = self._origin.kind
        verdict: asyncio.Future[Verdict] = asyncio.get_running_loop().create_future()

        def read() -> Contents:
            try:
                return read_document(load(), kind)
            except ConfigError as error:
                return unreadable(kind, error.problems)

        def answer(result: Verdict) -> None:
            if not verdict.done():
                verdict.set_result(result)

        self._client.receiver.deliver(Update(self._origin, kind, read, answer))
        return await verdict


class RestPoller(_Poller):
    def __init__(self, server: RestServer, client: Client) -> None:
        super().__init__(server, f"rest {APIS[server.kind].short_name}", client)
        self._server = server
        self._failed_polls = 0
        self._version = self._error = ""

    def forget_version(self, kind: Kind) -> None:
        self._version = ""

    async def _poll(self, from_scratch: bool) -> float:
        server = self._server
        if from_scratch:
            # A server without state compares only the version, and would answer "not modified".
            self._version = ""
        cluster = server.clusters[self._failed_polls % len(server.clusters)]
        path = f"/v3/discovery:{APIS[server.kind].rest_name}"
        headers = Headers.of([(":authority", authority_for(cluster)), ("content-type", "application/json")])
        http = self._client.environment.services.http_client(cluster)
        try:
            response = await http.request("POST", path, headers, self._request(), server.request_timeout)
            if response.status not in (200, 304):
                raise RpcError(Status.UNAVAILABLE, f"HTTP status {response.status}")
        except RpcError as error:
            self._failed_polls += 1
            self._note_failure(error.message)
        else:
            self._note_success()
            self._error = ""
            if response.status == 200:
                name = f"{APIS[server.kind].rest_name}.json"
                verdict = await self._submit(partial(parse_document, response.body, name, DiscoveryResponse))
                self._error = verdict.error
                if not verdict.error:
                    self._version = verdict.version
        return server.refresh_delay * random.uniform(1, 2)

    def _request(self) -> bytes:
        kind = self._server.kind
        request = DiscoveryRequest(
            version_info=self._version,
            node=self._client.node,
            resource_names=[] if kind in WILDCARD_KINDS else sorted(self._names),
            type_url=kind.type_url,
        )
        body = json_format.MessageToDict(request, preserving_proto_field_name=True)
        if self._error:
            # Some servers insist on `details`, which protobuf's JSON leaves out when it is empty.
            body["error_detail"] = {"code": Status.INVALID_ARGUMENT, "message": self._error, "details": []}
        return json.dumps(body).encode()


class FilePoller(_Poller):
    def __init__(self, server: FileServer, client: Client) -> None:
        super().__init__(server, f"file {APIS[server.kind].short_name}", client)
        self._path = server.path
        self._watched = [server.path, *filter(None, [server.watched_directory])]
        self._changes = FileChanges()
        self._inode: int | None = None  # of the file last read; a file that is moved into place is whole

    def forget_version(self, kind: Kind) -> None:
        """A file is read whole each time."""

    async def _poll(self, from_scratch: bool) -> float:
        if await asyncio.to_thread(self._changes.poll, self._watched) or from_scratch:
            if self._changes.exists(self._path):
                self._note_success()
                if may_pass((await self._submit(self._load)).error):
                    self._changes.retry()
            else:
                self._note_failure("the file is gone")
        return POLL_INTERVAL

    def _load(self) -> Document[DiscoveryResponse]:
        document = load_document(self._path, DiscoveryResponse)
        is_yaml = self._path.suffix.lower() in (".yaml", ".yml")
        if is_yaml and not (document.message.resources or document.problems):
            # Unlike JSON, the first lines of a YAML file are a whole document, which would delete everything.
            stamp = self._changes.latest.get(str(self._path))
            if stamp and stamp[0] == self._inode and not _is_empty_on_purpose(self._path):
                cause = "it lists nothing, so it may be half written; write `resources: []` to mean that"
                raise ConfigError(Problem(str(self._path), cause))
        self._inode = (self._changes.latest.get(str(self._path)) or (None,))[0]
        return document


def _is_empty_on_purpose(path: Path) -> bool:
    try:
        return re.search(rb"\[\s*\]|\}", path.read_bytes()) is not None
    except OSError as error:
        raise ConfigError(Problem(str(path), f"cannot read the file: {error.strerror}")) from None
