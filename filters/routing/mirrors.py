"""`request_mirror_policies`: which calls are copied, where to, and with what headers."""

from collections.abc import Callable
from dataclasses import dataclass

from envoy.config.route.v3.route_components_pb2 import RouteAction

from filters.core.base.call import Call
from filters.core.base.headers import Headers
from filters.core.chain.exchange import Exchange
from filters.core.reading.addresses import without_port
from filters.core.reading.errors import Where, read_each
from filters.core.reading.fields import Fields
from filters.core.reading.string_match import read_header_name
from filters.core.reading.values import FRACTION_FIELDS
from filters.formats import header_mutations
from filters.formats.header_changes import HeaderChange, apply_changes
from filters.routing.chance import read_runtime_fraction
from filters.routing.cluster_header import cluster_named_by
from filters.routing.paths import is_authority

FIELDS = Fields(
    {
        RouteAction.RequestMirrorPolicy: "cluster cluster_header runtime_fraction "
        "disable_shadow_host_suffix_append request_headers_mutations host_rewrite_literal"
    },
    header_mutations.FIELDS,
    FRACTION_FIELDS,
)


@dataclass(frozen=True, slots=True)
class MirrorPolicy:
    cluster: str
    cluster_header: bytes
    is_within: Callable[[Call], bool] | None
    changes: tuple[HeaderChange, ...]
    host: bytes
    marks_host: bool

    def cluster_for(self, call: Call) -> str:
        """Empty if this call is not copied."""
        if self.is_within is not None and not self.is_within(call):
            return ""
        return self.cluster or cluster_named_by(self.cluster_header, call)

    def headers_for(self, call: Exchange) -> Headers:
        headers = call.request_headers.copy()
        apply_changes(self.changes, headers, call)
        if self.host:
            headers.set(b":authority", self.host)
        elif self.marks_host:
            authority = headers.index[b":authority"]
            name = without_port(authority)
            headers.set(b":authority", name + b"-shadow" + authority[len(name) :])
        return headers


def read_mirror_policy(policy: RouteAction.RequestMirrorPolicy, where: Where) -> MirrorPolicy:
    if bool(policy.cluster) == bool(policy.cluster_header):
        raise where.error("exactly one of cluster and cluster_header is required")
    host = policy.host_rewrite_literal.encode()
    if host and not is_authority(host):
        raise (where / "host_rewrite_literal").error("this is not a host with an optional port")
    at_changes = where / "request_headers_mutations"
    return MirrorPolicy(
        policy.cluster,
        b"" if policy.cluster else read_header_name(policy.cluster_header, where / "cluster_header"),
        read_runtime_fraction(policy, where),
        tuple(read_each(policy.request_headers_mutations, at_changes, header_mutations.read_mutation)),
        host,
        not policy.disable_shadow_host_suffix_append,
    )
