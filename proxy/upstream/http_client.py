"""HTTP/1.1 to a cluster's endpoints, with aiohttp. Import this only when needed: aiohttp loads slowly.

An `RpcError`'s status says how far a request got, which tells ext_authz whether it may fail open:

- INVALID_ARGUMENT: it cannot be put into HTTP/1.1. RESOURCE_EXHAUSTED: a circuit breaker is open.
- UNAVAILABLE: there was no connection. DEADLINE_EXCEEDED: no response began in time.
- INTERNAL: the server hung up, or does not speak HTTP. DATA_LOSS: a response began, and cannot be read.
"""

import asyncio
import re
import socket
import ssl
from collections.abc import Mapping
from functools import partial
from urllib.parse import quote_from_bytes

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult
from aiohttp.http_exceptions import BadStatusLine
from yarl import URL

from config.resources.tls.contexts import Tls
from filters.core.base.channel import HttpResponse, RpcError
from filters.core.base.headers import CONNECTION_HEADERS, Headers, to_bytes
from filters.core.base.status import Status
from filters.core.reading.addresses import authority_for
from proxy.net.handshakes import judge_peer
from proxy.upstream.cluster import Cluster
from proxy.upstream.dialing import family_of
from proxy.upstream.pool import Pool

# Large enough for a control plane that is polled over REST.
MAX_RESPONSE_BYTES = 64 << 20
MAX_RESPONSE_HEADER_BYTES = 64 << 10

_METHOD = re.compile(r"[A-Z0-9!#$%&'*+.^_`|~-]+")
_VISIBLE = bytes(range(0x21, 0x7F))
# With `expect`, aiohttp would wait for an interim response that the server may never send.
_NOT_SENT = CONNECTION_HEADERS | {b"host", b"content-length", b"expect"}
# aiohttp refuses control characters, and can send no byte outside UTF-8.
_UNSENDABLE = re.compile("[\x00-\x08\x0a-\x1f\x7f\udc80-\udcff]")
_AUTOMATIC_HEADERS = ("Accept", "Accept-Encoding", "Content-Type", "User-Agent")
_FAILURE_CAUSES = {Status.UNAVAILABLE: "connect", Status.DEADLINE_EXCEEDED: "timeout"}


class ClusterHttpClient:
    """Implements `HttpClient`. Whoever owns `sessions` closes them at exit."""

    def __init__(self, clusters: Mapping[str, Cluster], name: str, sessions: "dict[Pool, Session]") -> None:
        self._clusters = clusters
        self._name = name
        self._sessions = sessions

    async def request(
        self, method: str, path: str, headers: Headers, body: bytes, timeout: float
    ) -> HttpResponse:
        if not _METHOD.fullmatch(method) or method == "CONNECT" or not path.startswith("/"):
            raise RpcError(Status.INVALID_ARGUMENT, "this method or path cannot be sent")
        cluster = self._clusters.get(self._name)
        if cluster is None:
            raise RpcError(Status.UNAVAILABLE, f"there is no cluster {self._name!r}")
        stats = cluster.stats
        if stats.active_calls.value >= cluster.spec.breakers.max_requests:
            stats.failures["overflow"].value += 1
            raise RpcError(Status.RESOURCE_EXHAUSTED, "the cluster's max_requests are in use")
        if (host := cluster.pick(None)) is None:
            stats.failures["no_host"].value += 1
            raise RpcError(Status.UNAVAILABLE, "the cluster has no healthy endpoint")

        pool = host.pool
        if pool.settings.header is not None:
            raise RpcError(Status.UNAVAILABLE, "HTTP/1.1 side requests cannot send a PROXY header")
        if pool.has_branches:
            pool = pool.branch_for(headers, None)
        session = self._sessions.get(pool) or self._new_session(cluster, pool)
        target, lines = quote_from_bytes(to_bytes(path), _VISIBLE), _header_lines(headers, self._name, body)
        stats.calls.value += 1
        stats.active_calls.value += 1
        host.active_calls += 1
        try:
            response = await session.exchange(method, target, lines, body, timeout)
        except RpcError as error:
            stats.failures[_FAILURE_CAUSES.get(error.status, "reset")].value += 1
            if cluster.outliers is not None:
                cluster.outliers.note_failure(host, 503)
            raise
        finally:
            stats.active_calls.value -= 1
            host.active_calls -= 1
        if cluster.outliers is not None:
            cluster.outliers.note(host, response.status)
        return response

    def _new_session(self, cluster: Cluster, pool: Pool) -> "Session":
        for its_pool, old in list(self._sessions.items()):
            if old.is_obsolete:
                old.close().add_done_callback(partial(self._sessions.pop, its_pool))
        session = self._sessions[pool] = Session(cluster, pool)
        return session


class _PoolAddresses(AbstractResolver):
    """Gives aiohttp all the addresses of a host, to try in turn."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool

    async def resolve(self, host: str, port: int = 0, family: int = socket.AF_INET) -> list[ResolveResult]:
        return [
            ResolveResult(
                hostname=host, host=each.host, port=each.port, family=family_of(each), proto=0, flags=0
            )
            for each in (self._pool.address, *self._pool.fallbacks)
        ]

    async def close(self) -> None:
        pass


class Session:
    """The connections to one host. A new TLS setting gives the host a new pool, and so a new session."""

    def __init__(self, cluster: Cluster, pool: Pool) -> None:
        self._pool = pool
        self._open_requests = 0
        self._closing: asyncio.Future[None] | None = None
        self._tls_context: asyncio.Future[ssl.SSLContext] | None = None
        limit = max(1, cluster.spec.breakers.max_connections)
        self._session = aiohttp.ClientSession(
            connector=aiohttp.UnixConnector(pool.address.socket_path, limit=limit)
            if pool.address.is_unix
            else aiohttp.TCPConnector(limit=limit, resolver=_PoolAddresses(pool), use_dns_cache=False),
            cookie_jar=aiohttp.DummyCookieJar(),
            trust_env=False,
            auto_decompress=False,
            skip_auto_headers=_AUTOMATIC_HEADERS,
            timeout=aiohttp.ClientTimeout(sock_connect=pool.settings.connect_timeout),
            max_line_size=MAX_RESPONSE_HEADER_BYTES,
            max_field_size=MAX_RESPONSE_HEADER_BYTES,
        )

    @property
    def is_obsolete(self) -> bool:
        return not self._open_requests and self._pool.is_retired

    def close(self) -> asyncio.Future[None]:
        self._closing = self._closing or asyncio.ensure_future(self._session.close())
        return self._closing

    async def exchange(
        self, method: str, target: str, lines: list[tuple[str, str]], body: bytes, timeout: float
    ) -> HttpResponse:
        began = False
        self._open_requests += 1
        try:
            async with asyncio.timeout(timeout or None):
                context = await self._context()
                pool = self._pool
                # aiohttp asks its resolver only about a name.
                origin = "localhost" if pool.address.is_unix or pool.fallbacks else str(pool.address)
                async with self._session.request(
                    method,
                    URL.build(
                        scheme="https" if context else "http", authority=origin, path=target, encoded=True
                    ),
                    headers=lines,
                    data=body or None,
                    allow_redirects=False,
                    ssl=context or True,
                    server_hostname=pool.server_name or (pool.address.host if context else None),
                ) as response:
                    began = True
                    return await _read(response)
        except (aiohttp.ClientError, OSError, ValueError) as error:
            _drop_tracebacks(error)
            raise _explain(error, began) from None
        finally:
            self._open_requests -= 1

    async def _context(self) -> ssl.SSLContext | None:
        tls = self._pool.settings.tls
        if tls is None:
            return None
        if self._pool.address.is_unix:
            raise RpcError(Status.UNAVAILABLE, "HTTP/1.1 over a Unix socket cannot use TLS")
        if not tls.contexts:
            raise RpcError(Status.UNAVAILABLE, "the cluster's secrets have not arrived")
        if self._tls_context is None:
            # Loading authorities is slow, and the cluster's own context offers only HTTP/2.
            self._tls_context = asyncio.ensure_future(
                asyncio.to_thread(_new_context, tls, self._pool.server_name, self._pool.preamble.checked_name)
            )
        return (
            self._tls_context.result()
            if self._tls_context.done()
            else await asyncio.shield(self._tls_context)
        )


def _new_context(tls: Tls, server_name: str, checked_name: str) -> ssl.SSLContext:
    class CheckedConnection(ssl.SSLObject):
        """Applies the cluster's rules on names and pins inside the handshake, before a byte is sent."""

        def do_handshake(self) -> None:
            super().do_handshake()
            if objection := judge_peer(tls, self, server_name, checked_name)[1]:
                raise ssl.SSLCertVerificationError(objection)

    context = tls.new_context(next(iter(tls.key_pairs), None), "http/1.1")
    context.sslobject_class = CheckedConnection
    return context


def _header_lines(headers: Headers, cluster: str, body: bytes) -> list[tuple[str, str]]:
    lines = [
        ("host", headers.get(b":authority") or authority_for(cluster)),
        ("content-length", str(len(body))),
    ]
    lines += [
        (name, value)
        for name, value in headers.items()
        if name[0] != ":" and name != "cookie" and to_bytes(name) not in _NOT_SENT
    ]
    # HTTP/1.1 allows one cookie header, where HTTP/2 allows many.
    if (cookie := headers.get(b"cookie")) is not None:
        lines.append(("cookie", cookie))
    return [(name, _UNSENDABLE.sub("!", value)) for name, value in lines]


async def _read(response: aiohttp.ClientResponse) -> HttpResponse:
    body = bytearray()
    async for chunk in response.content.iter_any():
        body += chunk
        if len(body) > MAX_RESPONSE_BYTES:
            raise RpcError(Status.DATA_LOSS, f"the response is over the limit of {MAX_RESPONSE_BYTES} bytes")
    fields = [(name.lower(), value.strip(b" \t"), False) for name, value in response.raw_headers]
    return HttpResponse(response.status, Headers(fields), bytes(body))


def _drop_tracebacks(error: BaseException | None) -> None:
    """aiohttp's frames hold its errors, so each failed request's body would wait for the cycle collector."""
    while error is not None and error.__traceback__ is not None:
        error.__traceback__ = None
        error = error.__cause__ or error.__context__


def _explain(error: Exception, began: bool) -> RpcError:
    """aiohttp's own messages quote the URL or the response, which may hold a secret, so few are passed on."""
    if isinstance(error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError):
        return RpcError(Status.UNAVAILABLE, f"no connection: {getattr(error, 'os_error', 'timed out')}")
    if isinstance(error, aiohttp.ClientResponseError):
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, BadStatusLine):
            cause = cause.__cause__
        if cause is not None:
            return RpcError(Status.INTERNAL, "the server does not speak HTTP/1.1")
        began = True
    elif isinstance(error, aiohttp.ServerDisconnectedError):
        # In place of a text, this holds as much of a response as arrived.
        began = began or not isinstance(error.message, str)
    if began:
        return RpcError(Status.DATA_LOSS, "the response is malformed or incomplete")
    if isinstance(error, TimeoutError):
        return RpcError(Status.DEADLINE_EXCEEDED, "the server did not answer in time")
    if isinstance(error, ValueError):
        return RpcError(Status.INVALID_ARGUMENT, "the request cannot be sent as HTTP/1.1")
    return RpcError(Status.INTERNAL, "the server closed the connection")
