"""The hash, retry and mirror policies that a cluster can set, in place of those of any route to it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from envoy.extensions.upstreams.http.v3.http_protocol_options_pb2 import HttpProtocolOptions

from filters.core.base.call import Call, Connection
from filters.core.base.headers import Field, Headers
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.routing import hashing, mirrors, retries
from filters.routing.mirrors import MirrorPolicy
from filters.routing.retries import RetryPolicy
from filters.routing.route import Route

FIELDS = Fields(
    {HttpProtocolOptions: "hash_policy retry_policy request_mirror_policies"},
    hashing.FIELDS,
    mirrors.FIELDS,
    retries.FIELDS,
)

_NO_CLIENT = Connection(source_address="")


@dataclass(frozen=True, slots=True)
class ClusterPolicies:
    source: bytes  # stands for the rest when two versions of a cluster are compared
    hash_of: Callable[[Call], int | None] | None = field(compare=False)
    retry: RetryPolicy | None = field(compare=False)
    mirrors: tuple[MirrorPolicy, ...] = field(compare=False)

    def over(self, route: Route) -> Route:
        return replace(
            route,
            hash_of=self.hash_of or route.hash_of,
            retry=route.retry if self.retry is None else replace(self.retry, body_limit=route.body_limit),
            mirrors=self.mirrors or route.mirrors,
        )

    def for_side_call(
        self, fields: list[Field], own_retry: RetryPolicy | None = None
    ) -> tuple[RetryPolicy | None, int | None]:
        """Its retry policy and its hash."""
        headers = Headers(fields)
        retry = own_retry if self.retry is None else self.retry.for_request(headers)
        return retry, None if self.hash_of is None else self.hash_of(Call(headers, _NO_CLIENT))


def read_cluster_policies(options: HttpProtocolOptions, where: Where) -> ClusterPolicies | None:
    if not (options.hash_policy or options.request_mirror_policies or options.HasField("retry_policy")):
        return None
    at_mirrors = where / "request_mirror_policies"
    return ClusterPolicies(
        options.SerializeToString(deterministic=True),
        hashing.read_hash_policy(options, where),
        retries.read_retry_policy(options, where),
        tuple(read_each(options.request_mirror_policies, at_mirrors, mirrors.read_mirror_policy)),
    )
