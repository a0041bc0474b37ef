"""Side requests to a cluster: by HTTP/1.1, or by HTTP/2 if the server turns out to speak only that.

An `RpcError`'s status says how far a request got, which tells ext_authz whether it may fail open:

- INVALID_ARGUMENT: it cannot be put into HTTP/1.1. RESOURCE_EXHAUSTED: a circuit breaker is open.
- UNAVAILABLE: there was no connection. DEADLINE_EXCEEDED: no response began in time.
- INTERNAL: the server hung up, or does not speak HTTP. DATA_LOSS: a response began, and cannot be read.
"""

import asyncio
import re
from collections.abc import Mapping
from contextlib import closing
from urllib.parse import quote_from_bytes

from filters.core.base.channel import HttpResponse, RpcError
from filters.core.base.headers import CONNECTION_HEADERS, Field, Headers, to_bytes, to_text
from filters.core.base.status import Status
from filters.core.reading.addresses import authority_for
from proxy.stream.engine import CUT_SHORT, NOT_HTTP
from proxy.upstream.cluster import Cluster
from proxy.upstream.fetch import Fetch
from proxy.upstream.receiver import UNSENDABLE

# Large enough for a control plane that is polled over REST.
MAX_RESPONSE_BYTES = 64 << 20

_METHOD = re.compile(r"[A-Z0-9!#$%&'*+.^_`|~-]+")
_VISIBLE = bytes(range(0x21, 0x7F))
_NOT_SENT = CONNECTION_HEADERS | {b"host", b"content-length", b"expect", b"cookie"}
# Control characters and bytes outside UTF-8. A server that choked on them might make its caller fail open.
_UNSENDABLE = re.compile("[\x00-\x08\x0a-\x1f\x7f\udc80-\udcff]")


class ClusterHttpClient:
    """Implements `HttpClient`."""

    def __init__(self, clusters: Mapping[str, Cluster], name: str) -> None:
        self._clusters = clusters
        self._name = name

    async def request(
        self, method: str, path: str, headers: Headers, body: bytes, timeout: float
    ) -> HttpResponse:
        if not _METHOD.fullmatch(method) or method == "CONNECT" or not path.startswith("/"):
            raise RpcError(Status.INVALID_ARGUMENT, "this method or path cannot be sent")
        cluster = self._clusters.get(self._name)
        if cluster is None:
            raise RpcError(Status.UNAVAILABLE, f"there is no cluster {self._name!r}")
        fields = _fields(cluster, method, path, headers, len(body))
        fetch = Fetch(
            cluster,
            fields,
            bytes(body),
            MAX_RESPONSE_BYTES,
            may_use_http1=True,
            refuses_more=True,
            policies=cluster.spec.policies,
        )
        with closing(fetch):
            try:
                async with asyncio.timeout(timeout or None):
                    await fetch.ended.wait()
            except TimeoutError:
                fetch.time_out()
        if fetch.fault:
            raise _explain(fetch)
        status = int(fetch.headers.index[b":status"])
        fetch.headers.remove(b":status")
        return HttpResponse(status, fetch.headers, fetch.body)


def _fields(cluster: Cluster, method: str, path: str, headers: Headers, length: int) -> list[Field]:
    pairs = [
        (b":method", method.encode()),
        (b":scheme", b"https" if cluster.spec.transport.has_tls else b"http"),
        (b":path", quote_from_bytes(to_bytes(path), _VISIBLE).encode()),
        (b":authority", headers.index.get(b":authority") or to_bytes(authority_for(cluster.spec.name))),
        (b"content-length", b"%d" % length),
    ]
    pairs += [(name, value) for name, value, _ in headers.fields if name[0] != 0x3A and name not in _NOT_SENT]
    # HTTP/1.1 allows one cookie header, where HTTP/2 allows many.
    if (cookie := headers.index.get(b"cookie")) is not None:
        pairs.append((b"cookie", cookie))
    return [(name, to_bytes(_UNSENDABLE.sub("!", to_text(value))), False) for name, value in pairs]


def _explain(fetch: Fetch) -> RpcError:
    failure = fetch.failure
    if fetch.headers.fields or failure is None:
        return RpcError(Status.DATA_LOSS, f"the response is malformed or incomplete: {fetch.fault}")
    if failure.kind in (UNSENDABLE, "headers_too_large"):
        return RpcError(Status.INVALID_ARGUMENT, failure.detail)
    if failure.detail == CUT_SHORT or (failure.kind == "protocol_error" and failure.detail != NOT_HTTP):
        return RpcError(Status.DATA_LOSS, f"the response is malformed or incomplete: {failure.detail}")
    match failure.cause:
        case "overflow":
            return RpcError(Status.RESOURCE_EXHAUSTED, "one of the cluster's circuit breakers is open")
        case "no_host":
            return RpcError(Status.UNAVAILABLE, "the cluster has no healthy endpoint")
        case "connect":
            return RpcError(Status.UNAVAILABLE, f"no connection: {failure.detail}")
        case "timeout":
            return RpcError(Status.DEADLINE_EXCEEDED, "the server did not answer in time")
    return RpcError(Status.INTERNAL, failure.detail or "the server closed the connection")
