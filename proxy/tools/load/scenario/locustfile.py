"""gRPC users for locust, unary and streaming, as a mix of tenants. It needs only locust and grpcio.

    locust -f locustfile.py --host 127.0.0.1:10000 --grpc-method /shop.Orders/Get --tenant acme=OK

A refusal that a tenant is expected to get has a row of its own and is no failure. Any other status is one,
and makes locust exit with 1.
"""

import argparse
import random
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gevent
import grpc
import grpc.experimental.gevent
from locust import User, events, task

grpc.experimental.gevent.init_gevent()

_DEMO_METHOD = "/demo.Echo/Say"
_DEMO_STREAM_METHOD = "/demo.Echo/Chat"
_DEMO_TENANTS = ["acme=OK:6", "globex=PERMISSION_DENIED:2", "free=OK,RESOURCE_EXHAUSTED:2"]


@dataclass(frozen=True)
class Tenant:
    name: str
    expected: frozenset[str]
    weight: int


def _parse_tenant(text: str) -> Tenant:
    name, _, rest = text.partition("=")
    statuses, _, weight = rest.partition(":")
    expected = frozenset((statuses or "OK").upper().split(","))
    if not name or not expected <= {code.name for code in grpc.StatusCode} or not (weight or "1").isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=STATUS[,STATUS][:WEIGHT]")
    if int(weight or "1") == 0:
        raise argparse.ArgumentTypeError(f"the weight in {text!r} must be at least 1")
    return Tenant(name, expected, int(weight or "1"))


# Options stay text, because locust's master sends them on to its workers.
def _checked_tenant(text: str) -> str:
    _parse_tenant(text)
    return text


def _checked_hex(text: str) -> str:
    try:
        return bytes.fromhex(text).hex()
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not bytes in hex, such as 0801") from None


def _checked_metadata(text: str) -> str:
    if not re.fullmatch(r"[\w.-]+:[ -~]*", text, re.ASCII):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME:VALUE, in ASCII")
    return text


@events.init_command_line_parser.add_listener  # type: ignore[untyped-decorator]
def _add_options(parser: Any) -> None:
    add = parser.add_argument
    add("--grpc-method", default="", help="A unary method, as /package.Service/Method. Default: the demo's.")
    add(
        "--grpc-stream-method", default="", help="A method that takes a stream. Default: the demo's, or none."
    )
    add("--grpc-message", default="", type=_checked_hex, help="The serialized request, in hex.")
    add("--grpc-stream-message", default="", type=_checked_hex, help="The stream's, if it is another.")
    add(
        "--grpc-metadata",
        action="append",
        type=_checked_metadata,
        metavar="NAME:VALUE",
        help="Sent with every call. May be repeated.",
    )
    add("--grpc-timeout", default=30.0, type=float, help="Each call's deadline, in seconds.")
    add("--grpc-tls", action="store_true", help="Use TLS, with the system's roots.")
    add("--stream-messages", default=10, type=int, help="Messages per stream.")
    add("--tenant-header", default="x-tenant", help="The header that names the tenant.")
    add(
        "--tenant",
        action="append",
        type=_checked_tenant,
        metavar="NAME=STATUS[,STATUS][:WEIGHT]",
        help="A tenant, the statuses it may get and its share of calls. May be repeated.",
    )
    add("--think-time", default=0.02, type=float, help="A user's mean pause between calls, in seconds.")


@events.quitting.add_listener  # type: ignore[untyped-decorator]
def _fail_if_nothing_ran(environment: Any, **_: object) -> None:
    options = environment.parsed_options
    if options.headless and not options.worker and not environment.stats.total.num_requests:
        environment.process_exit_code = 1


class UnexpectedStatusError(Exception):
    pass


class GrpcUser(User):
    """Has one connection, and makes a streaming call for every four unary ones."""

    host = "127.0.0.1:10000"

    def on_start(self) -> None:
        options = self._options = self.environment.parsed_options
        is_demo = not (options.grpc_method or options.grpc_stream_method)
        self._method = _DEMO_METHOD if is_demo else options.grpc_method
        self._stream_method = _DEMO_STREAM_METHOD if is_demo else options.grpc_stream_method
        self._tenants = list(
            map(_parse_tenant, options.tenant or (_DEMO_TENANTS if is_demo else ["locust=OK"]))
        )
        self._message = bytes.fromhex(options.grpc_message)
        self._stream_message = bytes.fromhex(options.grpc_stream_message) or self._message
        pairs = (entry.partition(":") for entry in options.grpc_metadata or ())
        self._metadata = [(name.lower(), value.strip()) for name, _, value in pairs]
        scheme, _, target = self.host.rpartition("://")
        # With no retries, which would hide a lost call.
        settings = [
            ("grpc.use_local_subchannel_pool", 1),
            ("grpc.enable_retries", 0),
            ("grpc.enable_http_proxy", 0),
        ]
        if options.grpc_tls or scheme == "https":
            self._channel = grpc.secure_channel(target.rstrip("/"), grpc.ssl_channel_credentials(), settings)
        else:
            self._channel = grpc.insecure_channel(target.rstrip("/"), settings)

    def on_stop(self) -> None:
        self._channel.close()

    @task
    def call(self) -> None:
        tenant = random.choices(self._tenants, [each.weight for each in self._tenants])[0]
        streaming = not self._method or (bool(self._stream_method) and random.random() < 0.2)
        settings = {
            "metadata": [*self._metadata, (self._options.tenant_header, tenant.name)],
            "timeout": self._options.grpc_timeout,
        }
        started, received, status, details = time.perf_counter(), 0, "OK", ""
        try:
            if streaming:
                replies = self._channel.stream_stream(self._stream_method)(self._messages(), **settings)
                received = sum(map(len, replies))
            else:
                received = len(self._channel.unary_unary(self._method)(self._message, **settings))
        except grpc.RpcError as error:
            status, details = error.code().name, error.details()
        is_expected = status in tenant.expected
        self.environment.events.request.fire(
            request_type="refused" if is_expected and status != "OK" else "stream" if streaming else "unary",
            name=f"{self._stream_method if streaming else self._method} {tenant.name} {status}",
            response_time=(time.perf_counter() - started) * 1000,
            response_length=received,
            exception=None if is_expected else UnexpectedStatusError(f"{status} {details}".strip()),
        )
        self._think()

    def _messages(self) -> Iterator[bytes]:
        for _ in range(self._options.stream_messages):
            yield self._stream_message
            self._think()

    def _think(self) -> None:
        gevent.sleep(random.uniform(0, 2 * self._options.think_time))
