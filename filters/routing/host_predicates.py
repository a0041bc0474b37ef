"""`retry_host_predicate`: which hosts a retry passes over."""

from collections.abc import Callable

from envoy.config.core.v3.base_pb2 import Metadata
from envoy.config.route.v3.route_components_pb2 import RetryPolicy
from envoy.extensions.retry.host.omit_canary_hosts.v3.omit_canary_hosts_pb2 import OmitCanaryHostsPredicate
from envoy.extensions.retry.host.omit_host_metadata.v3.omit_host_metadata_config_pb2 import (
    OmitHostMetadataConfig,
)
from envoy.extensions.retry.host.previous_hosts.v3.previous_hosts_pb2 import PreviousHostsPredicate
from google.protobuf.struct_pb2 import Value

from filters.core.reading.errors import Where
from filters.core.reading.fields import Fields
from filters.core.reading.typed import unpack

FIELDS = Fields(
    {
        RetryPolicy.RetryHostPredicate: "name typed_config",
        OmitHostMetadataConfig: "metadata_match",
        Metadata: "filter_metadata",
    }
)

# Takes whether the call has tried the host, and the host's metadata.
HostPredicate = Callable[[bool, Metadata | None], bool]

_NAMESPACE = "envoy.lb"


def was_tried_before(was_tried: bool, metadata: Metadata | None) -> bool:
    return was_tried


def read_host_predicate(predicate: RetryPolicy.RetryHostPredicate, where: Where) -> HostPredicate:
    where = where / "typed_config"
    kinds = [PreviousHostsPredicate, OmitCanaryHostsPredicate, OmitHostMetadataConfig]
    config = unpack(predicate.typed_config, where, kinds)
    FIELDS.check(config, where)
    if isinstance(config, PreviousHostsPredicate):
        return was_tried_before
    is_canary = isinstance(config, OmitCanaryHostsPredicate)
    wanted = {"canary": Value(bool_value=True)} if is_canary else _labels(config.metadata_match)

    def has_labels(was_tried: bool, metadata: Metadata | None) -> bool:
        labels = _labels(metadata)
        return bool(wanted) and all(labels.get(key) == value for key, value in wanted.items())

    return has_labels


def _labels(metadata: Metadata | None) -> dict[str, Value]:
    if metadata is None or _NAMESPACE not in metadata.filter_metadata:
        return {}
    return dict(metadata.filter_metadata[_NAMESPACE].fields)
