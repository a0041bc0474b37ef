"""One xDS stream, kept open: aggregated or for one type, state-of-the-world or delta."""

import asyncio
from functools import partial

from envoy.service.discovery.v3.discovery_pb2 import DeltaDiscoveryResponse, DiscoveryResponse
from google.protobuf.message import DecodeError

from config.loading.kinds import Kind
from config.loading.xds_types import ADS_SERVICE, APIS, kind_of
from config.resources.sources import MAX_RESPONSE_BYTES, GrpcServer
from config.xds.topics import DeltaTopic, Topic, Unanswered, WorldTopic
from config.xds.transport import Client, Names, Transport
from config.xds.updates import Update, Verdict, read_response
from filters.core.base.backoff import Backoff
from filters.core.base.channel import SideStream
from filters.core.base.status import Status

FIRST_RETRY_DELAY = 0.5
MAX_RETRY_DELAY = 30.0
# Past this many responses that wait for their answer, or `MAX_RESPONSE_BYTES` of them, reading pauses.
MAX_UNANSWERED = 32
# A server that has nothing new says nothing, so a stream that stays open this long counts as connected.
SILENT_SUCCESS_AFTER = 10.0
# A resource that is needed for a second time is asked for once more if it has not come by then.
ASK_AGAIN_AFTER = 1.0


class GrpcStream(Transport):
    def __init__(self, server: GrpcServer, client: Client) -> None:
        api = "ads" if server.kind is None else APIS[server.kind].short_name
        super().__init__(server, f"delta {api}" if server.delta else api, client)
        self._server = server
        self._loop = asyncio.get_running_loop()
        self._topics: dict[Kind, Topic] = {
            kind: DeltaTopic(kind, partial(client.receiver.versions, server, kind))
            if server.delta
            else WorldTopic(kind)
            for kind in APIS
        }
        self._backoff = Backoff(*server.back_off or (FIRST_RETRY_DELAY, MAX_RETRY_DELAY))
        self._attempts = 0
        self._stream: SideStream | None = None
        self._closed = self._writable = self._node_sent = self._paused = False
        # The retry while there is no stream, or else the end of its probation.
        self._connection_timer: asyncio.TimerHandle | None = None
        self._send_timer: asyncio.TimerHandle | None = None
        # When the request budget of `rate_limit_settings` will be full again.
        self._budget_full_at = 0.0

    def subscribe(self, names: Names) -> None:
        for kind, topic in self._topics.items():
            topic.subscribe(names.get(kind, frozenset()))
        self._advance()

    def forget_version(self, kind: Kind) -> None:
        self._topics[kind].version = ""

    def close(self) -> None:
        super().close()
        self._closed = True
        if self._stream is not None:
            self._stream.cancel()
        self._drop_stream()

    def on_message(self, message: bytes) -> None:
        delta = self._server.delta
        try:
            response = (DeltaDiscoveryResponse if delta else DiscoveryResponse).FromString(message)
        except DecodeError:
            if self._stream is not None:
                self._stream.cancel()
            self.on_close(Status.INTERNAL, "the server sent something that is not a discovery response")
            return
        self._prove()
        kind = self._server.kind or kind_of(response.type_url)
        if kind is None or not self._topics[kind].requested:
            self._log.warning(f"xDS source {self.name} sent {response.type_url!r}, which was not asked for")
            return
        unanswered = Unanswered(response.nonce, len(message))
        self._topics[kind].unanswered.append(unanswered)
        read = partial(read_response, response, kind)
        self._client.receiver.deliver(Update(self._server, kind, read, partial(self._answer, unanswered)))
        self._limit_reading()

    def on_close(self, status: Status, message: str) -> None:
        self._drop_stream()
        self._note_failure(f"{status.name}: {message}" if status else "the server ended the stream")
        self._connection_timer = self._loop.call_later(self._backoff.next_delay(), self._retry)

    def on_writable(self) -> None:
        self._writable = True
        self._advance()

    def _answer(self, response: Unanswered, verdict: Verdict) -> None:
        response.verdict = verdict
        self._advance()

    def _retry(self) -> None:
        self._connection_timer = None
        self._advance()

    def _advance(self) -> None:
        if self._closed:
            return
        if self._stream is None and self._connection_timer is None and self._all_judged():
            self._open()
        if self._stream is not None:
            self._send_due(self._stream)
            self._limit_reading()

    def _all_judged(self) -> bool:
        """A new stream starts by saying what is held, which is not known before then."""
        return all(each.verdict is not None for topic in self._topics.values() for each in topic.unanswered)

    def _open(self) -> None:
        for topic in self._topics.values():
            topic.restart()
        server = self._server
        target = server.targets[self._attempts % len(server.targets)]
        self._attempts += 1
        self._writable, self._node_sent, self._paused = True, False, False
        self._stream = self._client.environment.services.channel(target).open(_method(server), self)
        self._connection_timer = self._loop.call_later(SILENT_SUCCESS_AFTER, self._prove)

    def _prove(self) -> None:
        self._backoff.reset()
        self._note_success()

    def _drop_stream(self) -> None:
        for timer in (self._connection_timer, self._send_timer):
            if timer is not None:
                timer.cancel()
        self._stream = self._connection_timer = self._send_timer = None

    def _send_due(self, stream: SideStream) -> None:
        if self._send_timer is not None:
            self._send_timer.cancel()
            self._send_timer = None
        while self._writable:
            waiting = [(at, topic) for topic in self._topics.values() if (at := topic.due_at()) is not None]
            if not waiting:
                return
            now = self._loop.time()
            # Subscriptions go before answers: a server may take an answer to mean that all is in place.
            due, topic = min(waiting, key=lambda pair: (max(pair[0], now), bool(pair[1].unanswered)))
            due = max(due, self._budget_allows_at())
            if due > now:
                self._send_timer = self._loop.call_later(max(due - now, 0.001), self._advance)
                return
            request = topic.take_request(now)
            if not (self._node_sent and self._server.node_once):
                request.node.CopyFrom(self._client.node)
            self._node_sent = True
            if self._server.rate_limit is not None:
                self._budget_full_at = max(self._budget_full_at, now) + 1 / self._server.rate_limit[1]
            if returned := topic.take_returned():
                self._loop.call_later(ASK_AGAIN_AFTER, self._ask_again, topic, returned)
            self._writable = stream.send(request.SerializeToString())

    def _ask_again(self, topic: Topic, names: frozenset[str]) -> None:
        topic.ask_again(names.difference(self._client.receiver.versions(self._server, topic.kind)))
        self._advance()

    def _budget_allows_at(self) -> float:
        if self._server.rate_limit is None:
            return 0.0
        burst, rate = self._server.rate_limit
        return self._budget_full_at - (burst - 1) / rate

    def _limit_reading(self) -> None:
        sizes = [each.size for topic in self._topics.values() for each in topic.unanswered]
        full = len(sizes) >= MAX_UNANSWERED or sum(sizes) >= MAX_RESPONSE_BYTES
        if self._stream is not None and full != self._paused:
            self._paused = full
            if full:
                self._stream.pause_reading()
            else:
                self._stream.resume_reading()


def _method(server: GrpcServer) -> bytes:
    service, subject = ADS_SERVICE, "AggregatedResources"
    if server.kind is not None:
        service, subject = APIS[server.kind].service, APIS[server.kind].method
    return f"/{service}/{'Delta' if server.delta else 'Stream'}{subject}".encode()
